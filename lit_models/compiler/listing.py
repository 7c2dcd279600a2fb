"""A schedule as formulas that a person can read."""

from lit_models.compiler.graph import Index, Node, View, axes_of
from lit_models.compiler.schedule import Schedule

_LETTERS = "ijklmnpqrs"


def listing(plan: Schedule) -> str:
    names: dict[Node, str] = {}

    def formula(view: View) -> str:
        node = view.node
        if node.op == "constant":
            return f"{node.detail:g}"
        if node.op in ("input", "table", "position") or node in names:
            name = names.get(node, node.detail if node.op == "input" else node.op)
            return f"{name}[{', '.join(map(_index, view.index))}]" if view.index else name
        return f"{node.op}({', '.join(map(formula, view.operands))})"

    def ranges(node: Node) -> str:
        bounds = [
            f"{_LETTERS[axis.number]} < {axis.size}" for axis in axes_of(node.shape + node.inner)
        ]
        return f"   for {', '.join(bounds)}" if bounds else ""

    lines = []
    for node in plan.temporaries:
        value = f"{node.op}({', '.join(map(formula, node.args))})"
        names[node] = f"t{len(names)}"
        skips = f", only {names[plan.active[node].places]}" if node in plan.active else ""
        lines.append(f"{formula(node.whole)} = {value}{ranges(node)}{skips}")
    for update in plan.updates:
        skips = f", only {names[update.active.places]}" if update.active else ""
        for target, new in update.values.items():
            lines.append(f"{formula(target.whole)} <- {formula(new)}{ranges(target)}{skips}")
    return "\n".join(lines)


def _index(index: Index) -> str:
    terms = [f"{factor if factor != 1 else ''}{_LETTERS[a.number]}" for a, factor in index.terms]
    return " + ".join(terms + [str(index.offset)] * bool(index.offset or not terms))
