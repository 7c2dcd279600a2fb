"""What a rule defines, and what Lightning calls."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, Self, cast

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from datamodules.arguments import constructor_arguments
from datamodules.chunk import Chunk
from datamodules.errors import check_range
from lit_models.blueprint import Blueprint
from lit_models.engine.ensemble import Ensemble
from lit_models.engine.runner import Engine
from lit_models.framework import Framework
from lit_models.lightning_checkpoints import NETWORK, in_lightnings_terms
from lit_models.rule import Activity, Changes, Moment, Rate
from lit_models.shortcuts import WithShortcuts
from lit_models.synapses.tensors import per_synapse


class Learner(WithShortcuts):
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

    def __init__(
        self,
        replicas: int = 1,
        backend: Literal["auto", "torch", "numba"] = "auto",
        own_streams: bool = False,
    ) -> None:
        super().__init__()
        check_range("model.replicas", replicas, least=1, most=1_000_000)
        self._framework_arguments = constructor_arguments(self)
        self.hparams.update(self._framework_arguments)
        self.automatic_optimization = False
        is_family = isinstance(self, FamilyLearner)
        self._framework = Framework(self, replicas, backend, own_streams, is_family)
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

    def add_rate(self, name: str, value: float | Sequence[float]) -> None:
        """Make `self.<name>` the `Rate` of each replica. A list is a scan."""
        check_range(f"model.{name}", value, least=0, most=1e30)
        self._framework.rates[name] = value
        self._framework.engine.scan({f"model.{name}": value})

    def __getattr__(self, name: str) -> Any:
        framework = vars(self).get("_framework")
        if framework and name in self._parameters:
            framework.settle()
        value: Any = super().__getattr__(name)
        if framework and name in framework.rates:
            return value.as_subclass(Rate)
        if framework and framework.is_prepared and name in framework.blueprint.synapses:
            return per_synapse(value, framework.blueprint.synapses[name])
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        framework = vars(self).get("_framework")
        if not (framework and name in framework.rates and name in self._buffers):
            super().__setattr__(name, value)
            return
        framework.settle()
        if isinstance(value, Tensor) and value.shape == framework.engine.rates[name].shape:
            self._buffers[name] = value.as_subclass(Tensor)
        else:
            framework.set_rate(name, value)

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        self._framework.settle()
        return super().state_dict(*args, **kwargs)

    def named_parameters(self, *args: Any, **kwargs: Any) -> Any:
        self._framework.settle()
        return super().named_parameters(*args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        self._framework.settle()
        return super().__getstate__()

    # What Lightning calls.

    def setup(self, stage: str) -> None:
        self._framework.meet_stream(self.trainer)

    def configure_optimizers(self) -> None:
        return None

    def on_fit_start(self) -> None:
        self._framework.meet_stream(self.trainer)  # A checkpoint may have brought another seed.
        cast(Any, self.trainer).datamodule._framework.cursor.position = self._framework.engine.clock
        for logger in self.loggers if self._framework.observer.logs else ():
            logger.log_hyperparams(dict(self.hparams))

    def training_step(self, chunk: Chunk) -> dict[str, Any]:
        stream, engine = cast(Any, self.trainer).datamodule, self._framework.engine
        if chunk.gate is None:
            gate = self._framework.hook("usual_gate")(torch.arange(chunk.start, chunk.stop), stream)
            chunk.gate = gate.to(chunk.stimulus).view(1, -1, 1)
        if self._framework.own_streams:
            chunk.own = stream._framework.own_chunks(chunk, engine.ensemble.local)
        measures = engine.learn(chunk, chunk.probes)
        probed = {probe: measures.pop(probe) for probe in chunk.probes if probe in measures}
        stream._framework.cursor.position = engine.clock
        # Under manual optimisation only this call moves global_step, which max_steps watches.
        cast(Any, self.optimizers()).step()
        return {"measures": measures, "probed": probed}

    def on_validation_start(self) -> None:
        self._framework.meet_stream(self.trainer)
        self._framework.observer.begin()

    def validation_step(self, chunk: Chunk) -> None:
        self._framework.observer.add(chunk)

    def on_validation_epoch_end(self) -> None:
        observer, clock = self._framework.observer, self._framework.engine.clock
        observer.finish("test" if self.trainer.testing else "val")
        means = {name: values.nanmean().float() for name, values in observer.metrics.items()}
        # `validate` and `test` return only what is logged. In `fit`, Lightning would count chunks.
        fitting = self.trainer.state.fn == "fit"
        self.log_dict(means, logger=False if fitting else None, batch_size=1)
        if fitting and observer.logs and not self.trainer.sanity_checking:
            for logger in self.loggers:
                logger.log_metrics({k: float(v) for k, v in means.items()}, clock)

    on_test_start = on_validation_start
    test_step = validation_step
    on_test_epoch_end = on_validation_epoch_end

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[NETWORK] = self._framework.described()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        framework, engine = self._framework, self._framework.engine
        if network := checkpoint.get(NETWORK):
            engine.clock, engine.seed = network["clock"], network["seed"]
            if not framework.is_prepared:
                # A scan of the gate's durations makes replicas that the options do not show.
                replicas = len(next(iter(checkpoint["state_dict"].values())))
                engine.ensemble = Ensemble.of(replicas, engine.ensemble.scanned)
                self.step_ms = network["step_ms"]
                framework.expect(network)
                framework.hook("prepare")(network["channels"])
            framework.check_wiring(network)
            framework.set_rates = dict(network.get("rates", {}))
            for name, values in framework.set_rates.items():
                framework.set_rate(name, values)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        self._framework.settle()
        super()._load_from_state_dict(state_dict, prefix, *args)
        # PyTorch loads the state's buffers, but takes the dot in their names for a missing module.
        *_, unexpected, _ = args
        for key in (prefix + name for name in self._buffers if "." in name):
            if state_dict.pop(key, None) is not None and key in unexpected:
                unexpected.remove(key)

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:  # type: ignore[override]
        """It also opens the checkpoints of `fit`."""
        load: Any = vars(LightningModule)["load_from_checkpoint"].__get__(None, cls)
        return cast(Self, load(in_lightnings_terms(checkpoint_path, cls), *args, **kwargs))


class FamilyLearner(Learner):
    """A learner whose members override the hooks of `Framework` that have the same names.

    The shipped families derive from it. A rule that derives from `Learner` has those names free.
    """

    engine: Engine
    blueprint: Blueprint
    channels: int
    weights: dict[str, Tensor]
    rates: dict[str, float | Sequence[float]]
    gaps: bool
    count_units: Tensor | None
    fixed_on_resume: frozenset[str]
