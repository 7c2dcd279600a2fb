"""What the experiments in continuous time share."""

from collections.abc import Collection
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from datamodules.chunk import Chunk
from lightning_app.inference.model import Model
from lightning_app.studies.lab import Lab
from lightning_app.studies.measuring import plot_learning

NORMS = {"apical": "‖apical potential‖", "mismatch": "‖output - interneurons‖"}
CONTROL_SEEDS = 2


def seeds(lab: Lab) -> int:
    return lab.scaled(4, 10, 2)


def length(lab: Lab, patterns: int, held_out: int) -> dict[str, Any]:
    tiny = {"data.held_out_patterns": 6, "trainer.val_check_interval": 1.0} if lab.tiny else {}
    return {"data.patterns": patterns, "data.held_out_patterns": held_out} | tiny


def replicas(count: int) -> dict[str, Any]:
    return {"model.replicas": count, "model.own_streams": True}


def plot_metric(panel: Axes, run: Model, metric: str, label: str, color: str) -> None:
    """On the validation patterns, against thousands of training patterns."""
    plot_learning(run, panel, label, color, f"val/{metric}", per=1e3 * run.stream.trial_start(1))


def taught(run: Model, chunk: Chunk, names: Collection[str]) -> dict[str, np.ndarray]:
    """The first replica's [timesteps, cells], from rest. The network goes on learning meanwhile."""
    traces = run.engine.run(chunk, run.engine.resting_state(), learning=True, record=names)
    return {name: traces[name][0].numpy() for name in names}
