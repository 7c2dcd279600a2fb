"""The rate function φ."""

from typing import NamedTuple

from torch import Tensor
from torch.nn import functional


class Transfer(NamedTuple):
    logistic: bool
    gain: float
    threshold: float

    def of(self, potential: Tensor) -> Tensor:
        shifted = potential - self.threshold
        return self.gain * (shifted.sigmoid() if self.logistic else functional.softplus(shifted))
