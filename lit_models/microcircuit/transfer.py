"""The rate function φ."""

from typing import NamedTuple

from torch import Tensor
from torch.nn import functional

from datamodules.primitives.functions import sigmoid, softplus
from datamodules.primitives.jit import inlined
from datamodules.primitives.simd import Floats


class Transfer(NamedTuple):
    logistic: bool
    gain: float
    threshold: float

    def of(self, potential: Tensor) -> Tensor:
        shifted = potential - self.threshold
        return self.gain * (shifted.sigmoid() if self.logistic else functional.softplus(shifted))


@inlined
def rate_of(transfer: Transfer, potential: Floats) -> Floats:
    shifted = potential - transfer.threshold
    return (sigmoid(shifted) if transfer.logistic else softplus(shifted)) * transfer.gain
