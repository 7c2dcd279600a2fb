"""Fig. 3.3: what the recurrent network does about its own noise."""

import numpy as np

from lightning_app.analysis import plots, tuning
from lightning_app.analysis.statistics import interval
from lightning_app.studies.assessment import Assessment, verdict
from lightning_app.studies.claims import Claim, Experiment, Findings
from lightning_app.studies.experiments.reward.comparisons import all_positive
from lightning_app.studies.experiments.reward.probe import TuningProbe, probed, scale
from lightning_app.studies.lab import Lab

_COLORS = {0.1: plots.BLUE, 0.2: plots.GREY, 0.33: plots.ORANGE}


def _current_ratio(probe: TuningProbe) -> np.ndarray:
    """Of the mean sizes of the recurrent and the input current."""
    recurrent = probe.mean(lambda snapshot: snapshot.recurrent_current)
    external = probe.mean(lambda snapshot: snapshot.input_current)
    return probe.expected(recurrent) / probe.expected(external)


def _energy(probe: TuningProbe) -> np.ndarray:
    return probe.mean(lambda snapshot: snapshot.energy)


def _volume_fractions(probe: TuningProbe) -> np.ndarray:
    # One snapshot has too few samples for principal components, so their noise is pooled.
    noise = np.concatenate([s.rates - s.tuning[:, :, None] for s in probe.snapshots], 2)
    seeds = zip(noise, probe.mean(lambda snapshot: snapshot.readout), strict=True)
    return np.array([[tuning.volume_fraction(x, readout) for x in xs] for xs, readout in seeds])


def _all_rise(lab: Lab, probes: list[TuningProbe]) -> Assessment:
    rising = {
        "squared error": np.array([probe.expected(probe.error) for probe in probes]),
        "current ratio": np.array([_current_ratio(probe) for probe in probes]),
        "energy's gain": np.array([np.linalg.norm(_energy(probe), axis=1) for probe in probes]),
    }
    steps = {name: list(map(interval, np.diff(values, axis=0))) for name, values in rising.items()}
    return all_positive(
        lab,
        {
            f"a rise of the {name} to σ {noise}": step
            for name, both in steps.items()
            for noise, step in zip(list(_COLORS)[1:], both, strict=True)
        },
        " ".join(
            f"The {name} starts at {rising[name][0].mean():.3f}, and changes by {one:+.3f} and "
            f"then {other:+.3f}."
            for name, (one, other) in steps.items()
        ),
        {
            f"{name} at σ {noise}": seeds
            for name, values in rising.items()
            for noise, seeds in zip(_COLORS, values, strict=True)
        },
    )


def _hides_noise(lab: Lab, probe: TuningProbe, fractions: np.ndarray) -> Assessment:
    at_mode, opposite = (probe.near(angle, fractions) for angle in (0, np.pi))
    difference = interval(opposite - at_mode)
    return all_positive(
        lab,
        {"a larger fraction near π": difference},
        f"The volume fraction is {at_mode.mean():.2f} near 0, and differs by {difference:+.2f} "
        "near π.",
        {"volume fraction near 0": at_mode, "near π": opposite},
    )


def _run(lab: Lab) -> Findings:
    settings = [{} if noise == 0.2 else {"model.noise": noise} for noise in _COLORS]
    ours, naive = (
        [probed(lab, "estimation", o, trained) for o in settings] for trained in (True, False)
    )
    after, before = _volume_fractions(ours[-1]), _volume_fractions(naive[-1])

    figure, (learning, recurrence, volume, energy) = plots.panels(
        "Learning", "Recurrence", "Noise within the readout, at σ 0.33", "Energy", columns=2
    )
    for probe, (noise, color) in zip(ours, _COLORS.items(), strict=True):
        probe.plot_learning(learning, f"σ {noise}", color)
        probe.plot(energy, _energy(probe), "", color, "mean energy")
    learning.set_yscale("log")
    ratios = np.transpose([_current_ratio(probe) for probe in ours])
    plots.over_seeds(recurrence, list(_COLORS), ratios, "", plots.PURPLE, marker="o")
    plots.finish(recurrence, "σ", "recurrent current / input current")
    naive[-1].plot(volume, before, "before learning", plots.GREY, "", ls="--")
    ours[-1].plot(volume, after, "after", plots.ORANGE, "volume fraction")
    control = "the untrained network"
    verdicts = {
        "5": verdict(_all_rise(lab, ours), control, _all_rise(lab, naive)),
        "6": verdict(
            _hides_noise(lab, ours[-1], after), control, _hides_noise(lab, naive[-1], before)
        ),
    }
    return Findings(verdicts, scale(lab), {"noise": figure})


NOISE = Experiment(
    "Figure 3.3: internal noise",
    [
        Claim(
            "5",
            "more noise hurts, and recruits recurrence",
            "from σ 0.1 to 0.2 to 0.33 the error, the ratio of recurrent to input current, and the "
            "norm of the mean energy over angles all rise at each step",
            "all three rise (Figs. 3.3a-b, 3.4g)",
        ),
        Claim(
            "6",
            "noise is steered out of the readout for probable stimuli",
            "at σ 0.33 the volume fraction is lower near 0 than near π",
            "much smaller at the mode (Fig. 3.3c)",
        ),
    ],
    _run,
    full_minutes=7,
)
