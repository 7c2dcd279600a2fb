"""Records spikes, rates and chosen variables while the network learns."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule, Trainer
from torch import Tensor

from datamodules.chunk import Chunk, Probe
from datamodules.errors import InputError, check_range
from datamodules.stream import MOST_TIMESTEPS
from lightning_app.callbacks.base import RunCallback
from lightning_app.callbacks.pacing import Pacing
from lightning_app.runs.monitored import SPIKE, Monitored, Table
from lit_models.engine.rule_checks import recordable
from lit_models.learner import Learner

_MOST_SAMPLED, _MOST_WATCHED = 2**25, 2**30
"""In one chunk: the numbers that are sampled, and the neurons times timesteps that may spike."""


@dataclass
class Sampled:
    """An activity, a measure or a weight to sample.

    Args:
        name: What the rule calls it.
        every: The timesteps from one sample to the next.
        every_seconds: The same in seconds.
        indices: The neurons or synapses to take, or a matrix's rows. By default, all.
    """

    name: str
    every: int = 1
    every_seconds: float | None = None
    indices: list[int] | None = None

    @classmethod
    def of(cls, given: Any) -> "Sampled":
        options = {"name": given} if isinstance(given, str) else given
        kinds = {"name": str, "every": int, "every_seconds": int | float | None}
        kinds |= {"indices": list | None}
        fitting = [isinstance(value, kinds.get(key, ())) for key, value in options.items()]  # type: ignore[arg-type]
        if "name" not in options or not all(fitting):
            raise InputError(
                f"--monitor.variables has {given!r:.100}.\nGive each a name, and any of: every (a "
                "whole number), every_seconds, and indices (a list)."
            )
        return cls(**options)


class Monitors(RunCallback):
    """What to record during training. It goes to `monitors/` in the run's folder.

    Args:
        spikes: The populations of which every spike is kept.
        rates: The populations whose mean rate is kept for each timestep, in Hz.
        variables: What to sample at an interval. Each is a name, or has the keys of a `Sampled`.
    """

    def __init__(
        self,
        spikes: Sequence[str] = (),
        rates: Sequence[str] = (),
        variables: Sequence[str | dict[str, str | int | float | list[int] | None]] = (),
    ) -> None:
        self.spikes, self.rates = list(spikes), list(rates)
        # The parser would fill a dataclass's missing keys from the list that this one overrides.
        self.variables = [Sampled.of(given) for given in variables]
        self.probes: dict[Table, Probe] = {}
        self.monitored = Monitored()
        self._sizes: dict[Table, int] = {}
        """How many numbers a probe looks at in one replica's timestep."""

    def attach(self, learner: Learner, first: Chunk) -> None:
        """Check the names against the network, given the stream's first timestep."""
        self.learner, self.probes = learner, {}
        if not (self.spikes or self.rates or self.variables):
            return
        known = recordable(self.engine, first, learning=True)
        if self.engine.uses_kernel:  # It records only its populations.
            known = {name: known[name] for name in self.engine.blueprint.populations}
        vectors = {name: known[name] for name in self.engine.blueprint.state if name in known}
        vectors = {name: values for name, values in vectors.items() if values.ndim == 2}
        for name in self.spikes:
            _check_are_spikes(name, self._add(Table("spikes", name), Probe(name), vectors))
        for name in self.rates:
            self._add(Table("rates", name), Probe(name, 1, mean=True), vectors)
        for variable in self.variables:
            self._add(Table("variables", variable.name), self._probe_for(variable), known)

    def _probe_for(self, variable: Sampled) -> Probe:
        every = variable.every
        if (seconds := variable.every_seconds) is not None:
            if every != 1:
                raise InputError(f'"{variable.name}" has every and every_seconds.\nKeep one.')
            every = timesteps_in(seconds, self.learner.step_ms, "monitor.variables.every_seconds")
        check_range("monitor.variables.every", every, least=1, most=MOST_TIMESTEPS)
        indices = None if variable.indices is None else tuple(variable.indices)
        return Probe(variable.name, every, indices)

    def _add(self, table: Table, probe: Probe, known: dict[str, Tensor]) -> Tensor:
        option = f"monitor.{table.kind}"
        if table.name not in known:
            raise InputError(
                f'--{option} names "{table.name}", which this learner does not have.\n'
                f"Choose from: {', '.join(sorted(known))}."
            )
        if table in self.probes:
            raise InputError(f'--{option} names "{table.name}" twice.\nName it once.')
        values = known[table.name]
        if probe.indices is not None:
            if values.ndim == 1:
                raise InputError(f'"{table.name}" is one number.\nLeave out its indices.')
            check_range(f"{option}.indices", probe.indices, least=0, most=values.shape[1] - 1)
            values = values[:, list(probe.indices)]
        self.probes[table], self._sizes[table] = probe, 1 if probe.mean else values[0].numel()
        return values

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.probes and self.stream._framework.cursor.share:
            raise InputError(
                "--scaling.mode average gives each device its own timesteps, so --monitor has no "
                "single network to follow.\nLeave one of the two out."
            )
        sampled = 0.0  # Numbers in a timestep.
        for table, probe in self.probes.items():
            size = self._sizes[table] * self.engine.ensemble.total
            sampled += size / probe.every if probe.every else 0
            most = _MOST_SAMPLED * probe.every if probe.every else _MOST_WATCHED
            self.stream.chunk_steps = max(1, min(self.stream.chunk_steps, most // max(1, size)))
        if (end := Pacing.last_timestep(trainer, self.stream)) < MOST_TIMESTEPS and self.folder:
            needed = 4 * sampled * (end - self.engine.clock)
            if needed > shutil.disk_usage(self.folder).free:
                raise InputError(
                    f"--monitor.variables would write {needed / 1e9:,.1f} GB, more than is free in "
                    f"{self.folder}.\nRaise their `every`, or give them `indices`."
                )
        self.monitored = Monitored(self.folder, self.engine.clock)
        indices = {k: p.indices and list(p.indices) for k, p in self.probes.items()}
        self.monitored.begin(indices)  # type: ignore[arg-type]

    def mark(self, chunk: Chunk) -> Chunk:
        chunk.probes = tuple(self.probes.values())
        return chunk

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Chunk, *_: Any
    ) -> None:
        self.mark(batch)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Chunk, *_: Any
    ) -> None:
        for table, probe in self.probes.items():
            if (values := outputs["probed"].get(probe)) is not None:
                is_spikes = table.kind == "spikes"
                rows = (
                    self._spikes(table, values, batch)
                    if is_spikes
                    else self._samples(probe, values, batch)
                )
                if trainer.is_global_zero:
                    self.monitored.add(table, rows)
        self.monitored.until = self.engine.clock

    def _spikes(self, table: Table, events: Tensor, chunk: Chunk) -> np.ndarray:
        """A neuron with a count of two has two rows."""
        ensemble, events = self.engine.ensemble, events.coalesce()
        here = {"places": events.indices().T + torch.tensor([ensemble.local.start, chunk.start, 0])}
        found = ensemble.gather(here | {"counts": events.values().nan_to_num(0, 0, 0)})
        _check_are_spikes(table.name, found["counts"])
        places = found["places"].numpy()
        if (found["counts"] != 1).any():
            places = places.repeat(found["counts"].long().numpy(), 0)
        if ensemble.total > 1:
            places = places[np.argsort(places[:, 1], kind="stable")]
        rows = np.empty(len(places), SPIKE)
        rows["replica"], rows["timestep"], rows["neuron"] = places.T
        return rows

    def _samples(self, probe: Probe, values: Tensor, chunk: Chunk) -> np.ndarray:
        samples = self.engine.ensemble.gather({"": values})[""].transpose(0, 1).numpy()
        every = probe.every or 1
        timesteps = np.arange(chunk.start + -chunk.start % every, chunk.stop, every)
        if len(samples) != len(timesteps):
            raise InputError(
                f'the rule leaves "{probe.name}" out in some timesteps, so --monitor.variables '
                "cannot follow it.\nReturn it in all of them."
            )
        rows = np.empty(len(samples), [("timestep", "<i8"), ("values", "<f4", samples.shape[1:])])
        rows["timestep"] = timesteps
        rows["values"] = samples * (1000 / self.learner.step_ms) if probe.mean else samples
        return rows


def timesteps_in(seconds: float, step_ms: float, option: str) -> int:
    """A duration, which must be a whole number of timesteps."""
    check_range(option, seconds, above=0, most=MOST_TIMESTEPS * step_ms / 1000)
    steps = 1000 * seconds / step_ms
    if abs(steps - round(steps)) > 1e-6 * steps:
        raise InputError(
            f"--{option} is {seconds}, which is {steps:.6g} timesteps of {step_ms} ms.\n"
            "Give a whole number of timesteps."
        )
    return round(steps)


def _check_are_spikes(name: str, values: Tensor) -> None:
    if ((values < 0) | (values != values.round())).any():
        raise InputError(
            f'--monitor.spikes names "{name}", whose activity is not a count of spikes.\n'
            "Name it in --monitor.variables."
        )
