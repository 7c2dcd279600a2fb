"""A schedule as formulas that a person can read."""

from lit_models.compiler.graph import Index, Node, View, axes_of
from lit_models.compiler.schedule import Schedule
from lit_models.compiler.updates import Update

_LETTERS = "ijklmnpqrs"


def listing(plan: Schedule) -> str:
    names: dict[Node, str] = {}

    def formula(view: View) -> str:
        node = view.node
        if node.op == "constant":
            return f"{node.detail:g}"
        if node.op in ("input", "table", "position") or node in names:
            name = names.get(node, node.detail if node.op == "input" else node.op)
            return f"{name}[{', '.join(map(_index, view.indices))}]" if view.indices else name
        return f"{node.op}({', '.join(map(formula, view.operands))})"

    def ranges(node: Node) -> str:
        bounds = [
            f"{_LETTERS[axis.number]} < {axis.size}" for axis in axes_of(node.shape + node.inner)
        ]
        return f"   for {', '.join(bounds)}" if bounds else ""

    lines = []
    for loop in *plan.steady, *plan.loops:
        active = plan.active.get(loop)
        remark = f", only at {names[active.places]}" if active else ""
        if isinstance(loop, Update):
            for target, new in loop.values.items():
                lines.append(f"{formula(target.whole)} <- {formula(new)}{ranges(target)}{remark}")
        else:
            value = f"{loop.op}({', '.join(map(formula, loop.args))})"
            names[loop], remark = f"t{len(names)}", remark + ", once" * (loop in plan.steady)
            lines.append(f"{formula(loop.whole)} = {value}{ranges(loop)}{remark}")
    return "\n".join(lines)


def _index(index: Index) -> str:
    terms = [f"{factor if factor != 1 else ''}{_LETTERS[a.number]}" for a, factor in index.terms]
    return " + ".join(terms + [str(index.offset)] * bool(index.offset or not terms))
