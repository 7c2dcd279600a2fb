"""What experiments measure on a model's own data. Results have a row for each replica."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from datamodules.chunk import Chunk, Split
from lightning_app.analysis import plots
from lightning_app.callbacks.inactivation import Event
from lightning_app.inference.model import Model
from lightning_app.runs.checkpoints import Checkpoint
from lightning_app.runs.folder import BEST, LAST


def inactivate(model: Model, *events: Event) -> None:
    """Replace the events under which held-out data is scored."""
    model.parts.inactivation.events = list(events)
    model.parts.inactivation.attach(model.learner, model.stream)


def last_checkpoint(model: Model) -> Path:
    assert model.folder
    return model.folder / LAST


def rewind_to_best(model: Model) -> None:
    best = Checkpoint.read(last_checkpoint(model).with_name(BEST))
    model.learner.load_state_dict(best.state_dict)
    model.engine.clock = best.clock


def held_out_means(model: Model, split: Split) -> dict[str, torch.Tensor]:
    return model.observer.held_out_means(
        map(model.parts.mark, model.stream._framework.chunks(split))
    )


def scores_of(model: Model, split: Split = "test") -> dict[str, np.ndarray]:
    metrics = model.observer.summarise(held_out_means(model, split))
    return {name: values.numpy() for name, values in metrics.items()}


def held_out_chunk(model: Model, steps: int | None = None) -> Chunk:
    return model.stream.read("test", 0, steps or model.stream.length("test"))


def trace_of(model: Model, name: str, chunk: Chunk) -> np.ndarray:
    """Activity or a measure, from rest and without plasticity."""
    state, steps = model.engine.resting_state(), 2_000
    parts = (chunk.part(first, first + steps) for first in range(0, chunk.steps, steps))
    return np.hstack([model.engine.run(p, state, record=[name])[name].numpy() for p in parts])


def dream(model: Model, name: str, steps: int, settling: int = 1_000) -> np.ndarray:
    """Activity with the gate closed."""
    chunk = model.inputs.blank("test", 0, settling + steps)
    return trace_of(model, name, replace(chunk, gate=torch.zeros(1, chunk.steps, 1)))[:, settling:]


def learning_curve(model: Model, metric: str) -> tuple[np.ndarray, np.ndarray]:
    """The timesteps of the validations, and [replicas, validations] values."""
    history = model.history
    return history["timesteps"], history[metric]


def plot_learning(
    model: Model,
    panel: Axes,
    label: str,
    color: Any,
    metric: str = "val/loss",
    per: float = 1e6,
    **style: Any,
) -> None:
    """A metric through the run, against timesteps in units of `per`."""
    timesteps, values = learning_curve(model, metric)
    plots.over_seeds(panel, timesteps / per, values, label, color, **style)
