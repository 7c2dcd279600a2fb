"""A trained network: arrays in and out, in the data's own units."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from datamodules.chunk import Chunk, Split
from datamodules.errors import InputError, check_range
from datamodules.readers.options import ReadingOptions
from datamodules.recording import Recording
from datamodules.stream import MOST_TIMESTEPS
from lightning_app.config.settings import Settings
from lightning_app.inference import display
from lightning_app.inference.inputs import Inputs, Series, Targets
from lightning_app.inference.live import Live
from lightning_app.inference.recording import recorded
from lightning_app.inference.responses import Arrays, check_replica, diverged, joined, responses
from lightning_app.inference.spikes import Samples, Spikes
from lightning_app.runs.checkpoints import Checkpoint
from lightning_app.runs.history import History
from lightning_app.runs.monitored import Monitored, Table
from lightning_app.runs.stored_config import plain_options
from lightning_app.system.lightning import contained
from lightning_app.system.storage import write_bytes
from lightning_app.training.assembly import Parts
from lightning_app.training.restoring import open_data, restore_network

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_BLOCK_VALUES = 2**20
_SETTLING_STEPS = 2_000  # A sample starts after these, by when the resting start is forgotten.
_RECORDED_STEPS = 1_000


class Model:
    """What `impression.fit` and `impression.load` return.

    `data` is [timesteps, channels]: an array, a tensor or a data frame. A list of them is trials,
    each from rest. With `channels`, or a data frame's own names, columns are matched by name.
    `targets` has a row for each timestep under each name that the learner declares.
    """

    def __init__(
        self, parts: Parts, checkpoint: Checkpoint, history: History, folder: Path | None = None
    ) -> None:
        self.parts, self._checkpoint, self._history = parts, checkpoint, history
        self.folder = folder
        """The run's, if it has one."""
        self.learner, self.engine, self.stream = parts.learner, parts.engine, parts.stream
        self.observer = parts.learner._framework.observer
        scaling, size = checkpoint.data_state, len(checkpoint.channels)
        values = (size + sum(self.engine.blueprint.populations.values())) * self.replicas
        self.inputs = Inputs(
            list(checkpoint.channels),
            np.asarray(scaling.get("offset", np.zeros(size))),
            np.asarray(scaling.get("scale", np.ones(size))),
            self.engine.blueprint.targets,
            max(1, _BLOCK_VALUES // values),
            self.learner._framework.gaps,
            self.observer.gives_counts,
            self.stream.options if isinstance(self.stream, Recording) else ReadingOptions(),
            self.engine.blueprint.action,
        )
        self._live = Live(parts, self.inputs)

    @classmethod
    def restored(cls, settings: Settings, checkpoint: Checkpoint, folder: Path | None) -> "Model":
        """`folder` is where the checkpoint lay, and its run's history may."""
        with contained():
            parts = restore_network(settings, checkpoint)
        return cls(parts, checkpoint, History.of(checkpoint, folder), folder)

    @property
    def channels(self) -> list[str]:
        return list(self.inputs.channels)

    @property
    def replicas(self) -> int:
        return self.engine.ensemble.total

    @property
    def timesteps(self) -> int:
        """How many it has learned from."""
        return self.engine.clock + self._live.unsettled_steps

    @property
    def history(self) -> Arrays:
        """The `timesteps` of the validations, and [replicas, validations] for each metric."""
        return self._history.curves()

    def encode(
        self,
        data: Any,
        channels: Sequence[str] | None = None,
        *,
        targets: Targets | None = None,
        replica: int = 0,
    ) -> Arrays:
        """The response to the data, from rest and without plasticity. Trials add `trial`."""
        needed = self.observer.outputs_need_targets
        found = self.inputs.series(data, channels, targets, needed=needed)
        return joined(block for series in found for block in self.encode_blocks(series, replica))

    def learn(
        self, data: Any, channels: Sequence[str] | None = None, *, targets: Targets | None = None
    ) -> None:
        """Train all replicas on the next timesteps. Where calls cut a series does not matter."""
        found = self.inputs.series(data, channels, targets, needed=True)
        with self._undoing():
            for chunk in self._chunks(found, "train"):
                self.engine.learn(chunk)

    def step(
        self,
        row: Any,
        learn: bool = False,
        targets: Targets | None = None,
        *,
        reward: float = 0.0,
        ended: bool = False,
        ends_trial: bool = False,
        replica: int = 0,
    ) -> Arrays:
        """Run one timestep, and return its activity and any `action`.

        The state is kept until `reset`, or the end of a trial.

        Args:
            learn: Whether to learn from the timestep, as `learn` would.
            reward: What followed the last action.
            ended: Whether that action ended the episode. It implies `ends_trial`.
            ends_trial: Whether to reset afterwards, as when an episode is cut short.
        """
        return self._live.step(row, learn, targets, reward, ended, ends_trial or ended, replica)

    def reset(self) -> None:
        """Make the next `step` start from rest. The weights stay."""
        self._live.reset()

    def record(
        self,
        names: str | Sequence[str],
        data: Any = None,
        channels: Sequence[str] | None = None,
        *,
        learn: bool = False,
        targets: Targets | None = None,
        timesteps: int | None = None,
        every: int = 1,
        replica: int = 0,
    ) -> Arrays:
        """[timesteps, ...] for each activity, measure or weight, in every `every`-th timestep.

        Without `data` it takes the run's own: validation data, or with `learn` what comes next.
        """
        if not isinstance(every, int | np.integer) or every < 1:
            raise InputError(f"every is {every}.\nGive a whole number, from 1.")
        self._live.settle()
        check_replica(self.engine, replica)
        split: Split = "train" if learn else "test"
        if data is None:
            chunks = self._own_chunks(learn, timesteps)
        elif timesteps is not None:
            raise InputError("both data and timesteps were given.\nSlice the data instead.")
        else:
            needed = learn or self.observer.outputs_need_targets
            chunks = self._chunks(self.inputs.series(data, channels, targets, needed=needed), split)
        wanted = [names] if isinstance(names, str) else list(names)
        with self._undoing():
            return recorded(
                self.observer, wanted, chunks, learn=learn, every=every, replica=replica
            )

    def sample(self, timesteps: int, *, seed: int = 0, replica: int = 0) -> np.ndarray:
        """[timesteps, channels] drawn from the generative model."""
        return np.concatenate(list(self.sample_blocks(int(timesteps), seed, replica)))

    def weights(self, *, replica: int = 0) -> Arrays:
        """Matrices are [post, pre]. The network sees `(data - offset) / scale`."""
        self._live.settle()
        check_replica(self.engine, replica)
        weights = {name: w[replica].numpy().copy() for name, w in self.engine.main_weights.items()}
        return weights | {"offset": self.inputs.offset.copy(), "scale": self.inputs.scale.copy()}

    def synapses(self, name: str, *, replica: int = 0) -> "csr_array":
        """The weights of a group of synapses, as a SciPy sparse matrix of [post, pre]."""
        from scipy.sparse import csr_array

        self._live.settle()
        check_replica(self.engine, replica)
        if (group := (groups := self.engine.blueprint.synapses).get(name)) is None:
            raise InputError(
                f'there are no synapses called "{name}".\n'
                + (f"Choose from: {', '.join(groups)}." if groups else "Use weights().")
            )
        weights = self.engine.weights[name][replica].numpy().copy()
        return csr_array((weights, (group.post, group.pre)), (group.targets, group.sources))

    def spikes(self, population: str, *, replica: int = 0) -> Spikes:
        """The spikes that `monitor.spikes` recorded during the run."""
        rows = self._monitored_rows(table := Table("spikes", population), replica)
        rows, seconds = rows[rows["replica"] == replica], self.learner.step_ms / 1000
        spans = np.reshape(self._monitored.spans(table), (-1, 2)) * seconds
        (size,) = self.engine.blueprint.state[population]
        return Spikes(rows["timestep"] * seconds, rows["neuron"].copy(), size, spans)

    def population_rate(self, population: str, *, replica: int = 0) -> Samples:
        """The `times` and, in Hz, the `values` that `monitor.rates` recorded during the run."""
        return self._samples(Table("rates", population), replica)

    def monitored(self, name: str, *, replica: int = 0) -> Samples:
        """The `times` and the `values` that `monitor.variables` recorded during the run."""
        return self._samples(Table("variables", name), replica)

    def _samples(self, table: Table, replica: int) -> Samples:
        rows = self._monitored_rows(table, replica)
        values = rows["values"][:, replica] if len(rows) else np.zeros(0, np.float32)
        return Samples(rows["timestep"] * (self.learner.step_ms / 1000), values)

    def _monitored_rows(self, table: Table, replica: int) -> np.ndarray:
        check_range("replica", replica, least=0, most=self.replicas - 1)
        return self._monitored.rows(table)

    @cached_property
    def _monitored(self) -> Monitored:
        if self.folder:
            return Monitored(self.folder, self._checkpoint.clock)
        return self.parts.monitors.monitored

    def save(self, path: str | Path) -> None:
        """Write a checkpoint that every command can open."""
        write_bytes(Path(path).expanduser(), self._snapshot().to_bytes())

    def __repr__(self) -> str:
        return display.as_text(self.learner, self.timesteps, self.history)

    def _repr_html_(self) -> str:
        self._live.settle()
        if (
            self.stream._framework.opened_with_seed is None
            and "path" not in self.stream._framework.settled_options()
        ):
            open_data(self.parts, self._checkpoint, same_data=False)
        return display.as_html(self.parts, self.history)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickling keeps what `save` does. The classes go by name, as pickle has it."""
        snapshot = self._snapshot()
        overrides: dict[str, Any] = {}
        for name, made in ("model", self.learner), ("data", self.stream):
            stored = snapshot.config[name]["init_args"]
            others = (
                stored.keys() - plain_options(stored).keys() - {"path"}
            ) & made._framework_arguments.keys()
            overrides |= {name: type(made)} | {
                f"{name}.{k}": made._framework_arguments[k] for k in others
            }
        return _unpickled, (snapshot, overrides)

    # What the commands use besides, for results that may not fit in memory.

    def encode_blocks(self, series: Series, replica: int) -> Iterator[Arrays]:
        self._live.settle()
        chunks, tabulate = self._chunks([series], "test"), not self.inputs.target_sizes
        for results in responses(self.observer, chunks, replica, tabulate=tabulate):
            rows = len(next(iter(results.values())))
            trial = {} if series.trial is None else {"trial": np.full(rows, series.trial)}
            yield trial | self.inputs.in_data_units(results)

    def sample_blocks(self, timesteps: int, seed: int, replica: int) -> Iterator[np.ndarray]:
        check_range("timesteps", timesteps, least=1, most=MOST_TIMESTEPS)
        self._live.settle()
        check_replica(self.engine, replica)
        if (name := self.observer.generates) is None:
            raise InputError(
                f"{type(self.learner).__name__} has no generative model.\nUse predict."
            )
        state, inputs, end = self.engine.resting_state(), self.inputs, _SETTLING_STEPS + timesteps
        for start in range(0, end, inputs.block_steps):
            steps = min(inputs.block_steps, end - start)
            chunk = self.parts.mark(inputs.blank("test", start, steps))
            chunk.gate, chunk.noise_label = torch.zeros(1, steps, 1), f"sample {seed}"
            generated = self.engine.run(chunk, state, record=[name])[name][replica].numpy()
            if len(settled := generated[max(0, _SETTLING_STEPS - start) :]):
                values = settled * inputs.scale + inputs.offset
                yield np.rint(values).clip(min=0) + 0.0 if inputs.counts else values

    def _chunks(self, found: list[Series], split: Split) -> Iterator[Chunk]:
        start = self.engine.clock if split == "train" else 0
        for series in found:
            if self.learner._framework.hook("learns_by_trial"):
                series = series._replace(trial=series.trial or 0)
            yield from map(self.parts.mark, self.inputs.chunks(series, split, start))
            start += len(series.values) if split == "train" else 0

    def _own_chunks(self, learn: bool, timesteps: int | None) -> Iterator[Chunk]:
        if self.stream._framework.opened_with_seed is None:
            open_data(self.parts, self._checkpoint, same_data=False)
        split: Split = "train" if learn else "val"
        most = MOST_TIMESTEPS if learn else self.stream.length("val")
        steps = min(_RECORDED_STEPS, most) if timesteps is None else int(timesteps)
        check_range("timesteps", steps, least=1, most=most)
        first, block = self.engine.clock if learn else 0, self.inputs.block_steps
        for start in range(first, first + steps, block):
            yield self.parts.mark(self.stream.read(split, start, min(block, first + steps - start)))

    @contextmanager
    def _undoing(self) -> Iterator[None]:
        """Learning that diverges or is interrupted leaves the network as it was."""
        self._live.settle()
        engine, was_finite = self.engine, self.engine.finite_replicas
        clock, before = engine.clock, {k: v.clone() for k, v in self.learner.state_dict().items()}
        try:
            yield
            if not engine.finite_replicas[was_finite].all():
                raise diverged("the call was undone")
        except BaseException:
            self.learner.load_state_dict(before)
            engine.clock = clock
            raise

    def _snapshot(self) -> Checkpoint:
        self._live.settle()
        self.learner._framework.note_set_rates()
        stored, now = self._checkpoint, self.parts.saved_config()
        snapshot = replace(
            stored,
            config=stored.config | {k: now[k] for k in ("model", "gate", "inactivation")},
            clock=self.engine.clock,
            state_dict=dict(self.learner.state_dict()),
            callbacks=stored.callbacks | self._history.as_state(),
        )
        return snapshot.amended([self.learner.on_save_checkpoint])


def _unpickled(checkpoint: Checkpoint, overrides: dict[str, Any]) -> Model:
    return Model.restored(Settings(overrides=dict(overrides)), checkpoint, None)
