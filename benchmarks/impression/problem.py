"""The network and the stimulus that every contender starts from."""

from dataclasses import dataclass

import numpy as np

from lit_models.impression import Impression


@dataclass(frozen=True)
class Problem:
    """Float32 weights, settings and data. Layer 0 is the stimulus layer."""

    basal: list[np.ndarray]  # basal[l] is [size l+1, size l] and carries layer l up
    apical: list[np.ndarray]  # apical[l] is [size l, size l+1] and carries layer l+1 down
    basal_bias: dict[int, np.ndarray]  # keyed by the middle layer that owns the bias
    apical_bias: dict[int, np.ndarray]
    leak: np.ndarray  # [top size], the top layer's diagonal transition
    rate: float
    noise: float  # σ
    top_noise: float  # σ_top, for the top layer on generative steps
    stimulus: np.ndarray  # [timesteps, size 0], with timesteps a multiple of 4

    @property
    def sizes(self) -> list[int]:
        """Units per layer, bottom up."""
        return [len(weights) for weights in self.apical] + [len(self.leak)]


def problem_of(learner: Impression, stimulus: np.ndarray) -> Problem:
    """A copy of the first replica as it stands."""
    weights = {name: weight[0].numpy().copy() for name, weight in learner.weights.items()}
    middle = range(1, learner.top)
    return Problem(
        basal=[weights[f"basal_weight{layer + 1}"] for layer in range(learner.top)],
        apical=[weights[f"apical_weight{layer}"] for layer in range(learner.top)],
        basal_bias={layer: weights[f"basal_bias{layer}"] for layer in middle},
        apical_bias={layer: weights[f"apical_bias{layer}"] for layer in middle},
        leak=weights["leak"],
        rate=float(learner.rate),
        noise=learner.options.noise,
        top_noise=learner.options.top_noise,
        stimulus=stimulus,
    )
