"""Where experiments get their runs: from `fit` itself, resumed or reused where they exist."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from matplotlib.axes import Axes

from datamodules.chunk import Chunk, Split
from lightning_app.analysis import plots
from lightning_app.application import Application
from lightning_app.callbacks.inactivation import Event
from lightning_app.checkpoints import Checkpoint
from lightning_app.commands.training import fit
from lightning_app.config_files import find_config, read_config
from lightning_app.history import read_history
from lightning_app.invocation import Invocation
from lightning_app.run_folder import BEST, LAST

Value = TypeVar("Value")


class Run:
    """A finished run. Results have a row for each replica."""

    def __init__(self, app: Application, folder: Path) -> None:
        self.learner, self.stream, self.gate = app.model, app.datamodule, app.config_init.gate
        self.folder, self.mark, self._inactivation = folder, app.mark, app.config_init.inactivation

    def inactivate(self, *events: Event) -> None:
        """Replace the events under which held-out data is scored."""
        self._inactivation.events = list(events)
        self._inactivation.attach(self.learner, self.stream)

    def rewind_to_best(self) -> None:
        best = Checkpoint.read(self.folder / BEST)
        self.learner.load_state_dict(best.state_dict)
        self.learner.clock = best.clock

    def means(self, split: Split) -> dict[str, torch.Tensor]:
        return self.learner.held_out_means(map(self.mark, self.stream.chunks(split)))

    def score(self, split: Split = "test") -> dict[str, np.ndarray]:
        metrics = self.learner.summarise(self.means(split))
        return {name: values.numpy() for name, values in metrics.items()}

    def held_out(self, steps: int | None = None) -> Chunk:
        return self.stream.read("test", 0, steps or self.stream.length("test"))

    def record(self, name: str, chunk: Chunk) -> np.ndarray:
        """Activity or a measure, from rest and without plasticity."""
        state, steps = self.learner.resting_state(), 2_000
        parts = (chunk.part(first, first + steps) for first in range(0, chunk.steps, steps))
        return np.hstack([self.learner.run(p, state, record=[name])[name].numpy() for p in parts])

    def generate(self, name: str, steps: int, settling: int = 1_000) -> np.ndarray:
        """Activity with the gate closed."""
        length = settling + steps
        silence = torch.zeros(length, len(self.stream.channels))
        chunk = Chunk("test", 0, silence, torch.zeros(length, dtype=torch.bool))
        return self.record(name, replace(chunk, gate=torch.zeros(1, length, 1)))[:, settling:]

    def history(self, metric: str) -> tuple[np.ndarray, np.ndarray]:
        """The timesteps of the validations, and [replicas, validations] values."""
        return read_history(self.folder, metric)

    def plot(
        self,
        panel: Axes,
        label: str,
        color: Any,
        metric: str = "val/loss",
        per: float = 1e6,
        **style: Any,
    ) -> None:
        """A metric through the run, against timesteps in units of `per`."""
        timesteps, values = self.history(metric)
        plots.over_seeds(panel, timesteps / per, values, label, color, **style)


@dataclass
class Bench:
    folder: Path
    full: bool = False
    data: Path | None = None

    def scaled(self, default: Value, full: Value) -> Value:
        return full if self.full else default

    @staticmethod
    def flags(options: Mapping[str, Any]) -> list[str]:
        return [f"--{key}={_as_flag(value)}" for key, value in options.items()]

    def fit(self, name: str, config: str, options: Mapping[str, Any]) -> Run:
        """`options` are flags without their dashes. They and the config name the run's folder."""
        flags = self.flags(options)
        identity = json.dumps([read_config(find_config(config)), flags]).encode()
        folder = self.folder / f"{name}-{hashlib.sha256(identity).hexdigest()[:8]}"
        flags += [f"--config={config}", f"--run_dir={folder}"]
        if (folder / LAST).exists():
            flags = [flag for flag in flags if not flag.startswith("--init_from")] + [
                "--ckpt_path=last"
            ]
        return Run(fit(Invocation.parse("fit", flags), part_of=name), folder)

    def untrained(self, name: str, config: str, options: Mapping[str, Any]) -> Run:
        return self.fit(f"{name}-untrained", config, {**options, "trainer.max_epochs": 0})

    def search(
        self, name: str, config: str, options: Mapping[str, Any], grid: Mapping[str, list[float]]
    ) -> dict[str, float]:
        """The combination of values with the lowest final objective on the validation split."""
        points = np.array(np.meshgrid(*grid.values())).reshape(len(grid), -1)
        scan = dict(zip(grid, points.tolist(), strict=True))
        quiet = {"model.replicas": 1, "trainer.check_val_every_n_epoch": 10**6}
        run = self.fit(f"{name}-search", config, {**options, **scan, **quiet})
        best = int(np.nanargmin(run.score("val")[run.learner.objective]))
        return {key: values[best] for key, values in scan.items()}


def as_scan(best: Mapping[str, float]) -> dict[str, list[float]]:
    """The same values for an even number of replicas, of which any that diverges is left out."""
    return {key: [value, value] for key, value in best.items()}


def describe_choice(best: Mapping[str, float], grid: Mapping[str, list[float]]) -> str:
    """Such as `η 0.01`. A value at the end of its grid is marked, since a better may lie beyond."""
    edges = {key: {min(grid[key]), max(grid[key])} - {0} for key in grid}
    return "η " + ", ".join(f"{v:g}{' at the edge' * (v in edges[k])}" for k, v in best.items())


def _as_flag(value: Any) -> str:
    return str(value) if isinstance(value, str | Path) else json.dumps(value)
