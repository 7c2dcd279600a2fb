"""Appendix C: the variance of each estimator in a toy model."""

import numpy as np

from lightning_app.analysis import plots
from lightning_app.analysis.toy import derived_variances, printed_variances, sampled_variances
from lightning_app.studies.claims import Claim, Control, Experiment, Findings, Outcome, Verdict
from lightning_app.studies.lab import Lab

_LENGTHS = 1, 2, 4, 8, 16, 32


def _run(lab: Lab) -> Findings:
    rng, samples = np.random.default_rng(lab.seed), lab.scaled(400_000, 400_000, 40_000)
    sampled = [sampled_variances(steps, 1, 1, samples, rng) for steps in _LENGTHS]
    forms = {"printed": printed_variances, "derived": derived_variances}
    figure, (panel,) = plots.panels(
        "Variance of one sample of the gradient", columns=2, letters=[""]
    )
    worst = {}
    for name, color, marker in (
        ("IL", plots.BLUE, "o"),
        ("BP", plots.GREY, "x"),
        ("NVI*", plots.PURPLE, "s"),
    ):
        measured = np.array([row[name] for row in sampled])
        panel.plot(_LENGTHS, measured, marker, color=color, label=f"{name}, sampled")
        for (source, form), line in zip(forms.items(), ("--", "-"), strict=True):
            expected = np.array([form(steps, 1, 1)[name] for steps in _LENGTHS])
            worst[name, source] = float(np.abs(measured / expected - 1).max())
            if name == "NVI*" or (name, source) == ("IL", "printed"):
                panel.plot(_LENGTHS, expected, line, color=color, label=f"{name}, as {source}")
    plots.finish(
        panel, "sequence length T (timesteps)", "variance (1/σ²)", xscale="log", yscale="log"
    )
    off = {
        form: max(error for (_, source), error in worst.items() if source == form) for form in forms
    }
    verdict = Verdict(
        off["derived"] <= 0.05,
        {
            f"{name} against the {source} form, worst": f"{error:.1%}"
            for (name, source), error in worst.items()
        },
        "Eq. S18 is misprinted: its 3T + 5 should be 4T + 12. S29 counts the gate's ½ twice, and "
        "S32 miscounts the pairs of timesteps. NVI* is noisier than printed, so the conclusion "
        "stands.",
        f"The sampled variances are within {off['derived']:.1%} of the corrected formulas.",
        Control(
            "the formula as it is printed",
            off["printed"] <= 0.05,
            f"it is off by up to {off['printed']:.0%}.",
        ),
        Outcome.CORRECTED if off["derived"] <= 0.05 < off["printed"] else None,
    )
    scale = f"{samples:,} samples at each length, with means one σ apart."
    return Findings({"S2": verdict}, scale, {"appendix_c": figure})


VARIANCES = Experiment(
    "Appendix C: the toy model",
    [
        Claim(
            "S2",
            "the toy model's variances",
            "they are within 5% of the appendix's closed forms, derived again",
            "T/σ² for IL and BP; T/2σ² + L(3T + 5)/8σ² for NVI* (Eqs. S17-S18)",
        )
    ],
    _run,
    full_minutes=0,
)
