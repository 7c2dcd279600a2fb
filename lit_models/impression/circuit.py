"""One replica of an impression network, laid out for the kernel.

All layers lie end to end in each vector, every one padded to whole lanes. In the padding the
weights and the noise scales are zero, so everything there stays zero.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from datamodules.primitives.noise import Supply
from datamodules.primitives.products import padded, tile, tiled_size, untile, zeros
from lit_models.backends import Job


@dataclass(frozen=True)
class Anatomy:
    sizes: tuple[int, ...]
    noise: float
    top_noise: float
    decoder: str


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
    precision: np.ndarray
    prediction: np.ndarray
    change: np.ndarray
    """The postsynaptic factor of the last update, which the next product applies."""


class Circuit(NamedTuple):
    layers: Layers
    basal: Pathway
    apical: Pathway
    squashed_decoder: bool
    rate: float
    soma: np.ndarray
    inferred: np.ndarray
    earlier: np.ndarray
    """The presynaptic factor of the last update."""
    gate: np.ndarray
    noise: Supply
    # These three cover the top layer alone.
    leak: np.ndarray
    context: np.ndarray
    earlier_gate: np.ndarray


def assemble(anatomy: Anatomy, job: Job) -> Circuit:
    sizes = anatomy.sizes
    layers = Layers(np.array(sizes), np.cumsum([0, *map(padded, sizes)]), np.cumsum([0, *sizes]))
    units, top = layers.first[-1], sizes[-1]
    scales = [anatomy.noise] * len(sizes)
    circuit = Circuit(
        layers=layers,
        basal=_pathway(layers, job, "basal", scales),
        apical=_pathway(layers, job, "apical", [*scales[:-1], anatomy.top_noise]),
        squashed_decoder=anatomy.decoder == "tanh",
        rate=job.rates["rate"],
        noise=Supply.of(job.noise, sum(sizes)),
        **{name: zeros(units) for name in ("soma", "inferred", "earlier", "gate")},
        **{name: zeros(top) for name in ("leak", "context", "earlier_gate")},
    )
    for stored, working in _vectors(circuit, job):
        working[:] = stored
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


def _pathway(layers: Layers, job: Job, side: str, scales: list[float]) -> Pathway:
    matrices = [job.weights.get(f"{side}_weight{layer}") for layer in range(len(layers.size))]
    first_tile = np.cumsum([0, *(0 if m is None else tiled_size(*m.shape) for m in matrices)])
    vectors = (zeros(layers.first[-1]) for _ in range(6))
    pathway = Pathway(zeros(first_tile[-1]), first_tile, *vectors)
    for layer, matrix in enumerate(matrices):
        if matrix is not None:
            tile(matrix, pathway.tiles[first_tile[layer] :])
        where = neurons(layers, layer)
        pathway.has_bias[where] = f"{side}_bias{layer}" in job.weights
        pathway.sd[where], pathway.precision[where] = scales[layer], scales[layer] ** -2
    return pathway


def _vectors(circuit: Circuit, job: Job) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each vector of the learner, with its place in the circuit."""
    top = circuit.layers.size[-1]
    yield job.weights["leak"], circuit.leak[:top]
    yield job.state["gate"], circuit.earlier_gate[:top]
    for layer in range(len(circuit.layers.size)):
        where = neurons(circuit.layers, layer)
        yield job.state[f"layer{layer}"], circuit.soma[where]
        for side, pathway in ("basal", circuit.basal), ("apical", circuit.apical):
            if (bias := job.weights.get(f"{side}_bias{layer}")) is not None:
                yield bias, pathway.bias[where]
