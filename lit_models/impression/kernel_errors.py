"""What the compiled rule does with prediction errors: learn from them, or score them."""

from datamodules.primitives.functions import clip
from datamodules.primitives.jit import inlined
from datamodules.primitives.simd import (
    LANES,
    Floats,
    floats,
    load,
    muladd,
    store,
    total,
    where_less,
)
from lit_models.impression.circuit import Circuit, Pathway
from lit_models.impression.kernel_activity import set_variance, squashes
from lit_models.impression.options import MOST_TIED_LEAK


@inlined
def error_of(c: Circuit, pathway: Pathway, i: int) -> Floats:
    return (load(c.soma, i) - load(pathway.prediction, i)) * load(c.alive, i)


@inlined
def _variance_rule(c: Circuit, pathway: Pathway, i: int, squared: Floats, share: Floats) -> None:
    variance = load(pathway.variance, i)
    moved = muladd(share * c.noise_rate, squared - variance, variance)
    set_variance(pathway, i, moved, load(pathway.least_variance, i))


@inlined
def _delta_rule(c: Circuit, pathway: Pathway, layer: int, source: int) -> Floats:
    """Returns the layer's squared errors, each weighted by how far its compartment may learn."""
    rate = c.rate
    if c.normalise:
        power = floats(0.0)
        for i in range(c.layers.first[source], c.layers.first[source + 1], LANES):
            power = muladd(load(c.soma, i), load(c.soma, i), power)
        rate /= 1 + total(power)
    pools = c.pooled_noise and layer == 0
    pooled = floats(_stimulus_error(c, False) if pools else 0.0)
    squares = floats(0.0)
    for i in range(c.layers.first[layer], c.layers.first[layer + 1], LANES):
        prediction = load(pathway.prediction, i)
        error = error_of(c, pathway, i)
        share = load(c.gate, i) if source > layer else 1.0 - load(c.gate, i)
        squares = muladd(share * error, error, squares)
        post = share * error * rate
        if squashes(c, layer):
            post *= 1.0 - prediction * prediction
        store(pathway.change, i, post)
        store(pathway.bias, i, muladd(load(pathway.has_bias, i), post, load(pathway.bias, i)))
        if c.learns_noise:
            _variance_rule(c, pathway, i, pooled if pools else error * error, share)
    return squares


@inlined
def _top_error(c: Circuit, i: int) -> Floats:
    """The top layer's error, against its context where the gate has just opened."""
    at = c.layers.first[-2] + i
    apical = load(c.apical.prediction, at)
    switched = load(c.gate, at) * (1.0 - load(c.earlier_gate, i))
    expected = muladd(switched, load(c.context, i) - apical, apical)
    return (load(c.soma, at) - expected) * load(c.alive, at)


@inlined
def learn_apical(c: Circuit) -> float:
    squares = floats(0.0)
    for layer in range(len(c.layers.size) - 1):
        squares += _delta_rule(c, c.apical, layer, layer + 1)
    for i in range(0, len(c.leak), LANES):
        at = c.layers.first[-2] + i
        gate, error = load(c.gate, at), _top_error(c, i)
        squares = muladd(gate * error, error, squares)
        share = gate * load(c.earlier_gate, i)
        error = error_of(c, c.apical, at)
        post = share * error * c.leak_rate
        store(c.apical.change, at, post)  # For a full transition matrix.
        leak = muladd(post, load(c.context, i), load(c.leak, i))
        if c.top_variance:
            leak = clip(leak, -MOST_TIED_LEAK, MOST_TIED_LEAK)
        elif c.learns_noise:
            _variance_rule(c, c.apical, at, error * error, share)
        store(c.leak, i, leak)
    return total(squares) / c.layers.first_draw[-1]


@inlined
def learn_basal(c: Circuit) -> float:
    squares = floats(0.0)
    for layer in range(1, len(c.layers.size)):
        squares += _delta_rule(c, c.basal, layer, layer - 1)
    return total(squares) / (c.layers.first_draw[-1] - c.layers.size[0])


@inlined
def _standardised(error: Floats, variance: Floats) -> Floats:
    return error * error / where_less(variance, 1e-30, 1.0, variance)  # The padding has none.


@inlined
def evaluate(c: Circuit) -> tuple[float, float, float]:
    """The loss and the surprise without their normalising constants, and the residual."""
    basal = apical = floats(0.0)
    for i in range(0, len(c.soma), LANES):
        top = c.layers.first[-2]
        basal += _standardised(error_of(c, c.basal, i), load(c.basal.variance, i))
        error = error_of(c, c.apical, i) if i < top else _top_error(c, i - top)
        apical += _standardised(error, load(c.apical.variance, i))
    residual = _stimulus_error(c, True)
    return total(apical - basal) / 2, total(apical) / 2, residual


@inlined
def _stimulus_error(c: Circuit, of_stimulus: bool) -> float:
    """The mean squared error of layer 0's apical prediction, of the stimulus or of the somata."""
    squares = floats(0.0)
    for i in range(0, c.layers.first[1], LANES):
        if of_stimulus:
            error = load(c.basal.prediction, i) - load(c.apical.prediction, i)
        else:
            error = error_of(c, c.apical, i)
        squares = muladd(error, error, squares)
    return total(squares) / c.layers.size[0]
