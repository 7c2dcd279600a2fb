"""What both kernels hand back."""

import numpy as np

from lit_models.backends import Job
from lit_models.microcircuit.circuit import Circuit

KINDS = "basal", "to_inter", "from_inter", "top_down"
MEASURES = "loss", "apical", "mismatch", "error"


def new_outputs(circuit: Circuit, job: Job) -> tuple[np.ndarray, np.ndarray]:
    """Room for the measures, and for all rates side by side if any are to be recorded."""
    measures = np.zeros((len(MEASURES), len(job.stimulus)), np.float32)
    return measures, job.room_to_record(circuit.blueprint.populations)


def traces_of(
    circuit: Circuit, job: Job, measures: np.ndarray, recorded: np.ndarray
) -> dict[str, np.ndarray]:
    traces = dict(zip(MEASURES[: 3 if circuit.hidden else 1], measures, strict=False))
    return traces | job.recorded(circuit.blueprint.populations, recorded)
