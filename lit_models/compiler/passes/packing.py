"""Chooses how a network's arrays lie in memory, from one of its timesteps."""

from lit_models.compiler.ir.formulas import ancestry
from lit_models.compiler.ir.layout import Packing
from lit_models.compiler.ir.statements import Timestep
from lit_models.compiler.passes.fold import fold
from lit_models.compiler.passes.skip_zeros import Sparsity


def packing_for(traced: Timestep) -> Packing:
    timestep = fold(traced)
    rings = {
        (node.shape, axis)
        for node in ancestry(timestep.roots)
        if node.op == "scatter" and len(node.shape) > 1
        for axis, index in enumerate(node.args[2:])
        if not index.axes and index.number is None
    }
    return timestep.packing._replace(spiking=Sparsity(timestep).spiking(), rings=frozenset(rings))
