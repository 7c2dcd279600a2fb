"""What each synapse's change depends on, found by disturbing one unit at a time."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from lightning_app.inference.model import Model
from lightning_app.studies.audit.replay import Replay, Source
from lightning_app.studies.audit.subject import following
from lightning_app.studies.claims import Verdict
from lit_models.learner import Learner
from lit_models.synapses.group import Synapses

_WINDOWS = 40, 160, 640  # The shortest in which as many weights change as in the longest is used.
_PROBES = 4
_OWN, _PAIRED, _GLOBAL, _ELSE = "its own neurons", "one-to-one", "global", "NOT LOCAL"
_NAMES = {
    "drive": 'the input through "{}"',
    "weight": 'the weights "{}"',
    "noise": 'the noise of "{}"',
    "target": 'the target "{}"',
}
Unit = tuple[str, int]


@torch.no_grad()
def locality(runs: Sequence[Model]) -> Verdict:
    """Each run has one replica, at another stage of training."""
    found: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for run in runs:
        replay = _replay(run)
        for name in _changing(replay):
            found[name].setdefault(_OWN, set())
        for name, how, what in _dependencies(replay):
            found[name][how].add(what)
    measured = {}
    for name in runs[0].engine.weights:
        if name in found:
            others = [how for how in (_PAIRED, _GLOBAL, _ELSE) if how in found[name]]
            lists = (f"{how}: {', '.join(sorted(found[name][how]))}" for how in others)
            measured[name] = "; ".join([_OWN, *lists])
    if not measured:
        return Verdict(None, {}, "No weight changed in the timesteps that were examined.")
    return Verdict(not any(_ELSE in kinds for kinds in found.values()), measured)


def _replay(run: Model) -> Replay:
    replays = [Replay(run.learner, following(run, steps)) for steps in _WINDOWS]
    return next(r for r in replays if len(_changing(r)) >= len(_changing(replays[-1])))


def _changing(replay: Replay) -> list[str]:
    return [name for name, change in replay.undisturbed.items() if change.any()]


def _dependencies(replay: Replay) -> Iterator[tuple[str, str, str]]:
    """A weight's name, a kind of dependence, and on what."""
    if unsteady := _moved(replay):  # Then every disturbance would seem to spread.
        yield from ((name, _ELSE, "undeclared state or noise") for name in unsteady)
        return
    residues = replay.learner._framework.blueprint.residues.values()
    for source in [source for source in replay.sources if source.units]:
        if source.kind == "weight" and source.name in residues:
            continue
        what = _NAMES.get(source.kind, "{}").format(source.name)
        for unit in torch.linspace(0, source.units - 1, _PROBES).long().unique().tolist():
            for name, moved in _moved(replay, source, unit).items():
                how = _classify(replay.learner, source, unit, name, moved)
                yield name, how, source.name if how == _GLOBAL else what


def _moved(replay: Replay, source: Source | None = None, unit: int = 0) -> dict[str, Tensor]:
    """Which synapses change otherwise than in the first replay, in the weights that have any."""
    found = {}
    for name, change in replay.changes(source, unit).items():
        before = replay.undisturbed.get(name, torch.zeros(()))
        if (moved := ~torch.isclose(change, before.double(), 0, 0, equal_nan=True)).any():
            found[name] = moved[0]
    return found


def _classify(learner: Learner, source: Source, unit: int, name: str, moved: Tensor) -> str:
    """`moved` marks the synapses of a weight whose change was disturbed."""
    one_for_all = source.kind == "weight" and not any(
        learner._framework.blueprint.sides[source.name]
    )
    if source.kind == "broadcast" or (source.kind == "gate" and source.units == 1):
        return _GLOBAL
    if one_for_all and learner._framework.weights[source.name].numel() == 1:
        return _OWN if source.name == name else _GLOBAL
    if group := _synapses(learner, name):
        own, paired = _near_on_synapses(learner, source, unit, group)
    else:
        own, paired = _near_in_matrix(learner, source, unit, name, moved)
    if not (moved & ~own).any():
        return _OWN
    return _ELSE if (moved & ~own & ~paired).any() else _PAIRED


def _near_on_synapses(
    learner: Learner, source: Source, unit: int, group: Synapses
) -> tuple[Tensor, Tensor]:
    """Which synapses belong to the disturbed neuron, and which to a one-to-one partner of it."""
    own, paired = np.zeros((2, len(group)), bool)
    disturbed = _unit_of(learner, source, unit)
    for ends, side in (group.post, group.post_populations), (group.pre, group.pre_populations):
        if disturbed in (neurons := _neurons(learner, tuple(side))):
            own |= ends == neurons.index(disturbed)
        elif len(neurons) == source.units:
            paired |= ends == unit
    if source.units == len(group) and source.kind in ("weight", "noise"):
        own[unit] = True
    return torch.from_numpy(own), torch.from_numpy(paired)


def _near_in_matrix(
    learner: Learner, source: Source, unit: int, name: str, moved: Tensor
) -> tuple[Tensor, Tensor]:
    """The same for a dense weight."""
    own, paired = torch.zeros_like(moved), torch.zeros_like(moved)
    disturbed = _unit_of(learner, source, unit)
    for axis, size in enumerate(moved.shape):
        if disturbed in (units := _units(learner, name, axis)):
            own.select(axis, units.index(disturbed)).fill_(True)
        elif size == source.units and (size > 1 or axis == 0):
            paired.select(axis, unit).fill_(True)
        elif source.kind == "stimulus":  # One of several populations along the axis may hold it.
            for place, (population, number) in enumerate(units):
                if (
                    number == unit
                    and learner._framework.blueprint.populations.get(population) == source.units
                ):
                    paired.select(axis, place).fill_(True)
    return own, paired


def _synapses(learner: Learner, name: str) -> Synapses | None:
    group = learner._framework.blueprint.synapses.get(name)
    return group if group is not None and len(group) else None


def _unit_of(learner: Learner, source: Source, unit: int) -> Unit:
    if source.kind in ("drive", "weight"):
        if group := _synapses(learner, source.name):  # A neuron owns its incoming weights.
            target = unit if source.kind == "drive" else group.post[unit]
            return _neurons(learner, tuple(group.post_populations))[target]
        return _units(learner, source.name, 0)[unit]
    if source.kind == "gate":  # Then each neuron has its own.
        return _neurons(learner, tuple(learner._framework.blueprint.populations))[unit]
    return source.name, unit


def _units(learner: Learner, name: str, axis: int) -> list[Unit]:
    """Along an axis of a weight. Without populations, they are its outputs or the stimulus."""
    shape, (post, pre) = (
        learner._framework.weights[name].shape[1:],
        learner._framework.blueprint.sides[name],
    )
    if populations := post if axis == 0 else pre if axis == len(shape) - 1 else ():
        return _neurons(learner, populations)
    if axis and shape[axis] != learner._framework.channels:
        return []
    return [("stimulus" if axis else name, number) for number in range(shape[axis])]


def _neurons(learner: Learner, populations: tuple[str, ...]) -> list[Unit]:
    return [
        (p, number)
        for p in populations
        for number in range(learner._framework.blueprint.populations[p])
    ]
