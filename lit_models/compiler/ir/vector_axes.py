"""Chooses the axis along which each array's vectors run."""

from lit_models.compiler.ir.formulas import Node, ancestry
from lit_models.compiler.ir.layout import Packing
from lit_models.compiler.ir.operations import REDUCTIONS, STORED
from lit_models.compiler.ir.statements import Timestep

_OWN_LAYOUT = STORED - {*REDUCTIONS, "copy"}


def vector_axes(timestep: Timestep) -> dict[Node, int]:
    """The number of that axis for each node. For a reduction it may be an inner one."""
    along: dict[Node, int] = {}
    for node in ancestry(timestep.roots):
        along[node] = _vector_axis(node, along, timestep.packing)
    return along


def _vector_axis(node: Node, along: dict[Node, int], packing: Packing) -> int:
    """The axis along which its largest argument lies in memory."""
    if node.op in _OWN_LAYOUT:
        return packing.along(node.shape)
    for argument in sorted(node.args, key=lambda view: -len(view.axes)):
        if len(argument.node.shape) > 1 and len(argument.axes) > 1:
            reduced = argument.op in REDUCTIONS
            lane = packing.along(argument.node.shape) if reduced else along[argument.node]
            for axis, factor in argument.indices[lane].terms:
                if factor == 1:
                    return axis.number
    return packing.along(node.shape + node.inner)
