"""The circuit of `continuous.py`, compiled for a CPU once for each depth."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from datamodules.primitives.jit import inlined, kernel
from datamodules.primitives.noise import Supply, row_start
from datamodules.primitives.products import add_compensated, copy, drive, strip, zeros
from datamodules.primitives.simd import (
    LANES,
    Floats,
    floats,
    item,
    load,
    muladd,
    store,
    tail,
    total,
)
from lit_models.backends import Job
from lit_models.microcircuit.recording import KINDS, new_outputs, traces_of
from lit_models.microcircuit.transfer import Transfer, rate_of
from lit_models.workspace import Workspace, joined

if TYPE_CHECKING:
    from lit_models.microcircuit.continuous import Continuous

# An idle synapse's trace rests here. Any smaller, and what rounding leaves of its change would be a
# denormal number, which makes the kernel three times slower on some CPUs.
_TINY = 1e-18


class Conductances(NamedTuple):
    leak: float
    basal: float
    apical: float
    dendritic: float
    nudging: float


class Options(NamedTuple):
    g: Conductances
    transfer: Transfer
    dt: float
    noise: float
    smoothing: float


class Synapses(NamedTuple):
    shape: tuple[int, int]
    weights: np.ndarray
    residues: np.ndarray
    traces: np.ndarray
    plastic: bool
    rate: float
    driven: np.ndarray


class Cells(NamedTuple):
    size: int
    first: int
    """Their place among all cells, in the noise and the record."""
    attenuation: float
    soma: np.ndarray
    rates: np.ndarray
    alive: np.ndarray


class Layer(NamedTuple):
    """The output layer has no interneurons, and only basal synapses."""

    pyramidal: Cells
    inter: Cells
    basal: Synapses
    to_inter: Synapses
    from_inter: Synapses
    top_down: Synapses


def run(circuit: "Continuous", job: Job) -> dict[str, np.ndarray]:
    dt, sizes = float(circuit.step_ms), circuit.blueprint.populations
    firsts = dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist(), strict=False))

    def cells(name: str, attenuation: float) -> Cells:
        if name not in sizes:
            return Cells(0, 0, 0.0, zeros(0), zeros(0), zeros(0))
        soma, rates = (space.vector(job.state[key]) for key in (f"{name}_soma", name))
        return Cells(sizes[name], firsts[name], attenuation, soma, rates, joined(job.alive[name]))

    def synapses(name: str) -> Synapses:
        if name not in job.weights:
            return Synapses((0, 0), zeros(0), zeros(0), zeros(0), False, 0.0, zeros(0))
        parts = job.weights[name], job.weights[f"{name}_residue"], job.state[f"{name}_trace"]
        (weights, residues, traces), (post, pre) = map(space.matrix, parts), parts[0].shape
        plastic, rate = (
            job.learning and circuit.relative_rates[name] > 0,
            circuit.relative_rates[name],
        )
        rate *= dt * job.rates["rate"]
        return Synapses((post, pre), weights, residues, traces, plastic, rate, zeros(post))

    noise = circuit.noise * math.sqrt(dt) * job.learning
    options = Options(circuit.g, circuit.transfer, dt, noise, dt / circuit.filter_ms)
    outputs, teaching = new_outputs(circuit, job), job.gate * np.float32(job.learning)
    with Workspace() as space:
        layers = tuple(
            Layer(
                cells(f"pyramidal{k}", circuit.attenuation(k)),
                cells(f"inter{k}", circuit.attenuation(None)),
                *(synapses(f"{kind}{k}") for kind in KINDS),
            )
            for k in range(1, circuit.top + 1)
        )
        stream = job.start, job.stimulus, job.resets, teaching, job.targets["target"]
        supply = Supply.of(job.noise if noise else None, sum(sizes.values()))
        scratch = zeros(job.stimulus.shape[1] + 1), zeros(circuit.layers[-1])
        _run(layers, options, stream, supply, scratch, outputs)
    return traces_of(circuit, job, *outputs)


@kernel
def _run(
    layers: tuple[Layer, ...],
    o: Options,
    stream: tuple[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    supply: Supply,
    scratch: tuple[np.ndarray, np.ndarray],
    outputs: tuple[np.ndarray, np.ndarray],
) -> None:
    (start, stimulus, resets, teaching, targets), (seen, target) = stream, scratch
    (measures, recorded), top = outputs, len(layers) - 1
    for step in range(len(stimulus)):
        if resets[step]:
            for layer in layers:
                _rest(layer)
        copy(stimulus[step], seen, stimulus.shape[1])
        target[:] = 0  # Its padding holds rates by now.
        copy(targets[step], target, targets.shape[1])
        draws = tail(supply.draws, row_start(supply, start + step))
        for k in range(top + 1):
            below = layers[k - 1].pyramidal.rates if k else seen
            _drive_and_learn(layers[k], o, below, layers[min(k + 1, top)].pyramidal.rates)
        apical = mismatch = 0.0
        for k in range(top + 1):  # From the bottom, so that each partner is yet to move.
            layer, partner = layers[k], layers[min(k + 1, top)].pyramidal.soma
            other, g = (
                (layer.from_inter.driven, o.g.apical)
                if k < top
                else (target, o.g.nudging * teaching[step, 0])
            )
            _relax(layer.pyramidal, o, o.g.basal, layer.basal.driven, g, other, draws)
            _relax(
                layer.inter, o, o.g.dendritic, layer.to_inter.driven, o.g.nudging, partner, draws
            )
            if len(recorded):
                for cells in layer.pyramidal, layer.inter:
                    copy(cells.rates, tail(recorded[step], cells.first), cells.size)
        for k in range(top):
            layer, above = layers[k], layers[k + 1].pyramidal.rates
            for i in range(0, layer.pyramidal.size, LANES):
                apical += _square(load(layer.from_inter.driven, i) * load(layer.pyramidal.alive, i))
            for i in range(0, layer.inter.size, LANES):
                mismatch += _square(load(above, i) - load(layer.inter.rates, i))
        loss, output = 0.0, layers[top].pyramidal
        for i in range(0, output.size, LANES):
            store(target, i, rate_of(o.transfer, load(target, i)))
        for i in range(output.size):
            loss += (output.rates[i] - target[i]) ** 2
        measures[0, step], measures[1, step] = loss, math.sqrt(apical)
        measures[2, step] = math.sqrt(mismatch)


@inlined
def _square(values: Floats) -> float:
    return total(values * values)


@inlined
def _rest(layer: Layer) -> None:
    for cells in layer.pyramidal, layer.inter:
        cells.soma[:] = cells.rates[:] = 0
    for synapses in layer.basal, layer.to_inter, layer.from_inter, layer.top_down:
        synapses.traces[:] = 0


@inlined
def _drive_and_learn(layer: Layer, o: Options, below: np.ndarray, above: np.ndarray) -> None:
    """Afterwards `from_inter.driven` is the whole apical potential."""
    cells, inter, apical = layer.pyramidal, layer.inter, layer.from_inter
    for synapses, post, share, pre in (
        (layer.basal, cells, cells.attenuation, below),
        (layer.to_inter, inter, inter.attenuation, cells.rates),
        (layer.top_down, cells, 1.0, above),
    ):
        drive(synapses.weights, synapses.shape, pre, synapses.driven)
        for i in range(0, post.size * synapses.plastic, LANES):
            error = load(post.rates, i) - rate_of(o.transfer, load(synapses.driven, i) * share)
            _learn(synapses, o, i, error * load(post.alive, i), pre)
    drive(apical.weights, apical.shape, inter.rates, apical.driven)
    for i in range(0, apical.shape[0], LANES):
        potential = load(apical.driven, i) + load(layer.top_down.driven, i)
        store(apical.driven, i, potential)
        if apical.plastic:
            _learn(apical, o, i, (0.0 - potential) * load(cells.alive, i), inter.rates)


@inlined
def _learn(s: Synapses, o: Options, i: int, error: Floats, pre: np.ndarray) -> None:
    (at, stride), share = strip(s.shape, i), floats(o.smoothing)
    for j in range(s.shape[1]):
        trace = load(s.traces, at)
        trace = muladd(muladd(error, item(pre, j), _TINY - trace), share, trace)
        store(s.traces, at, trace)
        add_compensated(s.weights, s.residues, at, trace * s.rate)
        at += stride


@inlined
def _relax(
    cells: Cells,
    o: Options,
    g: float,
    dendrite: np.ndarray,
    other_g: float,
    other: np.ndarray,
    draws: np.ndarray,
) -> None:
    for i in range(0, cells.size, LANES):
        soma, alive = load(cells.soma, i), load(cells.alive, i)
        current = (load(dendrite, i) - soma) * g + (load(other, i) - soma) * other_g
        soma = muladd(current - soma * o.g.leak, o.dt, soma)
        soma = muladd(load(draws, cells.first + i), o.noise, soma) * alive
        store(cells.soma, i, soma)
        store(cells.rates, i, rate_of(o.transfer, soma) * alive)
