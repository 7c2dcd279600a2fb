"""A timestep as text that a person can read, before or after lowering."""

from collections.abc import Iterable, Iterator

from lit_models.compiler.ir import statements as ir
from lit_models.compiler.ir.formulas import Node, View
from lit_models.compiler.ir.indices import LANE, Axis, Index
from lit_models.compiler.ir.operations import STORED

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lt": "<", "le": "<=", "eq": "=="}
_LONGEST_FORMULA = 2_000  # Characters. Parts that are used twice are printed twice.


def printed(timestep: ir.Timestep) -> str:
    return "\n".join(_Printer().block(timestep.statements))


class _Printer:
    def __init__(self) -> None:
        self._names: dict[Node, str] = {}

    def block(self, statements: Iterable[ir.Statement], depth: int = 0) -> Iterator[str]:
        for statement in statements:
            yield from ("    " * depth + line for line in self._lines(statement))
            if isinstance(statement, ir.Once | ir.Nest | ir.Loop | ir.If):
                yield from self.block(statement.body, depth + 1)
            if isinstance(statement, ir.If) and statement.otherwise:
                yield "    " * depth + "else:"
                yield from self.block(statement.otherwise, depth + 1)

    def _lines(self, statement: ir.Statement) -> list[str]:
        text = self._formula
        match statement:
            case ir.Assign(targets, values, only=only):
                ranges = _ranges(statement.axes) + self._only(only)
                pairs = zip(targets, values, strict=True)
                return [f"{text(target.whole)} <- {text(value)}{ranges}" for target, value in pairs]
            case ir.Compute(node, only, overwrites, applies):
                value = self._operation(node.whole, node.args)
                remarks = _ranges(node.axes) + self._only(only)
                remarks += f", in place of {self._name(overwrites)}" if overwrites else ""
                remarks += f", applying what waits for {applies.weight.detail}" if applies else ""
                self._names[node] = f"t{len(self._names)}"
                return [f"{text(node.whole)}: {node.dtype.value} = {value}{remarks}"]
            case ir.Update(pattern, targets, values, triggers):
                own, where = [Index.along(pattern.axes[1])], " or ".join(map(text, triggers))
                writes = zip((target.whole.at(own) for target in targets), values, strict=True)
                return [f"{text(to)} <- {text(x)}   only where {where}" for to, x in writes]
            case ir.Push(ring, value):
                return [f"push {text(value)} onto {ring.values.detail}"]
            case ir.Record(log, value):
                return [f"record {text(value)} in {log.values.detail}"]
            case ir.Prefetch(first, count):
                return [f"prefetch {count} from {text(first)}"]
            case ir.Barrier():
                return ["wait for the other threads"]
            case ir.Assert(fails, message):
                return [f"fail if {text(fails)}: {message}"]
            case ir.Apply(pending):
                return [f"apply what waits for {pending.weight.detail}"]
            case ir.Once():
                return ["once:"]
            case ir.Nest(title):
                return [f"# {title}"]
            case ir.Loop(axis, count, _, start):
                return [
                    f"for {f'{text(start)} <= ' if start else ''}{_axis(axis)} < {text(count)}:"
                ]
            case ir.If(test):
                return [f"if {text(test)}:"]
            case ir.Let(axis, value):
                return [f"{_axis(axis)} = {text(value)}"]
            case ir.Set(variable, value, lanes):
                return [f"{text(variable.whole)} = {text(value)}{_lanes(lanes)}"]
            case ir.Combine(variable, op, parts):
                return [f"{text(variable.whole)} = {op} over lanes({', '.join(map(text, parts))})"]
            case ir.Store(elements, values, lanes):
                stores = zip(elements, values, strict=True)
                return [f"{text(to)} <- {text(value)}{_lanes(lanes)}" for to, value in stores]
            case ir.Append(places, _, test, first, lanes):
                place = _index(first.in_lanes())
                return [f"append {place} to {places.detail} if {text(test)}{_lanes(lanes)}"]
        return ["return"]

    def _only(self, only: ir.Active | None) -> str:
        return f", only at {self._name(only.places)}" if only else ""

    def _name(self, node: Node) -> str:
        if node.op == "variable":
            return f"v{node.detail.number}"
        return self._names.get(node) or (node.op if node.args else str(node.detail))

    def _formula(self, view: View) -> str:
        if view.op == "constant":
            return repr(view.number) if not view.dtype.is_float else f"{view.number:g}"
        if view.op == "position":
            return _index(view.indices[0])
        if view.node in self._names or not view.node.args:
            indices = f"[{', '.join(map(_index, view.indices))}]" if view.indices else ""
            return self._name(view.node) + indices
        return self._operation(view, view.node.args if view.op in STORED else view.operands)

    def _operation(self, view: View, args: Iterable[View]) -> str:
        parts: list[str] = []
        for argument in args:
            too_long = sum(map(len, parts)) > _LONGEST_FORMULA
            parts.append("..." if too_long else self._formula(argument))
        if view.op == "gather":
            return f"{self._name(view.node.args[0].node)}[{', '.join(parts[1:])}]"
        if view.op in _SIGNS:
            return f"({parts[0]} {_SIGNS[view.op]} {parts[1]})"
        name = view.dtype.value if view.op == "cast" else view.op
        name += f" with {view.node.detail}" if isinstance(view.node.detail, str) else ""
        return f"{name}({', '.join(parts)})"


def _axis(axis: Axis) -> str:
    return "lane" if axis == LANE else f"i{axis.number}"


def _index(index: Index) -> str:
    terms = [f"{factor}*" * (factor != 1) + _axis(axis) for axis, factor in index.terms]
    return " + ".join(terms + [str(index.offset)] * bool(index.offset or not terms))


def _ranges(axes: Iterable[Axis]) -> str:
    bounds = ", ".join(f"{_axis(axis)} < {axis.size}" for axis in axes)
    return f"   for {bounds}" if bounds else ""


def _lanes(lanes: ir.Lanes) -> str:
    return f"   for lane < {lanes.used}" if lanes.width > 1 else ""
