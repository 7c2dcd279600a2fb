"""A population's dynamics along its first principal component (section 6.2.5)."""

from dataclasses import dataclass

import numpy as np

_EPSILON = 0.005


@dataclass
class Reduction:
    explained: np.ndarray
    """The share of the variance in each principal component, the largest first."""
    axis: np.ndarray
    spread: float
    """The standard deviation along that axis."""
    block: np.ndarray

    @classmethod
    def of(cls, rates: np.ndarray, block: np.ndarray) -> "Reduction":
        """From [timesteps, neurons] activity. Neurons that never fire lose their weights."""
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(rates.T)))
        fires = rates.any(0)
        masked = block.astype(float) * np.outer(fires, fires)
        return cls(variances[::-1] / variances.sum(), axes[:, -1], variances[-1] ** 0.5, masked)

    def flow(self, positions: np.ndarray) -> np.ndarray:
        """The phase portrait: a timestep's change without input or noise (Eq. 6.15)."""
        return np.tanh(np.outer(positions, self.block @ self.axis)) @ self.axis - positions

    @property
    def criterion(self) -> float:
        """α as printed, without the 1/3 of tanh's cubic term. Above 0 there are two attractors."""
        driven = self.block @ self.axis
        return float((self.axis @ driven - 1) / (_EPSILON + self.axis @ driven**3))

    @property
    def top_eigenvalue(self) -> float:
        """The largest real part."""
        return float(np.linalg.eigvals(self.block).real.max())
