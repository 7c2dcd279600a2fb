"""`python -m tools.gallery`: draw the figure of docs/classic.md."""

from pathlib import Path

import numpy as np

import impression
from lightning_app.analysis import plots
from lightning_app.studies.pages import as_png

RULES = "oja", "sanger", "bcm", "predictive_coding", "stdp", "reward_stdp", "force", "eprop"


def main() -> None:
    quiet = {"trainer.enable_progress_bar": False}
    models = {rule: impression.fit(f"classic/{rule}", None, quiet) for rule in RULES}
    figure, axes = plots.panels(*RULES, columns=4)
    panels = dict(zip(RULES, axes, strict=True))
    for rule in "oja", "sanger":
        components = np.linalg.svd(vars(models[rule].stream)["mixing"])[0][:, :4]
        for number, overlap in enumerate(np.abs(models[rule].weights()["weight"] @ components)):
            panels[rule].plot(range(1, 5), overlap, "o-", label=f"neuron {number + 1}")
        plots.finish(
            panels[rule], "principal component", "overlap", xticks=range(1, 5), ylim=(-0.05, 1.5)
        )
    answers = models["bcm"].weights()["weight"] @ vars(models["bcm"].stream)["patterns"].T
    plots.image(panels["bcm"], answers, "response")
    plots.finish(panels["bcm"], "pattern", "neuron", xticks=range(4))
    history = models["predictive_coding"].history
    panels["predictive_coding"].semilogy(history["timesteps"] / 1e3, history["val/loss"][0])
    plots.finish(panels["predictive_coding"], "timesteps (thousands)", "squared error")
    panels["stdp"].hist(models["stdp"].weights()["weight"][0] / 0.01, 20)
    plots.finish(panels["stdp"], "weight, as a share of its bound", "synapses")
    fired = models["reward_stdp"].record("output", timesteps=6000)["output"][:, 0]
    shown = models["reward_stdp"].stream.read("val", 0, 6000).targets["pattern"][:, 0].numpy()
    panels["reward_stdp"].bar(range(3), [1000 * fired[shown == k].mean() for k in range(3)])
    plots.finish(panels["reward_stdp"], "pattern (0 is rewarded)", "rate (Hz)", xticks=range(3))
    target = models["force"].stream.read("val", 0, 1600).targets["waveform"][:, 0].numpy()
    outputs = {
        "force": models["force"].record("output", timesteps=1600)["output"][:, 0],
        "eprop": target - models["eprop"].record("error", timesteps=1600)["error"][:, 0],
    }
    for rule, output in outputs.items():
        panels[rule].plot(target[800:], color=plots.GREY, lw=4, alpha=0.4, label="target")
        panels[rule].plot(output[800:], color=plots.BLUE, lw=1, label="output")
        plots.finish(panels[rule], "ms", "waveform", ylim=(-1.7, 2.5))
    (Path(__file__).parents[1] / "docs/figures/classic.png").write_bytes(as_png(figure))


if __name__ == "__main__":
    main()
