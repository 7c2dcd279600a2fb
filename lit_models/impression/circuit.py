"""One replica of an impression network, laid out for the kernel.

All layers lie end to end in each vector, every one padded to whole lanes. In the padding the
weights and the noise scales are zero, so everything there stays zero.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from datamodules.primitives.noise import Supply
from datamodules.primitives.products import padded, tile, tiled_size, untile, zeros
from lit_models.backends import Job
from lit_models.impression.options import Options


class Layers(NamedTuple):
    size: np.ndarray
    first: np.ndarray
    """Where each layer starts in a vector, and where the last ends."""
    first_draw: np.ndarray
    """The same in a row of noise, which has no padding."""


class Pathway(NamedTuple):
    """The basal or the apical compartments of all layers."""

    tiles: np.ndarray
    first_tile: np.ndarray
    bias: np.ndarray
    has_bias: np.ndarray
    sd: np.ndarray
    variance: np.ndarray
    least_variance: np.ndarray
    most_variance: np.ndarray
    prediction: np.ndarray
    change: np.ndarray
    """The postsynaptic factor of the last update, which the next product applies."""


class Circuit(NamedTuple):
    layers: Layers
    basal: Pathway
    apical: Pathway
    squashed_decoder: bool
    full_transition: bool
    normalise: bool
    learns_noise: bool
    pooled_noise: bool
    top_variance: float
    """Zero where it is not tied to the leak."""
    rate: float
    leak_rate: float
    noise_rate: float
    soma: np.ndarray
    inferred: np.ndarray
    earlier: np.ndarray
    """The presynaptic factor of the last update."""
    gate: np.ndarray
    alive: np.ndarray
    noise: Supply
    # These three cover the top layer alone.
    leak: np.ndarray
    context: np.ndarray
    earlier_gate: np.ndarray


def assemble(sizes: tuple[int, ...], options: Options, job: Job) -> Circuit:
    layers = Layers(np.array(sizes), np.cumsum([0, *map(padded, sizes)]), np.cumsum([0, *sizes]))
    units, top = layers.first[-1], sizes[-1]
    circuit = Circuit(
        layers=layers,
        basal=_pathway(layers, options, job, "basal"),
        apical=_pathway(layers, options, job, "apical"),
        squashed_decoder=options.squashed_decoder,
        full_transition=options.full_transition,
        normalise=options.normalise,
        learns_noise=options.learns_noise,
        pooled_noise=options.pooled_noise,
        top_variance=float(options.top_variance or 0),
        rate=job.rates["rate"],
        leak_rate=job.rates.get("leak_rate", job.rates["rate"]),
        noise_rate=job.rates.get("noise_rate", 0.0),
        noise=Supply.of(job.noise, sum(sizes)),
        **{name: zeros(units) for name in ("soma", "inferred", "earlier", "gate", "alive")},
        **{name: zeros(top) for name in ("leak", "context", "earlier_gate")},
    )
    for stored, working in _vectors(circuit, job):
        working[:] = stored
    for layer in range(len(sizes)):
        circuit.alive[neurons(layers, layer)] = job.alive[f"layer{layer}"]
    for pathway in circuit.basal, circuit.apical:
        np.sqrt(pathway.variance, out=pathway.sd)
    return circuit


def write_back(circuit: Circuit, job: Job) -> None:
    for stored, working in _vectors(circuit, job):
        stored[:] = working
    if job.learning:
        for side, pathway in ("basal", circuit.basal), ("apical", circuit.apical):
            for layer, first in enumerate(pathway.first_tile[:-1]):
                if (matrix := job.weights.get(f"{side}_weight{layer}")) is not None:
                    untile(pathway.tiles[first:], matrix)


def neurons(layers: Layers, layer: int) -> slice:
    return slice(layers.first[layer], layers.first[layer] + layers.size[layer])


def _pathway(layers: Layers, options: Options, job: Job, side: str) -> Pathway:
    matrices = [job.weights.get(f"{side}_weight{layer}") for layer in range(len(layers.size))]
    first_tile = np.cumsum([0, *(0 if m is None else tiled_size(*m.shape) for m in matrices)])
    vectors = (zeros(layers.first[-1]) for _ in Pathway._fields[2:])
    pathway = Pathway(zeros(first_tile[-1]), first_tile, *vectors)
    for layer, matrix in enumerate(matrices):
        if matrix is not None:
            tile(matrix, pathway.tiles[first_tile[layer] :])
        where = neurons(layers, layer)
        pathway.has_bias[where] = f"{side}_bias{layer}" in job.weights
        pathway.variance[where] = options.fixed_variance(side, layer, len(matrices) - 1)
        pathway.least_variance[where], pathway.most_variance[where] = options.variance_bounds(side)
    return pathway


def _vectors(circuit: Circuit, job: Job) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each vector of the learner, with its place in the circuit."""
    top = circuit.layers.size[-1]
    if not circuit.full_transition:
        yield job.weights["leak"], circuit.leak[:top]
    yield job.state["gate"], circuit.earlier_gate[:top]
    for layer in range(len(circuit.layers.size)):
        where = neurons(circuit.layers, layer)
        yield job.state[f"layer{layer}"], circuit.soma[where]
        for side, pathway in ("basal", circuit.basal), ("apical", circuit.apical):
            for name, vector in ("bias", pathway.bias), ("variance", pathway.variance):
                if (stored := job.weights.get(f"{side}_{name}{layer}")) is not None:
                    yield stored, vector[where]
