"""The circuit and the trials that every contender starts from."""

from typing import Any, NamedTuple

import numpy as np


class Weights(NamedTuple):
    """Float32 arrays of any of the three libraries."""

    recurrent: Any  # [post, pre]
    input: Any  # [neurons], since the evidence is one channel
    readout: Any  # [neurons]


class Problem(NamedTuple):
    start: Weights
    exists: Weights  # 1 where there is a synapse
    rate: float
    noise: float  # σ
    evidence: np.ndarray  # [trials, timesteps]
    target: np.ndarray  # [trials, timesteps]
    draws: np.ndarray | None = None  # [trials, timesteps, neurons], to replace the random ones

    @property
    def neurons(self) -> int:
        return len(self.start.readout)

    def first(self, trials: int) -> "Problem":
        return self._replace(evidence=self.evidence[:trials], target=self.target[:trials])
