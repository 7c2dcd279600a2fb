"""One replica in the kernel's layout: a padded row for each neuron, so silent ones are skipped."""

from typing import NamedTuple

import numpy as np

from datamodules.primitives.noise import Supply
from datamodules.primitives.products import padded, zeros
from lit_models.backends import Job
from lit_models.workspace import Workspace, joined

Weight = tuple[np.ndarray, np.ndarray]
"""Its values and their residues, each flat."""


class Network(NamedTuple):
    neurons: int
    width: int
    """The padded number of channels."""
    feedforward: Weight
    """[neurons, channels], like the decoder and the integral."""
    decoder: Weight
    integral: Weight
    recurrent: Weight
    """[pre, post], like the coactivity. Unless it learns, it holds the compartments' sums."""
    coactivity: Weight
    dendritic: Weight
    """[post, pre, channels], like `pruned`."""
    pruned: np.ndarray
    threshold: Weight
    stochasticity: Weight
    alive: np.ndarray
    traces: np.ndarray
    active: np.ndarray
    """The numbers of the neurons whose traces are not zero."""
    own: np.ndarray
    """Each neuron's weight onto itself."""
    potential: np.ndarray
    odds: np.ndarray
    spikes: np.ndarray
    seen: np.ndarray
    error: np.ndarray
    local: np.ndarray
    """One neuron's compartments."""
    noise: Supply


def lay_out(job: Job, space: Workspace) -> Network:
    n, channels = job.weights["feedforward"].shape

    def rows(name: str, turned: bool = False, absent: int = 0) -> np.ndarray:
        if name not in job.weights:
            return zeros(absent)
        return space.rows(job.weights[name].mT if turned else job.weights[name]).ravel()

    def weight(name: str, turned: bool = False, absent: int = 0) -> Weight:
        return rows(name, turned, absent), rows(f"{name}_residue", turned)

    return Network(
        n,
        padded(channels),
        weight("feedforward"),
        weight("decoder", turned=True),
        weight("integral"),
        weight("recurrent", turned=True, absent=n * padded(n) * ("dendritic" in job.weights)),
        weight("coactivity", turned=True),
        weight("dendritic", turned=True),
        rows("pruned", turned=True),
        weight("threshold"),
        weight("stochasticity"),
        joined(job.alive["neurons"]),
        space.vector(job.state["neurons"]),
        zeros(2 * n).view(np.int64),
        noise=Supply.of(job.noise, n, normal=False),
        **{name: zeros(n) for name in ("own", "potential", "odds", "spikes")},
        **{name: zeros(channels) for name in ("seen", "error", "local")},
    )
