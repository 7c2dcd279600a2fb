"""Shows in TensorBoard the raster, the rates and the weights' histograms."""

import time
from typing import Any

import numpy as np
from pytorch_lightning import LightningModule, Trainer

from datamodules.chunk import Chunk
from lightning_app.callbacks.base import LearnerCallback
from lightning_app.callbacks.monitoring import SECONDS_BETWEEN_PICTURES, Monitoring
from lightning_app.callbacks.monitors import Monitors
from lightning_app.runs.monitored import Table
from lightning_app.runs.tensorboard import EventFile

_RASTER_STEPS, _RASTER_NEURONS = 5_000, 200
_RATE_POINTS = 10  # For each chunk.
_HISTOGRAM_WEIGHTS = 100_000


class MonitorPlots(LearnerCallback):
    """All is of the first replica."""

    def __init__(self, monitors: Monitors, monitoring: Monitoring) -> None:
        self.monitors, self.monitoring = monitors, monitoring
        self._next_rasters = 0.0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._next_rasters = time.monotonic() + SECONDS_BETWEEN_PICTURES
        if (events := self.monitoring.events) and not self.engine.clock:
            self._histograms(events)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Chunk, *_: Any
    ) -> None:
        if not (events := self.monitoring.events):
            return
        self._histograms(events)
        for name in self.monitors.rates:
            rows = self.monitors.monitored.rows(Table("rates", name), since=batch.start)
            for part in np.array_split(rows, min(len(rows), _RATE_POINTS)):
                rate = float(part["values"][:, 0].mean())
                events.scalars({f"rate/{name}": rate}, int(part["timestep"][-1]) + 1)
        if time.monotonic() >= self._next_rasters:
            self._rasters(events)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if events := self.monitoring.events:
            self._rasters(events)

    def _histograms(self, events: EventFile) -> None:
        """Of the synapses that learn or are monitored, and of any other monitored weight."""
        watched = {*self.engine.blueprint.synapses, *(v.name for v in self.monitors.variables)}
        for name in sorted(watched & self.engine.weights.keys()):
            weights = self.engine.weights[name][0].flatten()
            some = weights[:: 1 + len(weights) // _HISTOGRAM_WEIGHTS].cpu().numpy()
            if len(some) and np.isfinite(some).all():
                events.histogram(f"weights/{name}", some, self.engine.clock)

    def _rasters(self, events: EventFile) -> None:
        clock, seconds = self.engine.clock, self.learner.step_ms / 1000
        start = max(0, clock - _RASTER_STEPS)
        for name in self.monitors.spikes if clock else ():
            from lightning_app.analysis.curves import draw_raster  # Matplotlib is slow to import.

            neurons = min(_RASTER_NEURONS, *self.engine.blueprint.state[name])
            rows = self.monitors.monitored.rows(Table("spikes", name), since=start)
            rows = rows[(rows["replica"] == 0) & (rows["neuron"] < neurons)]
            span = start * seconds, clock * seconds
            raster = draw_raster(rows["timestep"] * seconds, rows["neuron"], span, neurons)
            events.image(f"raster/{name}", raster, clock)
        self._next_rasters = time.monotonic() + SECONDS_BETWEEN_PICTURES
