"""Makes the work on synapses event-driven: only those whose neurons have fired are visited.

A trigger is a value of a synapse's source or target. If a formula provably does nothing while its
triggers are zero, it is computed only where one is not.
"""

from collections.abc import Collection, Iterator, Sequence
from functools import cache

from lit_models.compiler.ir.buffers import DType, Role
from lit_models.compiler.ir.events import Pattern, Ring, deliver, listed
from lit_models.compiler.ir.formulas import Node, View, ancestry, constant, define
from lit_models.compiler.ir.indices import Index
from lit_models.compiler.ir.operations import ELEMENTWISE, STORED
from lit_models.compiler.ir.statements import (
    Active,
    Assign,
    Compute,
    Push,
    Statement,
    Timestep,
    Update,
    as_before,
)
from lit_models.compiler.passes.fold import folded, simplified
from lit_models.compiler.passes.skip_zeros import factors_of


def follow_spikes(timestep: Timestep) -> Timestep:
    for pattern in timestep.patterns:
        # With a lone neuron on one side, visiting all synapses costs no more than the neurons do.
        if min(pattern.count, pattern.sources, pattern.targets) > 1:
            timestep = timestep.rewritten(_Triggers(timestep, pattern).delivered)
            timestep = timestep.with_statements(_Triggers(timestep, pattern).with_update())
    return timestep.with_statements([*timestep.statements, *_sums_of_spikes(timestep)])


class _Triggers:
    def __init__(self, timestep: Timestep, pattern: Pattern) -> None:
        self.timestep, self.pattern = timestep, pattern
        self.target, self.synapse, self.source, self.lag = pattern.axes
        self.spikes = _spikes(timestep)
        self.by_neuron = cache(self._by_neuron)
        sides = {"target": self.target, "source": self.source, "lag": self.lag}
        self._tables = {pattern.table(kind): axis for kind, axis in sides.items()}

    def delivered(self, node: Node, args: list[View]) -> View | None:
        """Rewrite each target's sum over its synapses, if a value of the source can silence it."""
        if (node.op, node.detail, node.axes) != ("scatter", "add", (self.target, self.synapse)):
            return None
        if args[0].number != 0 or self._index(args[2]) != Index.along(self.target):
            return None
        value = self.by_neuron(args[1])
        for trigger in reversed(self._candidates([value])):
            if self.source in trigger.axes and _while_zero(value, [trigger]).number == 0:
                return deliver(self.pattern, value, trigger)
        return None

    def with_update(self) -> Sequence[Statement]:
        """The statements, with one `Update` for all assignments to the synapses if that can be."""
        statements, own = self.timestep.statements, [Index.along(self.synapse)]
        assigns = [
            s for s in statements if isinstance(s, Assign) and s.targets[0] in self.pattern.arrays
        ]
        targets = tuple(target for assign in assigns for target in assign.targets)
        values = tuple(self.by_neuron(x.at(own)) for assign in assigns for x in assign.values)

        def suffice(triggers: Collection[View]) -> bool:
            return [_while_zero(x, triggers) for x in values] == [x.whole.at(own) for x in targets]

        # Rates are rarely zero, and a loop over all synapses has vectors.
        triggers = [x for x in self._candidates(values) if x.node in self.spikes or Ring.of(x.node)]
        if not targets or self._reads_other_synapses(values) or not suffice(triggers):
            return statements
        for candidate in list(triggers):
            if suffice(fewer := [trigger for trigger in triggers if trigger != candidate]):
                triggers = fewer
        triggers.sort(key=lambda trigger: self.source not in trigger.axes)
        update = Update(self.pattern, targets, values, tuple(triggers))
        return [*(statement for statement in statements if statement not in assigns), update]

    def _reads_other_synapses(self, values: Sequence[View]) -> bool:
        """Whether a synapse's new value depends on another's, which may be written by then."""
        waiting, seen = list(values), set()
        while waiting:
            if (x := waiting.pop()) not in seen and x.op not in STORED:
                seen.add(x)
                waiting += x.operands
        own = (Index.along(self.synapse),)
        return any(x.node in self.pattern.arrays and x.indices != own for x in seen)

    def _by_neuron(self, x: View) -> View:
        """Turn `post[target[synapse]]` and the like into views along the neurons' own axes."""
        if self.synapse not in x.axes:
            return x
        if x.op == "gather":
            array, *indices = x.operands
            if None in (places := list(map(self._index, indices))):
                return x
            whole = array.node.args[0] if array.op == "copy" else array.node.whole
            return whole.at(list(filter(None, places)))
        if x.op in ELEMENTWISE and x.op != "copy":
            return define(x.op, x.dtype, list(map(self.by_neuron, x.operands)))
        return x

    def _index(self, x: View) -> Index | None:
        """The axis whose value a table gives for each synapse, if this reads such a table."""
        while x.op == "cast":
            x = x.operands[0]
        if x.node in self._tables and x.indices == (Index.along(self.synapse),):
            return Index.along(self._tables[x.node])
        return None

    def _candidates(self, values: Sequence[View]) -> list[View]:
        """The values of single neurons in these formulas. The likeliest triggers come last."""
        found: dict[View, None] = {}
        waiting = list(values)
        while waiting:
            if (x := waiting.pop()) in found:
                continue
            found[x] = None
            if self._is_of_one_neuron(x) and x.node in self.spikes:
                # Where spikes lie in memory, a list of them may be there already.
                waiting += [factor for factor in factors_of(x) if factor.op == "buffer"]
            elif x.op in ELEMENTWISE and x.op != "copy":
                waiting += x.operands
        return sorted(filter(self._is_of_one_neuron, found), key=self._merit)

    def _is_of_one_neuron(self, x: View) -> bool:
        return x.axes in ({self.target}, {self.source}, {self.source, self.lag})

    def _merit(self, x: View) -> tuple[bool, ...]:
        is_listed = Ring.listing(x, self.source) is not None
        return x.node in self.spikes, is_listed, self.source in x.axes, x.op == "buffer"


