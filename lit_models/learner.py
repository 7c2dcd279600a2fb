"""What a rule defines, and what Lightning calls."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, cast

import numpy as np
from pytorch_lightning import LightningModule
from torch import Tensor

from datamodules.arguments import constructor_arguments
from datamodules.chunk import Chunk
from datamodules.errors import check_range
from lit_models.blueprint import Blueprint
from lit_models.engine.kernels import Job
from lit_models.engine.runner import Engine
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
    fixed_on_resume = frozenset({"replicas"})
    """The options that only shape or start the network, so that a checkpoint settles them."""

    def __init__(
        self, replicas: int = 1, backend: Literal["auto", "torch", "numba"] = "auto"
    ) -> None:
        super().__init__()
        check_range("model.replicas", replicas, least=1, most=1_000_000)
        self._arguments = constructor_arguments(self)
        self.automatic_optimization = False
        self.engine = Engine(self, replicas, backend)
        self.rates: dict[str, float | Sequence[float]] = {}
        self.step_ms = 1.0
        """The duration of a timestep, where the stream has one."""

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
        self.engine.allocate()
        self.finish_weights()
        self.observer = self.make_observer()

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, chunk: Chunk) -> dict[str, Any]:
        measures = self.engine.learn(chunk)
        # Under manual optimisation only this call moves global_step, which max_steps watches.
        cast(Any, self.optimizers()).step()
        return {"measures": measures}

    def on_validation_start(self) -> None:
        self.observer.begin()

    def validation_step(self, chunk: Chunk) -> None:
        self.observer.add(chunk)

    def on_validation_epoch_end(self) -> None:
        self.observer.finish("test" if self.trainer.testing else "val")
        # For callbacks such as EarlyStopping; TensorBoard is written against timesteps elsewhere.
        means = {name: values.nanmean().float() for name, values in self.observer.metrics.items()}
        self.log_dict(means, logger=False, batch_size=1)

    on_test_start = on_validation_start
    test_step = validation_step
    on_test_epoch_end = on_validation_epoch_end
