"""Both rules as a `jax.lax.scan` over timesteps within one over trials, tuned for the CPU."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.compiling import compiled, noise_key, scan
from benchmarks.decision.problem import Problem, Weights

MEAN_DECAY, SQUARE_DECAY, EPSILON = 0.9, 0.999, 1e-8
LANES = 16
Trial = tuple[Array, Array, Array]  # the evidence, the target and the scaled noise
Adam = tuple[Weights, Weights, Weights, Array]  # the weights, two moments and the updates so far


def backpropagation(problem: Problem, fused: bool) -> Callable[[], Weights]:
    """The backward pass is written out, since `jax.grad` adds an outer product in every step."""

    def learn(state: Adam, trial: Trial) -> Adam:
        w, (evidence, target, noise) = state[0], trial
        rest, transposed = jnp.zeros_like(w.readout), w.recurrent.T

        def forward(earlier: Array, current: Array) -> tuple[Array, Array]:
            rates = jnp.tanh(earlier @ transposed + current)
            return rates, rates

        def backward(later: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            rates, error = inputs
            delta = (1 - rates * rates) * (error * w.readout + later @ w.recurrent)
            return delta, delta

        noise = jnp.pad(noise, ((0, 0), (0, len(rest) - problem.neurons)))
        _, rates = scan(forward, rest, noise + jnp.outer(evidence, w.input), fused=fused)
        errors = 2 * (rates @ w.readout - target)
        _, deltas = scan(backward, rest, (rates, errors), fused=fused, reverse=True)
        gradients = Weights(deltas[1:].T @ rates[:-1], evidence @ deltas, errors @ rates)
        return _adam(state, jax.tree.map(jnp.multiply, gradients, exists), problem.rate)

    start, exists = _padded(problem.start), _padded(problem.exists)
    zeros = jax.tree.map(jnp.zeros_like, start)
    train = _over_trials(problem, learn, (start, zeros, zeros, jnp.float32(0)))
    return lambda: _trimmed(train()[0], problem)


def _padded(weights: Weights) -> Weights:
    """With silent neurons up to a whole number of vectors, which XLA multiplies faster."""
    return Weights(*(np.pad(array, (0, -len(array) % LANES)) for array in weights))


def _trimmed(weights: Weights, problem: Problem) -> Weights:
    n = problem.neurons
    return Weights(weights.recurrent[:n, :n], weights.input[:n], weights.readout[:n])


def _adam(state: Adam, gradients: Weights, rate: float) -> Adam:
    weights, means, squares, count = *state[:3], state[3] + 1
    means = jax.tree.map(lambda m, g: m + (1 - MEAN_DECAY) * (g - m), means, gradients)
    squares = jax.tree.map(lambda s, g: s + (1 - SQUARE_DECAY) * (g * g - s), squares, gradients)
    size, unbias = rate / (1 - MEAN_DECAY**count), 1 / (1 - SQUARE_DECAY**count)
    weights = jax.tree.map(
        lambda w, m, s: w - size * m / (jnp.sqrt(s * unbias) + EPSILON), weights, means, squares
    )
    return weights, means, squares, count


def rflo(problem: Problem, fused: bool) -> Callable[[], Weights]:
    """For one fully connected population. Matrices are [pre, post] inside the scan."""

    def step(state: tuple[Array, ...], inputs: Trial) -> tuple[tuple[Array, ...], None]:
        recurrent, input_, readout, earlier, recurrent_trace, input_trace = state
        evidence, direction, noise = inputs
        rates = jnp.tanh(earlier @ recurrent + evidence * input_ + noise)
        slope, own = 1 - rates * rates, recurrent.diagonal()
        recurrent_trace = slope * (own * recurrent_trace + earlier[:, None])
        input_trace = slope * (own * input_trace + evidence)
        signal = problem.rate * (direction - jax.nn.sigmoid(readout @ rates))
        recurrent += signal * readout * recurrent_trace
        input_ += signal * readout * input_trace
        readout += signal * rates
        return (recurrent, input_, readout, rates, recurrent_trace, input_trace), None

    def learn(w: Weights, trial: Trial) -> Weights:
        rest = map(jnp.zeros_like, (w.readout, w.recurrent, w.input))
        return Weights(*scan(step, (*w, *rest), trial, fused=fused)[0][:3])

    train = _over_trials(problem, learn, Weights(*(weights.T for weights in problem.start)))
    return lambda: Weights(*(weights.T for weights in train()))


def _over_trials(problem: Problem, learn: Callable[..., Any], start: object) -> Callable[[], Any]:
    """Compile the whole run. Noise is drawn a trial at a time, so that it stays in cache."""

    def trial(state: object, inputs: tuple[Array, Array, Array | None, Array]) -> tuple[Any, None]:
        evidence, target, draws, key = inputs
        if draws is None:
            draws = jax.random.normal(key, (len(evidence), problem.neurons))
        return learn(state, (evidence, target, problem.noise * draws)), None

    keys = jax.random.split(noise_key(), len(problem.evidence))
    inputs = problem.evidence, problem.target, problem.draws, keys
    train = compiled(partial(jax.lax.scan, trial), start, inputs)
    return lambda: train()[0]
