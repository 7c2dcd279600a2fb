"""How runs are shortened, and what is measured on them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from lightning_app.analysis import plots
from lightning_app.config.files import find_config, flatten, read_config
from lightning_app.inference.model import Model
from lightning_app.studies.claims import Control, Outcome, Verdict
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import held_out_chunk, learning_curve, scores_of
from lit_models.balance import Balance
from lit_models.balance.observer import mosaic

COLORS = {"somatic": plots.ORANGE, "dendritic": plots.BLUE}
SCHEMES = {"somatic": "somatic", "dendritic": "analytic"}
OTHER_PHOTOGRAPHS = "Other photographs stand in for the paper's."


class Check(NamedTuple):
    """What a criterion makes of some runs, be they the claim's or its control's."""

    passed: bool
    summary: str

    def as_control(self, name: str) -> Control:
        return Control(name, self.passed, self.summary)


class Scale(NamedTuple):
    seeds: int
    shorter: int = 1
    """What the patterns and the time of annealing are divided by."""
    faster: int = 1
    """What the weights' rates are multiplied by."""
    update_ms: float = 0.0
    """The time between weight updates, where timesteps are shorter."""

    def fit(self, lab: Lab, config: str, options: Mapping[str, Any]) -> Model:
        paper = flatten(read_config(find_config(f"balance/{config}"))) | dict(options)
        scaled = {
            "model.replicas": self.seeds,
            "model.own_streams": True,
            "model.speedup": self.faster,
            "model.update_every": max(1, round(self.update_ms / paper["data.step_ms"])),
            "data.patterns": paper["data.patterns"] // self.shorter,
            "trainer.val_check_interval": 0.142857143,  # A seventh, so MNIST's stages end on one.
        }
        if self.shorter != self.faster and (rate := paper.get("model.annealing_rate")):
            scaled["model.annealing_rate"] = rate * self.shorter / self.faster
        if lab.tiny:
            scaled |= _tiny(config)
        return lab.fit(config, f"balance/{config}", scaled | dict(options))

    def verdict(
        self, check: Check, control: Control, measured: dict[str, Any], *caveats: str
    ) -> Verdict:
        """A criterion that is met on a shortened run, or with a caveat, holds only partly."""
        if self.shorter > 1:
            caveats = f"The runs have 1/{self.shorter} of the paper's length.", *caveats
        called = Outcome.PARTLY if check.passed and caveats else None
        return Verdict(check.passed, measured, " ".join(caveats), check.summary, control, called)

    def __str__(self) -> str:
        parts = [f"{self.seeds} seeds, each with its own stream", "the paper's length"]
        if self.shorter > 1:
            parts[1] = (
                f"1/{self.shorter} of the paper's patterns, with any annealing as much faster"
            )
        if self.faster > 1:
            parts.append(f"the weights' rates are {self.faster} times the paper's")
        if self.update_ms:
            parts.append(f"weights change every {self.update_ms:g} ms")
        return "; ".join(parts)


def _tiny(config: str) -> dict[str, Any]:
    """A few timesteps of short patterns, with nothing to compile."""
    options: dict[str, Any] = {"model.replicas": 2, "model.backend": "torch"}
    options |= {"data.timesteps": 14, "data.held_out_patterns": 1}
    if config != "mnist":
        options["trainer.val_check_interval"] = 1.0
    short = {"data.hold_ms": 2.0, "data.fade_ms": 1.0}
    return options | ({"data.step_ms": 1.0} if config == "speech" else short)


def loss_of(run: Model) -> np.ndarray:
    """On test data, for each seed."""
    return scores_of(run)["loss"]


def unit_fields(run: Model) -> np.ndarray:
    """[seeds, neurons, channels], each of length 1."""
    fields = run.learner.weights["feedforward"].numpy()
    return fields / np.linalg.norm(fields, axis=2, keepdims=True).clip(1e-12)


def field_similarity(run: Model) -> np.ndarray:
    """The mean cosine between the feedforward weights of two neurons."""
    fields = unit_fields(run)
    return (fields @ fields.mT)[:, ~np.eye(fields.shape[1], dtype=bool)].mean(1)


def plot_fields(panel: Axes, run: Model) -> None:
    """Of the first seed, up to 36 neurons."""
    fields = run.learner.weights["feedforward"][0, :36].numpy()
    image = mosaic(fields, held_out_chunk(run, 1).image_width)
    limit = np.nanpercentile(np.abs(image), 99.5)
    panel.set(facecolor=plots.GREY, xticks=[], yticks=[])
    panel.imshow(image, cmap="RdBu_r", vmin=-limit, vmax=limit)


def plot_decoding(panel: Axes, run: Model, label: str, color: Any) -> None:
    timesteps, loss = learning_curve(run, "val/loss")
    assert isinstance(run.learner, Balance)
    seconds = timesteps[1:] * run.learner.step_ms * run.learner.speedup / 1e3
    plots.over_seeds(panel, seconds, loss[:, 1:], label, color)
    plots.finish(panel, "time at the paper's rates (s)", "validation loss")
    panel.locator_params("x", nbins=5)
