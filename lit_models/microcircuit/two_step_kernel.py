"""The learners of `two_step.py`, compiled for a CPU.

Weights stand still within a batch, so its timesteps go through each layer together. Each has a row
in the arrays below, and `rows` are those of the timesteps at hand.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lit_models.engine.kernel_backend import Job
from lit_models.microcircuit.transfer import Transfer
from lit_models.vectors.batches import add_outers, drive_back, drive_rows
from lit_models.vectors.functions import sigmoid, softplus
from lit_models.vectors.jit import inlined, kernel
from lit_models.vectors.products import copy, padded, zeros
from lit_models.vectors.simd import LANES, Floats, load, muladd, store, tail, total
from lit_models.vectors.workspace import Workspace, joined

Rows = tuple[int, int]
KINDS = "basal", "to_inter", "from_inter", "top_down"


class Mixing(NamedTuple):
    transfer: Transfer
    output_mixing: float
    inter_mixing: float
    half_life: float
    backpropagates: bool
    learning: bool
    used: np.ndarray


class Connection(NamedTuple):
    strips: np.ndarray
    """Any biases are the last column, and `inputs` has ones there."""
    size: int
    """Of the presynaptic population."""
    rate: float
    inputs: np.ndarray
    driven: np.ndarray
    errors: np.ndarray


class Cells(NamedTuple):
    size: int
    first: int
    """Their place in the record."""
    alive: np.ndarray
    latest: np.ndarray
    upward: np.ndarray
    """The rates that the basal dendrites predict."""
    soma: np.ndarray
    rates: np.ndarray


class Layer(NamedTuple):
    mixing: float
    pyramidal: Cells
    inter: Cells
    basal: Connection
    to_inter: Connection
    from_inter: Connection
    top_down: Connection


def run(circuit: Any, job: Job, backpropagates: bool) -> dict[str, np.ndarray]:
    """For a `TwoStep` circuit."""
    sizes, batch = circuit.blueprint.populations, circuit.batch
    firsts = dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist(), strict=False))

    def rows(size: int) -> np.ndarray:
        return zeros(batch * padded(size)).reshape(batch, padded(size))

    def cells(name: str) -> Cells:
        if not (n := sizes.get(name, 0)):
            return Cells(0, 0, zeros(0), zeros(0), rows(0), rows(0), rows(0))
        alive, latest = joined(job.alive[name]), space.vector(job.state[name])
        return Cells(n, firsts[name], alive, latest, rows(n), rows(n), rows(n))

    def synapses(name: str) -> Connection:
        if name not in job.weights:
            return Connection(zeros(0).reshape(0, 0, LANES), 0, 0.0, rows(0), rows(0), rows(0))
        (post, pre), bias = job.weights[name].shape, job.weights.get(f"{name}_bias")
        strips = space.strips(job.weights[name], *([] if bias is None else [bias[:, None]]))
        inputs, errors = job.state[f"{name}_inputs"], job.state[f"{name}_errors"]
        if not (rate := circuit.relative_rates[name]):  # Then no batch is kept.
            inputs, errors = inputs.copy(), errors.copy()
        inputs, rate = space.rows(inputs, extra=1), rate * job.rates["rate"] / batch
        inputs[:, pre] = 1
        return Connection(strips, pre, rate, inputs, rows(post), space.rows(errors))

    used = np.empty(max(job.stimulus.shape[1], *sizes.values()) + 2, np.int64)
    mixing = circuit.output_mixing * job.learning, circuit.inter_mixing
    options = Mixing(
        circuit.transfer, *mixing, circuit.half_life, backpropagates, job.learning, used
    )
    measures, recorded = np.zeros((4, len(job.stimulus)), np.float32), job.room_to_record(sizes)
    with Workspace() as space:
        layers = tuple(
            Layer(
                share,
                cells(f"pyramidal{k}"),
                cells(f"inter{k}"),
                *(synapses(f"{kind}{k}") for kind in KINDS),
            )
            for k, share in enumerate([*circuit.apical_mixing, 0.0], 1)
        )
        stream = job.start, job.stimulus, job.resets, job.gate, job.targets["target"]
        _run(layers, options, stream, zeros(circuit.layers[-1]), (measures, recorded))
    names = ("loss", "apical", "mismatch") if circuit.hidden else ("loss",)
    traces = dict(zip(names, measures, strict=False)) | {"error": measures[3]}
    return traces | job.recorded(sizes, recorded)


@kernel
def _run(
    layers: tuple[Layer, ...],
    o: Mixing,
    stream: tuple[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    target: np.ndarray,
    outputs: tuple[np.ndarray, np.ndarray],
) -> None:
    (start, stimulus, resets, gates, targets), (measures, recorded) = stream, outputs
    batch, step, top = len(layers[0].basal.inputs), 0, len(layers) - 1
    while step < len(stimulus):
        first, count = (start + step) % batch, 1
        while first + count < batch and step + count < len(stimulus) and not resets[step + count]:
            count += 1
        rows, shift = (first, first + count), step - first
        for k in range(top + 1):
            layer = layers[k]
            for s in layer.basal, layer.to_inter, layer.from_inter, layer.top_down:
                if resets[step]:
                    s.inputs[:, : s.size] = s.errors[:] = 0
            below = layers[k - 1].pyramidal.upward if k else stimulus
            _predict(layer.basal, layer.pyramidal, o, below, 0 if k else shift, rows)
        for row in range(*rows):
            target[:] = 0  # Its padding holds rates by now.
            copy(targets[row + shift], target, targets.shape[1])
            loss, wrong = _teach(layers[top], o, target, gates[row + shift, 0], row)
            measures[0, row + shift], measures[3, row + shift] = loss, wrong
        for k in range(top - 1, -1, -1):
            if o.backpropagates:
                _backpropagate(layers[k], layers[k + 1].basal, rows)
            else:
                _descend(layers[k], layers[k + 1].pyramidal, o, rows, measures, shift)
        for row in range(*rows):
            for k in 1, 2:
                measures[k, row + shift] = math.sqrt(measures[k, row + shift])
        step += count
        for layer in layers:
            for cells in layer.pyramidal, layer.inter:
                rates = cells.upward if o.backpropagates else cells.rates
                copy(rates[rows[1] - 1], cells.latest, cells.size)
                for row in range(first, rows[1] if len(recorded) else 0):
                    copy(rates[row], tail(recorded[row + shift], cells.first), cells.size)
            for s in layer.basal, layer.to_inter, layer.from_inter, layer.top_down:
                if o.learning and rows[1] == batch and s.rate:
                    decay = 0.5 ** ((start + step - 1) / o.half_life)
                    add_outers(s.strips, s.errors, s.inputs, s.rate * decay, o.used)


@inlined
def rate_of(transfer: Transfer, potential: Floats) -> Floats:
    shifted = potential - transfer.threshold
    return (sigmoid(shifted) if transfer.logistic else softplus(shifted)) * transfer.gain


@inlined
def _drive(s: Connection, o: Mixing, pre: np.ndarray, shift: int, rows: Rows) -> None:
    for row in range(*rows):
        copy(pre[row + shift], s.inputs[row], s.size)
    drive_rows(s.strips, s.inputs, s.driven, rows[0], rows[1], o.used)


@inlined
def _predict(
    s: Connection, cells: Cells, o: Mixing, pre: np.ndarray, shift: int, rows: Rows
) -> None:
    _drive(s, o, pre, shift, rows)
    for row in range(*rows):
        for i in range(0, cells.size, LANES):
            at = row * len(cells.alive) + i
            store(cells.upward, at, rate_of(o.transfer, load(s.driven, at)) * load(cells.alive, i))


@inlined
def _settle(cells: Cells, s: Connection, o: Mixing, row: int, i: int, shift: Floats) -> None:
    """Move 16 somata from what their dendrites predict."""
    at, alive = row * len(cells.alive) + i, load(cells.alive, i)
    soma = load(s.driven, at) + shift
    rates = rate_of(o.transfer, soma) * alive
    store(cells.soma, at, soma * alive)
    store(cells.rates, at, rates)
    store(s.errors, at, rates - load(cells.upward, at))


@inlined
def _teach(
    layer: Layer, o: Mixing, target: np.ndarray, gate: float, row: int
) -> tuple[float, bool]:
    """Returns the loss, and whether the answer is wrong. `target` becomes rates."""
    cells, basal, loss, answer, right = layer.pyramidal, layer.basal, 0.0, 0, 0
    for i in range(cells.size):
        answer = i if cells.upward[row, i] > cells.upward[row, answer] else answer
        right = i if target[i] > target[right] else right
    for i in range(0, cells.size, LANES):
        at, wanted = row * len(cells.alive) + i, load(target, i)
        _settle(
            cells, basal, o, row, i, (wanted - load(basal.driven, at)) * (gate * o.output_mixing)
        )
        store(target, i, rate_of(o.transfer, wanted))
        if o.backpropagates:
            error = (load(target, i) - load(cells.upward, at)) * gate
            store(basal.errors, at, error * load(cells.alive, i))
    for i in range(cells.size):
        loss += (cells.upward[row, i] - target[i]) ** 2
    return loss, answer != right


@inlined
def _descend(
    layer: Layer, above: Cells, o: Mixing, rows: Rows, measures: np.ndarray, shift: int
) -> None:
    cells, inter, top_down = layer.pyramidal, layer.inter, layer.top_down
    _predict(layer.to_inter, inter, o, cells.upward, 0, rows)
    for row in range(*rows):
        for i in range(0, inter.size, LANES):
            at = row * len(inter.alive) + i
            nudge = (load(above.soma, at) - load(layer.to_inter.driven, at)) * o.inter_mixing
            _settle(inter, layer.to_inter, o, row, i, nudge)
            apart = load(above.rates, at) - load(inter.rates, at)
            measures[2, row + shift] += total(apart * apart)
    for s, pre in (top_down, above.rates), (layer.from_inter, inter.rates):
        _drive(s, o, pre, 0, rows)
    for row in range(*rows):
        for i in range(0, cells.size, LANES):
            at, alive = row * len(cells.alive) + i, load(cells.alive, i)
            apical = (load(top_down.driven, at) + load(layer.from_inter.driven, at)) * alive
            _settle(cells, layer.basal, o, row, i, apical * layer.mixing)
            store(layer.from_inter.errors, at, 0.0 - apical)
            predicted = rate_of(o.transfer, load(top_down.driven, at))
            store(top_down.errors, at, muladd(predicted, 0.0 - alive, load(cells.rates, at)))
            measures[1, row + shift] += total(apical * apical)


@inlined
def _backpropagate(layer: Layer, above: Connection, rows: Rows) -> None:
    cells, errors = layer.pyramidal, layer.basal.errors
    drive_back(above.strips, above.errors, errors, cells.size, rows[0], rows[1])
    for at in range(rows[0] * len(cells.alive), rows[1] * len(cells.alive), LANES):
        rates = load(cells.upward, at)
        store(errors, at, load(errors, at) * rates * (1.0 - rates))
