"""The toy model of gradient variance in Appendix C of Bredenberg et al. (2021).

Each of T independent steps has p = N(μ_p, σ²) and q = N(μ_q, σ²); `gap` is μ_p - μ_q and `sd` is σ.
The loss is L = T·gap²/2σ², and every estimator of -dL/dμ_q has the mean T·gap/σ².
"""

import numpy as np


def sampled_gradients(
    steps: int, gap: float, sd: float, samples: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Draws of each estimator: S23 for IL, S20 for BP and S27 for NVI*."""
    shape = (samples, steps)
    # With μ_q at zero, an activity r is also its own deviation r - μ_q.
    generated = rng.normal(gap, sd, shape)
    noise = rng.normal(0, sd, shape)
    gate = rng.integers(2, size=(samples, 1))  # One λ per sequence, as S29 takes it.
    activity = np.where(gate, noise, generated)
    trace = np.cumsum(gate * activity, axis=1)
    return {
        "IL": generated.sum(1) / sd**2,
        "BP": (gap + noise).sum(1) / sd**2,
        "NVI*": ((1 - gate) * activity / sd**2 + gap * activity * trace / sd**4).sum(1),
    }


def sampled_variances(
    steps: int, gap: float, sd: float, samples: int, rng: np.random.Generator
) -> dict[str, float]:
    """The sample variance of each estimator."""
    gradients = sampled_gradients(steps, gap, sd, samples, rng)
    return {name: float(draws.var(ddof=1)) for name, draws in gradients.items()}


def printed_variances(steps: int, gap: float, sd: float) -> dict[str, float]:
    """S17 and S18 as printed. S18 is too small: see `derived_variances`."""
    loss = steps * gap**2 / (2 * sd**2)
    nvi = steps / (2 * sd**2) + loss * (3 * steps + 5) / (8 * sd**2)
    return {"IL": steps / sd**2, "BP": steps / sd**2, "NVI*": nvi}


def derived_variances(steps: int, gap: float, sd: float) -> dict[str, float]:
    """The exact variances: S17 holds, and S18's 3T + 5 should be 4T + 12.

    NVI* has the same mean under either gate, so its variance is the average of the two. At λ = 0
    it is IL. At λ = 1 it is gap/σ² times the sum of x_t·x_t' over t' ≤ t, for standard normal x:
    T squares of variance 2 and T(T-1)/2 products of variance 1, all uncorrelated.

    The print errs twice. S29 has 1/2σ⁴ where S27 has 1/σ⁴: that ½ is the chance of λ = 1, taken
    in S28 and then counted again. And S32 counts T(T+1)/2 pairs t' < t, where there are T(T-1)/2.

    Like S29, this takes one λ per sequence. One per step, as S11 suggests, would keep the mean and
    add gap⁴·T(T² - 1)/24σ⁶ to the variance.
    """
    loss = steps * gap**2 / (2 * sd**2)
    nvi = steps / (2 * sd**2) + loss * (steps + 3) / (2 * sd**2)
    return {"IL": steps / sd**2, "BP": steps / sd**2, "NVI*": nvi}
