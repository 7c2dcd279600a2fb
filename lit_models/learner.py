"""What a rule defines, and what Lightning calls."""

import math
import os
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, Self, cast

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from datamodules.arguments import constructor_arguments
from datamodules.chunk import Chunk
from datamodules.errors import InputError, check_range
from datamodules.stream import Stream
from lit_models.blueprint import Blueprint
from lit_models.engine.ensemble import Ensemble
from lit_models.engine.kernels import Job
from lit_models.engine.runner import Engine
from lit_models.engine.slips import check_definition
from lit_models.lightning_checkpoints import NETWORK, in_lightnings_terms
from lit_models.observer import Observer
from lit_models.rule import Activity, Changes, Moment, Rate


class Learner(LightningModule):
    """A network that learns one timestep at a time.

    A rule defines `build`, `respond` and `plasticity`, and usually `measure`.

    Args:
        replicas: How many independent networks to train side by side, each with its own
            starting weights and noise. In a scan, 1 means one for each value.
        backend: `auto` compiles the rule on a CPU. `torch` runs it as it is written, as on any
            other device. `numba` is like `auto`, but refuses other devices.
        own_streams: Whether each replica trains on its own draws from the stream. The task and
            the held-out data are shared.
    """

    objective: ClassVar[str] = "loss"
    """The validation metric that learning should lower."""
    differentiable: ClassVar[str | None] = None
    """A measure that autograd can follow through `respond`. An audit compares updates with it."""
    uniform_noise: ClassVar[bool] = False
    """Whether `Moment.noise` is uniform in [0, 1), as for spikes, and not standard normal."""
    neuron_gates: ClassVar[bool] = True
    """Whether its neurons may have gates of their own."""
    learns_by_trial: ClassVar[bool] = False
    """Whether it reads `Moment.trial_step` or `trial_ends`."""
    takes_gaps: ClassVar[bool] = False
    """Whether, while `gaps` is set, it takes NaN in the stimulus for a missing value."""
    fixed_on_resume = frozenset({"replicas"})
    """The options that only shape or start the network, so that a checkpoint settles them."""

    def __init__(
        self,
        replicas: int = 1,
        backend: Literal["auto", "torch", "numba"] = "auto",
        own_streams: bool = False,
    ) -> None:
        super().__init__()
        check_range("model.replicas", replicas, least=1, most=1_000_000)
        self._arguments = constructor_arguments(self)
        self.hparams.update(self._arguments)
        self.automatic_optimization = False
        self.own_streams = own_streams
        self.engine = Engine(self, replicas, backend)
        self.rates: dict[str, float | Sequence[float]] = {}
        self.step_ms = 1.0
        """The duration of a timestep, where the stream has one."""
        self.gaps = False
        self.count_units: Tensor | None = None
        """If the data are counts: [2, channels], the offset and scale that they were given."""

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

    def resized(self, factor: float) -> dict[str, Any]:
        """The options that make the network this many times as large, for an audit."""
        neurons = getattr(self, "neurons", None)
        return {"neurons": math.ceil(factor * neurons)} if isinstance(neurons, int) else {}

    def finish_weights(self) -> None:
        """Set the starting weights that depend on others."""

    def make_observer(self) -> Observer:
        return Observer(self.engine)

    def check_chunk(self, chunk: Chunk) -> None:
        """Refuse data that this rule cannot run on."""

    def as_learned(self, chunk: Chunk) -> Chunk:
        """A training chunk as this rule takes it."""
        return chunk

    def usual_gate(self, timesteps: Tensor, stream: Stream) -> Tensor:
        """The gate of training where no `PhaseGating` gives one: that callback's default."""
        return timesteps % 4 < 2

    def run_kernel(self, job: Job) -> dict[str, np.ndarray]:
        """A hand-written form of the rule, for one replica: its measures and recorded activity."""
        raise NotImplementedError

    def add_rate(self, name: str, value: float | Sequence[float]) -> None:
        """Make `self.<name>` the `Rate` of each replica. A list is a scan."""
        check_range(f"model.{name}", value, least=0, most=1e30)
        self.rates[name] = value
        self.engine.scan({f"model.{name}": value})

    @property
    def weights(self) -> dict[str, Tensor]:
        return cast(dict[str, Tensor], self._parameters)

    def __getattr__(self, name: str) -> Any:
        value: Any = super().__getattr__(name)
        return value.as_subclass(Rate) if name in vars(self).get("rates", ()) else value

    # What Lightning calls.

    def prepare(self, channels: int) -> None:
        """Create the network."""
        self.blueprint, self.channels = Blueprint(), channels
        self.build(self.blueprint, channels)
        self.observer = self.make_observer()
        self.engine.allocate()
        self.finish_weights()

    def prepare_for(self, stream: Stream) -> None:
        """The same for a stream that is open."""
        units = stream.count_units()
        self.count_units = None if units is None else torch.tensor(np.array(units))
        self.prepare(len(stream.channels))

    def expect_gaps(self, stream: Stream) -> None:
        if stream.has_gaps and not self.takes_gaps:
            raise InputError(
                f"--data.missing is mask, and {type(self).__name__} has no prediction to stand in "
                "for a gap.\nPass --data.missing interpolate."
            )
        self.gaps = stream.has_gaps

    def setup(self, stage: str) -> None:
        self._meet_stream()

    def _meet_stream(self) -> None:
        """Open it, and build the network for it, as far as that is still to do."""
        stream = cast(Any, self.trainer).datamodule
        if not isinstance(stream, Stream):
            raise InputError("a learner takes its data from a Stream.\nPass one as the datamodule.")
        if self.trainer.precision != "32-true":
            raise InputError(
                "the Trainer has a precision.\nLeave it out: learners work in float32."
            )
        self.expect_gaps(stream)
        if "blueprint" not in vars(self):
            self.engine.seed = int(os.environ.get("PL_GLOBAL_SEED", stream.seed))
            self.step_ms = stream.step_ms or self.step_ms
            stream.open_for(self.engine.seed)
            self.prepare_for(stream)
            check_definition(self.engine, stream.read("train", 0, 1))
        stream.open_for(self.engine.seed)
        stream.chunk_steps = min(stream.chunk_steps, self.engine.most_chunk_steps)

    def configure_optimizers(self) -> None:
        return None

    def on_fit_start(self) -> None:
        self._meet_stream()  # A checkpoint may have brought another seed.
        cast(Any, self.trainer).datamodule.cursor.position = self.engine.clock
        for logger in self.loggers if self.observer.logs else ():
            logger.log_hyperparams(dict(self.hparams))

    def training_step(self, chunk: Chunk) -> dict[str, Any]:
        stream = cast(Any, self.trainer).datamodule
        if chunk.gate is None:
            gate = self.usual_gate(torch.arange(chunk.start, chunk.stop), stream)
            chunk.gate = gate.to(chunk.stimulus).view(1, -1, 1)
        if self.own_streams:
            chunk.own = stream.own_chunks(chunk, self.engine.ensemble.local)
        measures = self.engine.learn(chunk)
        stream.cursor.position = self.engine.clock
        # Under manual optimisation only this call moves global_step, which max_steps watches.
        cast(Any, self.optimizers()).step()
        return {"measures": measures}

    def on_validation_start(self) -> None:
        self._meet_stream()
        self.observer.begin()

    def validation_step(self, chunk: Chunk) -> None:
        self.observer.add(chunk)

    def on_validation_epoch_end(self) -> None:
        self.observer.finish("test" if self.trainer.testing else "val")
        means = {name: values.nanmean().float() for name, values in self.observer.metrics.items()}
        # `validate` and `test` return only what is logged. In `fit`, Lightning would count chunks.
        fitting = self.trainer.state.fn == "fit"
        self.log_dict(means, logger=False if fitting else None, batch_size=1)
        if fitting and self.observer.logs and not self.trainer.sanity_checking:
            for logger in self.loggers:
                logger.log_metrics({k: float(v) for k, v in means.items()}, self.engine.clock)

    on_test_start = on_validation_start
    test_step = validation_step
    on_test_epoch_end = on_validation_epoch_end

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[NETWORK] = {
            "clock": self.engine.clock,
            "seed": self.engine.seed,
            "channels": self.channels,
            "step_ms": self.step_ms,
            "count_units": self.count_units,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if network := checkpoint.get(NETWORK):
            self.engine.clock, self.engine.seed = network["clock"], network["seed"]
            if "blueprint" not in vars(self):
                # A scan of the gate's durations makes replicas that the options do not show.
                replicas = len(next(iter(checkpoint["state_dict"].values())))
                self.engine.ensemble = Ensemble.of(replicas, self.engine.ensemble.scanned)
                self.step_ms, self.count_units = network["step_ms"], network.get("count_units")
                self.prepare(network["channels"])

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:  # type: ignore[override]
        """It also opens the checkpoints of `fit`."""
        load: Any = vars(LightningModule)["load_from_checkpoint"].__get__(None, cls)
        return cast(Self, load(in_lightnings_terms(checkpoint_path, cls), *args, **kwargs))
