"""Where experiments get their runs: from `fit` itself, resumed or reused where they exist."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from lightning_app.config.settings import Settings, plain
from lightning_app.inference.model import Model
from lightning_app.inference.obtaining import trained
from lightning_app.runs.folder import LAST
from lightning_app.studies.measuring import scores_of

Value = TypeVar("Value")


@dataclass
class Lab:
    folder: Path
    full: bool = False
    data: Path | None = None
    seed: int = 0
    tiny: bool = False
    """For the tests: everything runs, and too briefly for any verdict to mean much."""

    def scaled(self, default: Value, full: Value, tiny: Value | None = None) -> Value:
        return tiny if self.tiny and tiny is not None else full if self.full else default

    def fit(self, name: str, config: str, options: Mapping[str, Any]) -> Model:
        """`options` go by the names of their flags. They and the config name the run's folder.

        A `seed_everything` among them counts from the lab's seed.
        """
        options = {**options, "seed_everything": self.seed + options.get("seed_everything", 0)}
        settings = Settings.of(config, options)
        identity = json.dumps([*settings.configs.values(), plain(options)]).encode()
        folder = self.folder / f"{name}-{hashlib.sha256(identity).hexdigest()[:8]}"
        if (folder / LAST).exists():
            settings = replace(settings, ckpt_path="last", init_from=None, replica=None)
        return trained(replace(settings, run_dir=folder), label=name)

    def untrained(self, name: str, config: str, options: Mapping[str, Any]) -> Model:
        return self.fit(f"{name}-untrained", config, {**options, "trainer.max_epochs": 0})

    def search(
        self, name: str, config: str, options: Mapping[str, Any], grid: Mapping[str, list[float]]
    ) -> dict[str, float]:
        """The combination of values with the lowest final objective on the validation split."""
        points = np.array(np.meshgrid(*grid.values())).reshape(len(grid), -1)
        scan = dict(zip(grid, points.tolist(), strict=True))
        quiet = {"model.replicas": 1, "trainer.check_val_every_n_epoch": 10**6}
        run = self.fit(f"{name}-search", config, {**options, **scan, **quiet})
        best = int(np.nanargmin(scores_of(run, "val")[run.learner.objective]))
        return {key: values[best] for key, values in scan.items()}


def as_scan(best: Mapping[str, float]) -> dict[str, list[float]]:
    """The same values for an even number of replicas, of which any that diverges is left out."""
    return {key: [value, value] for key, value in best.items()}


def describe_choice(best: Mapping[str, float], grid: Mapping[str, list[float]]) -> str:
    """Such as `η 0.01`. A value at the end of its grid is marked, since a better may lie beyond."""
    edges = {key: {min(grid[key]), max(grid[key])} - {0} for key in grid}
    return "η " + ", ".join(f"{v:g}{' at the edge' * (v in edges[k])}" for k, v in best.items())
