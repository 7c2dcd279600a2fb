"""All that the framework keeps for a learner, apart from the names that the rule chooses."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Trainer
from torch import Tensor

from datamodules.chunk import Chunk
from datamodules.environment import Action, Environment, World, declarations
from datamodules.errors import InputError, check_range
from datamodules.stream import Stream
from lit_models.blueprint import Blueprint
from lit_models.engine.closed_loop import ClosedLoop
from lit_models.engine.ensemble import value_for
from lit_models.engine.hosting import run_hosted
from lit_models.engine.kernel_backend import Job
from lit_models.engine.network import Rule
from lit_models.engine.rule_checks import check_definition
from lit_models.engine.runner import BackendName, Engine
from lit_models.observer import Observer
from lit_models.shortcuts import Shortcut


class Framework:
    """A learner's `_framework`: its engine, its observer, and the hooks' defaults.

    Add new state and new hooks here and not to `Learner`, where a rule may already use the name.
    """

    def __init__(
        self, rule: Rule, replicas: int, backend: BackendName, own_streams: bool, is_family: bool
    ) -> None:
        self.rule, self.own_streams, self.is_family = rule, own_streams, is_family
        self.engine = Engine(rule, self, replicas, backend)
        self.engine.run_hosted = run_hosted
        self.is_prepared = False
        self.rates: dict[str, float | Sequence[float]] = {}
        """The value, or the list of values, that each rate was given."""
        self.gaps = False
        """Whether NaN in the stimulus stands for a missing value."""
        self.count_units: Tensor | None = None
        """If the data are counts: [2, channels], the offset and scale that they were given."""
        self.wiring_seed: int | None = None
        """The seed of the synapses, where weights come from a run that had another seed."""
        self.environment: Environment | None = None
        self.stored_world: World | None = None
        """What the environment declared when a checkpoint was made."""
        self.set_rates: dict[str, list[float]] = {}
        """Each replica's value of the rates that have been changed by hand."""
        self.end_stepping: Callable[[], None] | None = None
        """While steps work on a copy of the weights, this stores it and closes them."""

    @property
    def weights(self) -> dict[str, Tensor]:
        return self.rule._parameters

    def settle(self) -> None:
        """Bring the learner's tensors up to date, before anyone uses them."""
        if self.end_stepping:
            self.end_stepping()

    def hook(self, name: str) -> Any:
        """The rule's version of a hook if it overrides the hook, or else the default below."""
        return getattr(self.rule if self.overrides(name) else self, name)

    def overrides(self, name: str) -> bool:
        """Whether the rule means the hook by this name, and not something of its own."""
        return self.is_family or _extends_hook(type(self.rule), name)

    # The hooks. Read them through `hook`.

    neuron_gates = True
    """Whether its neurons may have gates of their own."""
    learns_by_trial = False
    """Whether it reads `Moment.trial_step` or `trial_ends`."""
    takes_gaps = False
    """Whether, while `gaps` is set, it takes NaN in the stimulus for a missing value."""
    fixed_on_resume = frozenset({"replicas"})
    """The options that only shape or start the network, so that a checkpoint settles them."""

    def prepare(self, channels: int) -> None:
        """Create the network."""
        seed = self.engine.seed if self.wiring_seed is None else self.wiring_seed
        self.blueprint, self.channels = Blueprint(wiring_seed=seed), channels
        self.is_prepared = True
        if world := self.stored_world or (self.environment and declarations(self.environment)):
            self.engine.loop = ClosedLoop(world, self.environment)
            self.blueprint.action = world.action
        self.rule.build(self.blueprint, channels)
        self.observer: Observer = self.hook("make_observer")()
        self.engine.allocate()
        self.hook("finish_weights")()

    def finish_weights(self) -> None:
        """Set the starting weights that depend on others."""

    def make_observer(self) -> Observer:
        """Make what measures and draws the network."""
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

    # What a checkpoint holds about the network, besides its tensors.

    def described(self) -> dict[str, Any]:
        about: dict[str, Any] = {
            "clock": self.engine.clock,
            "seed": self.engine.seed,
            "channels": self.channels,
            "step_ms": self.rule.step_ms,
            "count_units": self.count_units,
        }
        if digests := {name: group.digest for name, group in self.blueprint.synapses.items()}:
            about |= {"wiring_seed": self.blueprint.wiring_seed, "wiring": digests}
        if loop := self.engine.loop:
            about["world"] = vars(loop.world) | {"action": tuple(loop.action)}
        return about | ({"rates": dict(self.set_rates)} if self.set_rates else {})

    def expect(self, stored: Mapping[str, Any]) -> None:
        """Before `prepare`, take from a checkpoint's description what shapes the network."""
        self.count_units, self.wiring_seed = stored.get("count_units"), stored.get("wiring_seed")
        if world := stored.get("world"):
            self.stored_world = World(**world | {"action": Action(*world["action"])})

    def set_rate(self, name: str, value: Any) -> None:
        """Give a rate one value, or one for each replica."""
        ensemble, old = self.engine.ensemble, self.rule._buffers[name]
        values = torch.as_tensor(value, dtype=old.dtype).flatten().tolist()
        if not values or (len(values) != len(old) and ensemble.total % len(values)):
            raise InputError(f"{name} is given {len(values)} values.\nGive one, or one a replica.")
        if len(values) != len(old):
            values = [value_for(replica, values) for replica in ensemble.local]
        check_range(f"model.{name}", values, least=0, most=1e30)
        # A new tensor, so that the old one can be kept and put back.
        self.rule._buffers[name] = old.new_tensor(values).view(-1, 1)

    def note_set_rates(self) -> None:
        """Have checkpoints keep the rates that differ from the options."""
        self.set_rates = {}
        for name, rates in self.engine.rates.items():
            given = [value_for(k, self.rates[name]) for k in self.engine.ensemble.local]
            if not torch.equal(rates.flatten(), rates.new_tensor(given)):
                self.set_rates[name] = rates.flatten().tolist()

    def check_wiring(self, stored: Mapping[str, Any]) -> None:
        """Refuse weights that were learned on other connections."""
        for name, digest in stored.get("wiring", {}).items():
            if (group := self.blueprint.synapses.get(name)) is not None and group.digest != digest:
                raise InputError(
                    f'the synapses "{name}" connect other neurons than in the checkpoint.\n'
                    "Give them the pairs, the options and the seed that they had."
                )

    # Fitting the network to a stream.

    def prepare_for(self, stream: Stream) -> None:
        """Create the network for a stream that is open."""
        units = stream._framework.count_units()
        self.count_units = None if units is None else torch.tensor(np.array(units))
        self.hook("prepare")(len(stream.channels))

    def expect_gaps(self, stream: Stream) -> None:
        """Note whether the stream has gaps or is a world. Refuse gaps that the rule cannot take."""
        if stream._framework.has_gaps and not self.hook("takes_gaps"):
            raise InputError(
                f"--data.missing is mask, and {type(self.rule).__name__} has no prediction to "
                "stand in for a gap.\nPass --data.missing interpolate."
            )
        self.gaps = stream._framework.has_gaps
        self.environment = stream if isinstance(stream, Environment) else None

    def meet_stream(self, trainer: Trainer) -> None:
        """Open the Trainer's stream, and build the network for it, as far as that is left to do."""
        stream = getattr(trainer, "datamodule", None)
        if not isinstance(stream, Stream):
            raise InputError("a learner takes its data from a Stream.\nPass one as the datamodule.")
        if trainer.precision != "32-true":
            raise InputError(
                "the Trainer has a precision.\nLeave it out: learners work in float32."
            )
        self.expect_gaps(stream)
        if not self.is_prepared:
            self.engine.seed = int(os.environ.get("PL_GLOBAL_SEED", stream.seed))
            self.rule.step_ms = stream._framework.step_ms or self.rule.step_ms
            stream._framework.open_for(self.engine.seed)
            self.prepare_for(stream)
            check_definition(self.engine, stream.read("train", 0, 1))
        stream._framework.open_for(self.engine.seed)
        if self.engine.loop and self.environment:
            self.engine.loop.meet(self.environment)
        stream.chunk_steps = min(stream.chunk_steps, self.engine.most_chunk_steps)


def _extends_hook(rule: type, name: str) -> bool:
    """Whether the first method that a rule's classes give this name can only mean the hook.

    That is so if it calls the hook through `super()`. `finish_weights` has nothing to call, and
    counts whenever it takes no argument.
    """
    members = (vars(cls)[name] for cls in reversed(rule.__mro__) if name in vars(cls))
    method = next((member for member in members if not isinstance(member, Shortcut)), None)
    if not inspect.isfunction(method):
        return False
    code = inspect.unwrap(method).__code__
    return {"super", name} <= {*code.co_names} or (name, code.co_argcount) == ("finish_weights", 1)
