"""The published rule as a plain PyTorch loop."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from benchmarks.impression.problem import Problem

WARM_UP_TIMESTEPS = 100


def prepare(problem: Problem, noise: np.ndarray | None = None) -> Callable[[], Problem]:
    """Warm up, and return a function that trains from the problem's starting weights.

    `noise` is standard normal, [timesteps, sum of sizes], and replaces the random draws.
    """
    _train(replace(problem, stimulus=problem.stimulus[:WARM_UP_TIMESTEPS]), noise)
    return lambda: _train(problem, noise)


def _drive(weights: Tensor, bias: Tensor | None, source: Tensor) -> Tensor:
    return torch.mv(weights, source) if bias is None else torch.addmv(bias, weights, source)


def _learn(
    weights: Tensor, bias: Tensor | None, source: Tensor, target: Tensor, rate: float, linear: bool
) -> None:
    """Move one compartment's prediction toward the target, in place."""
    if linear:
        error = target - _drive(weights, bias, source)
    else:
        mean = _drive(weights, bias, source).tanh_()
        error = target - mean
        error.addcmul_(error, mean * mean, value=-1)  # times tanh's slope, 1 - mean²
    weights.addr_(error, source, alpha=rate)
    if bias is not None:
        bias.add_(error, alpha=rate)


@torch.inference_mode()
def _train(problem: Problem, noise: np.ndarray | None) -> Problem:
    basal = [torch.tensor(weights) for weights in problem.basal]
    apical = [torch.tensor(weights) for weights in problem.apical]
    basal_bias = {layer: torch.tensor(bias) for layer, bias in problem.basal_bias.items()}
    apical_bias = {layer: torch.tensor(bias) for layer, bias in problem.apical_bias.items()}
    leak = torch.tensor(problem.leak)
    given_noise = None if noise is None else torch.as_tensor(noise, dtype=torch.float32)
    sizes, rate, top = problem.sizes, problem.rate, len(basal)
    activity = [torch.zeros(size) for size in sizes]

    for timestep, stimulus in enumerate(torch.from_numpy(problem.stimulus)):
        draw = torch.randn(sum(sizes)) if given_noise is None else given_noise[timestep]
        draws = draw.split_with_sizes(sizes)
        previous_top = activity[top]
        if timestep % 4 < 2:
            activity[0] = stimulus.add(draws[0], alpha=problem.noise)
            for layer in range(top):
                below = activity[layer]
                mean = _drive(basal[layer], basal_bias.get(layer + 1), below).tanh_()
                above = activity[layer + 1] = mean.add_(draws[layer + 1], alpha=problem.noise)
                _learn(apical[layer], apical_bias.get(layer), above, below, rate, linear=layer == 0)
            # The leak rests on the first inference step after a generative one.
            if timestep % 4 == 1:
                error = activity[top].addcmul(leak, previous_top, value=-1)
                leak.addcmul_(error, previous_top, value=rate)
        else:
            activity[top] = (leak * previous_top).add_(draws[top], alpha=problem.top_noise)
            for layer in reversed(range(top)):
                above = activity[layer + 1]
                mean = _drive(apical[layer], apical_bias.get(layer), above)
                if layer > 0:
                    mean.tanh_()
                below = activity[layer] = mean.add_(draws[layer], alpha=problem.noise)
                _learn(basal[layer], basal_bias.get(layer + 1), below, above, rate, linear=False)

    return replace(
        problem,
        basal=[weights.numpy() for weights in basal],
        apical=[weights.numpy() for weights in apical],
        basal_bias={layer: bias.numpy() for layer, bias in basal_bias.items()},
        apical_bias={layer: bias.numpy() for layer, bias in apical_bias.items()},
        leak=leak.numpy(),
    )
