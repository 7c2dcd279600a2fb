"""How runs are shortened, and what is measured on them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from lightning_app.analysis import plots
from lightning_app.config_files import find_config, read_config
from lightning_app.experiments.bench import Bench, Run
from lit_models.balance.pictures import mosaic

COLORS = {"somatic": plots.ORANGE, "dendritic": plots.BLUE}
SCHEMES = {"somatic": "somatic", "dendritic": "analytic"}


class Scale(NamedTuple):
    seeds: int
    speedup: int = 1
    update_ms: float = 0.0
    """The time between weight updates, where timesteps are shorter."""

    def fit(self, bench: Bench, config: str, options: Mapping[str, Any]) -> Run:
        data = read_config(find_config(f"balance/{config}"))["data"]["init_args"]
        every = round(self.update_ms / options.get("data.step_ms", data["step_ms"]))
        scaled = {
            "model.replicas": self.seeds,
            "model.speedup": self.speedup,
            "model.update_every": max(1, every),
            "data.patterns": data["patterns"] // self.speedup,
            "trainer.val_check_interval": 1 / 7,
        }
        return bench.fit(config, f"balance/{config}", scaled | dict(options))

    def __str__(self) -> str:
        length = "the paper's length and rates"
        if self.speedup > 1:
            length = (
                f"1/{self.speedup} of the paper's patterns, with rates of weights and annealing "
                f"{self.speedup} times the paper's"
            )
        updates = f"; weights change every {self.update_ms:g} ms" if self.update_ms else ""
        return f"{self.seeds} seeds; {length}{updates}"


def unit_fields(run: Run) -> np.ndarray:
    """[seeds, neurons, channels], each of length 1."""
    fields = run.learner.weights["feedforward"].numpy()
    return fields / np.linalg.norm(fields, axis=2, keepdims=True).clip(1e-12)


def field_similarity(run: Run) -> np.ndarray:
    """The mean cosine between the feedforward weights of two neurons."""
    fields = unit_fields(run)
    return (fields @ fields.mT)[:, ~np.eye(fields.shape[1], dtype=bool)].mean(1)


def plot_fields(panel: Axes, run: Run) -> None:
    """Of the first seed, up to 36 neurons."""
    fields = run.learner.weights["feedforward"][0, :36].numpy()
    image = mosaic(fields, run.held_out(1).image_width)
    limit = np.nanpercentile(np.abs(image), 99.5)
    panel.set(facecolor=plots.GREY, xticks=[], yticks=[])
    panel.imshow(image, cmap="RdBu_r", vmin=-limit, vmax=limit)


def plot_learning(panel: Axes, run: Run, label: str, color: Any) -> None:
    timesteps, loss = run.history("val/loss")
    plots.over_seeds(panel, timesteps[1:] * run.learner.step_ms / 1e3, loss[:, 1:], label, color)
    plots.finish(panel, "time (s)", "validation loss")
