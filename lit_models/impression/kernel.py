"""The rule of `module.py`, compiled for a CPU. A sweep that the gate zeroes is skipped."""

import numpy as np

from datamodules.primitives.jit import kernel
from datamodules.primitives.products import copy
from datamodules.primitives.simd import tail
from lit_models.backends import Job
from lit_models.impression.circuit import Circuit, Pathway, assemble, neurons, write_back
from lit_models.impression.kernel_activity import (
    apply_waiting,
    begin,
    descend,
    infer,
    predict,
    read_gate,
)
from lit_models.impression.kernel_errors import evaluate, learn_apical, learn_basal
from lit_models.impression.options import Options

WHILE_LEARNING = "inference", "inference_error", "generative_error"
_OTHERWISE = "loss", "surprise", "residual"


def run(sizes: tuple[int, ...], options: Options, job: Job) -> dict[str, np.ndarray]:
    circuit, steps = assemble(sizes, options, job), len(job.stimulus)
    measures = np.empty((3, steps), np.float32)
    recorded = np.empty((steps if job.record else 0, 3, len(circuit.soma)), np.float32)
    _run(circuit, job.start, job.stimulus, job.resets, job.gate, job.learning, measures, recorded)
    write_back(circuit, job)

    traces = dict(zip(WHILE_LEARNING if job.learning else _OTHERWISE, measures, strict=True))
    if not job.learning:
        apical, basal = normaliser(circuit, circuit.apical), normaliser(circuit, circuit.basal)
        traces["loss"] += apical - basal
        traces["surprise"] += apical
    activity = {
        f"{name}{layer}": recorded[:, row, neurons(circuit.layers, layer)]
        for row, name in enumerate(("layer", "apical", "basal"))
        for layer in range(len(sizes))
    }
    return traces | {name: activity[name] for name in job.record if name in activity}


def normaliser(c: Circuit, pathway: Pathway) -> float:
    variance = pathway.variance[c.alive != 0].astype(float)
    return float(np.log(2 * np.pi * variance).sum() / 2)


@kernel
def _run(
    c: Circuit,
    start: int,
    stimulus: np.ndarray,
    resets: np.ndarray,
    gates: np.ndarray,
    learning: bool,
    measures: np.ndarray,
    recorded: np.ndarray,
) -> None:
    top, units = len(c.layers.size) - 1, len(c.soma)
    basal_waits = apical_waits = False
    for step in range(len(stimulus)):
        draws = tail(c.noise.draws, begin(c, start + step, resets[step]))
        gate = read_gate(c, gates, step)
        inferring, generating = gate > 0, gate < 1

        if inferring or not learning or len(recorded):
            copy(stimulus[step], c.basal.prediction, c.layers.size[0])
        if inferring:
            infer(c, draws, basal_waits)
        descend(c, draws, apical_waits)
        if generating:
            for layer in range(1, top + 1):
                predict(c, c.basal, layer, layer - 1, c.soma, basal_waits and not inferring)

        if len(recorded):
            for row, values in enumerate((c.soma, c.apical.prediction, c.basal.prediction)):
                copy(values, recorded[step, row], units)
        if learning:
            measures[0, step] = gate
            measures[1, step] = learn_apical(c) if inferring else 0
            measures[2, step] = learn_basal(c) if generating else 0
            copy(c.soma, c.earlier, units)
            basal_waits, apical_waits = generating, inferring
        else:
            measures[0, step], measures[1, step], measures[2, step] = evaluate(c)
        copy(tail(c.gate, c.layers.first[top]), c.earlier_gate, len(c.leak))
    apply_waiting(c, basal_waits, apical_waits)
