"""What all learners share."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal, cast

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from datamodules.chunk import Chunk
from datamodules.errors import InputError, check_range
from datamodules.primitives.noise import Noise
from lit_models.blueprint import Blueprint
from lit_models.curve import Curve
from lit_models.engine.compiled import Compiled
from lit_models.engine.definition import run_in_torch
from lit_models.engine.ensemble import Ensemble, value_for
from lit_models.engine.kernels import Job, run_in_kernel
from lit_models.engine.memory import check_fits
from lit_models.engine.request import Request, joined
from lit_models.engine.silencing import spans
from lit_models.engine.variant import Variant, counters
from lit_models.rule import Activity, Changes, Moment, Rate, Traces
from lit_models.tally import Tally


class Learner(LightningModule):
    """A network that learns one timestep at a time.

    A rule defines `build`, `respond` and `plasticity`, and usually `measure`.

    Args:
        replicas: How many independent networks to train side by side, each with its own
            starting weights and noise. In a scan, 1 means one for each value.
        backend: `auto` compiles the rule on a CPU. `torch` runs it as it is written, as on any
            other device. `numba` is like `auto`, but refuses other devices.
    """

    objective: ClassVar[str] = "loss"
    """The validation metric that learning should lower."""
    differentiable: ClassVar[str | None] = None
    """A measure that autograd can follow through `respond`. An audit compares updates with it."""
    generates: ClassVar[str | None] = None
    """The activity that is a sample of the stimulus while the gate is closed, if there is one."""
    noisy_outputs: ClassVar[bool] = False
    """Whether `predict` keeps the noise, because it is part of the behaviour."""
    uniform_noise: ClassVar[bool] = False
    """Whether `Moment.noise` is uniform in [0, 1), as for spikes, and not standard normal."""
    neuron_gates: ClassVar[bool] = True
    """Whether its neurons may have gates of their own."""
    picture_steps: ClassVar[int] = 300
    """How much of the validation split `pictures` gets."""
    fixed_on_resume = frozenset({"replicas"})
    """The options that only shape or start the network, so that a checkpoint settles them."""

    def __init__(
        self, replicas: int = 1, backend: Literal["auto", "torch", "numba"] = "auto"
    ) -> None:
        super().__init__()
        check_range("model.replicas", replicas, least=1, most=1_000_000)
        self.automatic_optimization = False
        self.backend = backend
        self._compiled = Compiled()
        self.ensemble = Ensemble(replicas, range(replicas))
        self.rates: dict[str, float | Sequence[float]] = {}
        self.outputs: dict[str, str] = {}
        """What `predict` writes: the activity or measure under each key."""
        self.remarks: dict[str, str] = {}
        """What the summary says beside a metric."""
        self.seed = 0
        self.step_ms = 1.0
        """The duration of a timestep, where the stream has one."""
        self.clock = 0
        """The timesteps learned from so far."""
        self.metrics: dict[str, Tensor] = {}
        """The last evaluation's results, such as `val/loss`, by replica."""
        self.held_out_curves: dict[str, Curve] = {}

    # What a rule defines.

    def build(self, network: Blueprint, channels: int) -> None:
        """Declare the weights and populations, for a stimulus of this size."""
        raise NotImplementedError

    def respond(self, now: Moment, before: Activity) -> Activity:
        """This timestep's activity. `before` holds the declared state of the last one."""
        raise NotImplementedError

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        """What this timestep adds to the weights."""
        raise NotImplementedError

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        """Numbers, one per replica, whose means over time become the metrics."""
        return {}

    def tally(self, chunk: Chunk, measures: Traces) -> dict[str, Tensor]:
        """Sums over a chunk's timesteps."""
        return {name: trace.cpu().sum(1, dtype=torch.float64) for name, trace in measures.items()}

    def summarise(self, means: dict[str, Tensor]) -> dict[str, Tensor]:
        """The metrics, from the means of what `tally` summed."""
        return means

    def curves(self, means: dict[str, Tensor]) -> dict[str, Curve]:
        """Curves with a line for each replica, from the same means on held-out data."""
        return {}

    def pictures(self, chunk: Chunk) -> dict[str, np.ndarray | Curve]:
        """Matrices and curves of the first replica to show in TensorBoard."""
        return {}

    def tabulate(self, chunk: Chunk, traces: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The rows that `predict` writes, from one replica's `outputs`. By default, timesteps."""
        targets = {name: chunk.targets[name].squeeze(1).numpy() for name in self.blueprint.targets}
        return targets | traces

    def resized(self, factor: float) -> dict[str, Any]:
        """The options that make the network this many times as large, for an audit."""
        neurons = getattr(self, "neurons", None)
        return {"neurons": math.ceil(factor * neurons)} if isinstance(neurons, int) else {}

    def run_kernel(self, job: Job) -> dict[str, np.ndarray]:
        """A hand-written form of the rule, for one replica: its measures and recorded activity."""
        raise NotImplementedError

    def add_rate(self, name: str, value: float | Sequence[float]) -> None:
        """Make `self.<name>` the `Rate` of each replica. A list is a scan."""
        check_range(f"model.{name}", value, least=0, most=1e30)
        self.rates[name] = value
        self.scan({f"model.{name}": value})

    # What a rule gets.

    def __getattr__(self, name: str) -> Any:
        value: Any = super().__getattr__(name)
        return value.as_subclass(Rate) if name in vars(self).get("rates", ()) else value

    def scan(self, options: Mapping[str, float | Sequence[float]]) -> None:
        """Have a replica for each value of those options that are lists."""
        self.ensemble = Ensemble.of(self.ensemble.total, self.ensemble.scanned | dict(options))

    def prepare(self, channels: int) -> None:
        """Create the network."""
        self.blueprint, self.channels = Blueprint(), channels
        self.build(self.blueprint, channels)
        self.outputs = self.outputs or {name: name for name in self.blueprint.populations}
        replicas = self.ensemble.local
        check_fits(self.blueprint, len(replicas))
        for name, weight in self.blueprint.starting_weights(self.seed, replicas):
            if hasattr(type(self), name) or name in vars(self) or name in self.rates:
                raise InputError(
                    f'{type(self).__name__} has a weight "{name}", and something else by that '
                    "name.\nRename the weight."
                )
            self.register_parameter(name, nn.Parameter(weight, requires_grad=False))
        for name, value in self.rates.items():
            rates = torch.tensor([[value_for(k, value)] for k in replicas], dtype=torch.float32)
            self.register_buffer(name, rates, persistent=False)
        self.carried = nn.Module()
        for name, state in self.resting_state().items():
            self.carried.register_buffer(name, state)

    def keep_replicas(self, replicas: range) -> None:
        """Drop all the others, which other processes hold."""
        rates = [buffer for name, buffer in self.named_buffers() if name in self.rates]
        for tensor in *self.parameters(), *self.state.values(), *rates:
            tensor.data = tensor.data[replicas.start : replicas.stop].clone()
        self.ensemble.local = replicas

    @property
    def weights(self) -> dict[str, Tensor]:
        return cast(dict[str, Tensor], self._parameters)

    @property
    def main_weights(self) -> dict[str, Tensor]:
        """The weights, without the auxiliary ones."""
        return {k: w for k, w in self.weights.items() if k not in self.blueprint.auxiliary}

    @property
    def state(self) -> Activity:
        """The activity that training has reached."""
        return dict(self.carried.named_buffers())

    @property
    def finite_replicas(self) -> Tensor:
        """Which have not diverged. A sum is finite only if all its terms are."""
        return torch.stack([w.flatten(1).sum(1) for w in self.weights.values()]).isfinite().all(0)

    @property
    def bottleneck(self) -> int:
        """The size of the smallest population."""
        return min(self.blueprint.populations.values())

    def resting_state(self) -> Activity:
        return self.blueprint.resting_state(len(self.ensemble.local), self.device)

    @property
    def _backend(self) -> Callable[["Learner", Request], Traces]:
        if self.backend == "numba" and self.device.type != "cpu":
            raise InputError(
                f"--model.backend is numba, which cannot run on the {self.device.type}.\n"
                "Pass --model.backend torch."
            )
        if self.backend == "torch" or self.device.type != "cpu":
            return run_in_torch
        # A subclass that changes any method must not inherit the kernel of the old rule.
        own = next(c for c in type(self).__mro__ if _defines_methods(c))
        return run_in_kernel if "run_kernel" in vars(own) else self._compiled.run

    @property
    def is_compiled(self) -> bool:
        """Whether all timesteps so far have run as native code."""
        return self._backend is not run_in_torch and not self._compiled.refusals

    @property
    def most_chunk_steps(self) -> int:
        """Longer chunks would take much memory, or keep a signal waiting for seconds."""
        return max(1, min(2**22 // self.ensemble.total, 2**22 if self.is_compiled else 2_000))

    @torch.no_grad()
    def run(
        self,
        chunk: Chunk,
        state: Activity,
        *,
        learning: bool = False,
        record: Collection[str] = (),
        noisy: bool = True,
    ) -> Traces:
        """Run a chunk from `state`, which is updated in place. The clock does not move.

        Returns the measures of every timestep, and any activity named in `record`.
        """
        self.check(chunk)
        noise = self.noise_for(chunk) if noisy else None
        backend, parts = self._backend, []
        for part, alive, plastic in spans(chunk):
            for name, mask in alive.items():
                state[name].mul_(mask)
            request = Request(part, state, learning, record, noise, alive, plastic)
            parts.append((part.steps, backend(self, request)))
        return joined(parts)

    def compile_for(self, chunk: Chunk) -> list[Variant]:
        """Compile and check a training chunk's timesteps ahead of running them, if any would be."""
        if self._backend != self._compiled.run:
            return []
        request = Request(self.as_learned(chunk), self.state, True, (), None, {}, True)
        return self._compiled.program(self).plan(self, request, counters(request))[0]

    def noise_for(self, chunk: Chunk) -> list[Noise]:
        return [Noise(self.seed, k, chunk.split + chunk.noise_label) for k in self.ensemble.local]

    def check(self, chunk: Chunk) -> None:
        """Refuse a stream that does not suit this learner."""
        rows = {len(chunk.resets), *map(len, chunk.targets.values())}
        if chunk.stimulus.shape[1:] != (self.channels,) or rows != {chunk.steps}:
            raise InputError(  # A kernel would read past their ends.
                f"the stream gave a stimulus of shape {tuple(chunk.stimulus.shape)}.\nIts `read` "
                f"must give [timesteps, {self.channels}], and as many resets and targets."
            )
        if chunk.gate is not None and chunk.gate.shape[2] > 1 and not self.neuron_gates:
            raise InputError(
                f"{type(self).__name__} has one gate for all its neurons.\nLeave out --gate.scope."
            )
        for name, size in self.blueprint.targets.items():
            given = chunk.targets[name].shape[1] if name in chunk.targets else "none"
            if given != size:
                raise InputError(
                    f'{type(self).__name__} needs a target "{name}" of size {size}, and the data '
                    f"has {given}.\nGive it the kind of data that its shipped configs name."
                )

    def as_learned(self, chunk: Chunk) -> Chunk:
        """A training chunk as this learner takes it."""
        return chunk

    def learn(self, chunk: Chunk) -> Traces:
        """Train on a chunk, and move the clock past it."""
        measures = self.run(self.as_learned(chunk), self.state, learning=True)
        self.clock = chunk.stop + chunk.others_after
        return measures

    def evaluate(self, chunks: Iterable[Chunk]) -> dict[str, Tensor]:
        """The metrics of consecutive chunks, from rest and without plasticity."""
        return self.summarise(self.held_out_means(chunks))

    def held_out_means(self, chunks: Iterable[Chunk]) -> dict[str, Tensor]:
        state, tally = self.resting_state(), Tally()
        for chunk in chunks:
            tally.add(chunk.steps, self.tally(chunk, self.run(chunk, state)))
        return tally.means()

    # Lightning's side.

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, chunk: Chunk) -> dict[str, Any]:
        measures = self.learn(chunk)
        # Under manual optimisation only this call moves global_step, which max_steps watches.
        cast(Any, self.optimizers()).step()
        return {"measures": measures}

    def on_validation_start(self) -> None:
        self._held_out_state, self._held_out_tally = self.resting_state(), Tally()

    def validation_step(self, chunk: Chunk) -> None:
        measures = self.run(chunk, self._held_out_state)
        self._held_out_tally.add(chunk.steps, self.tally(chunk, measures))

    def on_validation_epoch_end(self) -> None:
        split = "test" if self.trainer.testing else "val"
        means = self._held_out_tally.means()
        metrics, curves = self.ensemble.gather(self.summarise(means)), self.curves(means)
        lines = self.ensemble.gather({name: torch.as_tensor(c.y) for name, c in curves.items()})
        self.held_out_curves = {k: replace(c, y=lines[k].numpy()) for k, c in curves.items()}
        self.metrics = {f"{split}/{name}": values for name, values in metrics.items()}
        # For callbacks such as EarlyStopping; TensorBoard is written against timesteps elsewhere.
        means = {name: values.nanmean().float() for name, values in self.metrics.items()}
        self.log_dict(means, logger=False, batch_size=1)

    on_test_start = on_validation_start
    test_step = validation_step
    on_test_epoch_end = on_validation_epoch_end


def _defines_methods(cls: type) -> bool:
    return any(callable(value) and name != "__init__" for name, value in vars(cls).items())
