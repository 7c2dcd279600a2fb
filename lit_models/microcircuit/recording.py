"""What both kernels hand back."""

import numpy as np

from lit_models.backends import Job
from lit_models.microcircuit.circuit import Circuit

KINDS = "basal", "to_inter", "from_inter", "top_down"
MEASURES = "loss", "apical", "mismatch", "error"


def new_outputs(circuit: Circuit, job: Job) -> tuple[np.ndarray, np.ndarray]:
    """Room for the measures, and for all rates side by side if any are to be recorded."""
    steps, sizes = len(job.stimulus), circuit.blueprint.populations
    rows = steps if sizes.keys() & set(job.record) else 0
    return np.zeros((len(MEASURES), steps), np.float32), np.empty((rows, sum(sizes.values())), "f")


def traces_of(
    circuit: Circuit, job: Job, measures: np.ndarray, recorded: np.ndarray
) -> dict[str, np.ndarray]:
    sizes = circuit.blueprint.populations
    rates = zip(sizes, np.hsplit(recorded, np.cumsum([*sizes.values()])), strict=False)
    traces = dict(zip(MEASURES[: 3 if circuit.hidden else 1], measures, strict=False))
    return traces | {name: values for name, values in rates if name in job.record}
