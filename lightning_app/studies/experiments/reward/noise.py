"""Fig. 3.3: what the recurrent network does about its own noise."""

import numpy as np
import torch

from lightning_app.analysis import plots, tuning
from lightning_app.studies.claims import Claim, Experiment, Findings, Verdict
from lightning_app.studies.experiments.reward.probe import Probe, scale
from lightning_app.studies.lab import Lab

_COLORS = {0.1: plots.BLUE, 0.2: plots.GREY, 0.33: plots.ORANGE}


def _current_ratio(probe: Probe) -> np.ndarray:
    """Of the mean sizes of the recurrent and the input current."""
    recurrent = probe.tuning @ probe.learner.recurrent.numpy()
    external = probe.stimuli @ probe.learner.input.numpy().mT
    return probe.expected(np.abs(recurrent).mean(2)) / probe.expected(np.abs(external).mean(2))


def _mean_energy(probe: Probe) -> np.ndarray:
    angles = zip(torch.tensor(probe.rates).unbind(1), torch.tensor(probe.stimuli), strict=True)
    return np.stack([probe.learner.energy(*angle).mean(1).numpy() for angle in angles], 1)


def _volume_fractions(probe: Probe) -> np.ndarray:
    seeds = zip(probe.rates, probe.learner.readout.numpy(), strict=True)
    return np.array(
        [[tuning.volume_fraction(r, readout) for r in rates] for rates, readout in seeds]
    )


def _run(lab: Lab) -> Findings:
    figure, panels = plots.panels(
        "Learning", "Recurrence", "Noise within the readout", "Energy", columns=2
    )
    rising: dict[str, list[np.ndarray]] = {"error": [], "current ratio": [], "energy's gain": []}
    for noise, color in _COLORS.items():
        probe = Probe(lab, "estimation", {} if noise == 0.2 else {"model.noise": noise})
        energy, fractions = _mean_energy(probe), _volume_fractions(probe)
        rising["error"].append(probe.expected(probe.error))
        rising["current ratio"].append(_current_ratio(probe))
        rising["energy's gain"].append(np.linalg.norm(energy, axis=1))
        probe.plot_learning(panels[0], f"σ {noise}", color)
        probe.plot(panels[2], fractions, "", color, "volume fraction")
        probe.plot(panels[3], energy, "", color, "mean energy")
    ratios = np.transpose(rising["current ratio"])
    plots.over_seeds(panels[1], list(_COLORS), ratios, "", plots.PURPLE, marker="o")
    plots.finish(panels[1], "σ", "recurrent current / input current")
    at_mode, opposite = (probe.near(angle, fractions) for angle in (0, np.pi))
    verdicts = {
        "5": Verdict(
            all((np.diff(np.mean(values, 1)) > 0).all() for values in rising.values()),
            {
                f"{name} at σ {noise}": seeds
                for name, values in rising.items()
                for noise, seeds in zip(_COLORS, values, strict=True)
            },
        ),
        "6": Verdict(
            at_mode.mean() < opposite.mean(),
            {"volume fraction near 0": at_mode, "near π": opposite},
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
            "norm of the mean energy over angles all rise",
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