def _while_zero(formula: View, triggers: Collection[View]) -> View:
    """What is left of a formula where the triggers are zero."""

    @cache
    def left(x: View) -> View:
        if x in triggers:
            return constant(0, x.dtype)
        if x.op not in ELEMENTWISE or (operands := list(map(left, x.operands))) == x.operands:
            return x
        if x.op == "fma":
            return simplified("add", simplified("mul", *operands[:2]), operands[2])
        return folded(x.node, operands) or x

    return left(formula)


def _spikes(timestep: Timestep) -> set[Node]:
    """The nodes that look like spikes: tests, their products, and the state that stores those."""
    new: dict[Node, Node] = {}
    for statement in timestep.statements:
        if isinstance(statement, Assign) and statement.targets[0].detail.role is Role.STATE:
            new[statement.targets[0]] = statement.values[0].node
        elif isinstance(statement, Push):
            new[statement.ring.values] = statement.value.node
    spikes: set[Node] = set()
    nodes, known = ancestry(timestep.roots), -1

    def is_spike(x: Node) -> bool:
        args = [argument.node in spikes for argument in x.args]
        match x.op:
            case "buffer":  # A stream may bring spikes.
                return (
                    x.detail.role in (Role.STIMULUS, Role.TARGET) or new.get(as_before(x)) in spikes
                )
            case "mul":
                return any(args)
            case "add" | "assemble":
                return all(args)
            case "cast" | "copy" | "gather":
                return args[0]
            case "where":
                return x.args[2].number == 0
        return x.dtype is DType.BOOL

    while known != len(spikes):
        known = len(spikes)
        spikes.update(filter(is_spike, nodes))
    return spikes


def _sums_of_spikes(timestep: Timestep) -> Iterator[Compute]:
    """A population's spikes are listed for its history, so their sum needs no pass of its own."""
    spikes = _spikes(timestep) if timestep.patterns else set()
    lists = {
        s.places for s in timestep.statements if isinstance(s, Push) and s.value.node in spikes
    }
    for node in ancestry(timestep.roots) if lists else ():
        if node.op == "sum" and not node.shape and len(node.inner) == 1:
            (axis,) = node.axes
            for places in [x for term in node.args if (x := listed(term, axis)) in lists][:1]:
                yield Compute(node, Active(axis, places))
