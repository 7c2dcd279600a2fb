"""The Brian 2 model that `from_brian.ipynb` ports. Running it writes `brian_spikes.csv`."""

import numpy as np
from brian2 import NeuronGroup, SpikeMonitor, Synapses, defaultclock, ms, prefs, run, second

prefs.codegen.target = "numpy"
cells = NeuronGroup(
    30,
    """
    dv/dt = (bias - v + g) / (20 * ms) : 1 (unless refractory)
    dg/dt = -g / (5 * ms) : 1
    dx/dt = -x / (20 * ms) : 1
    bias : 1 (constant)
    """,
    threshold="v > 1",
    reset="v = 0; x += 1",
    refractory=2 * ms,
    method="euler",
)
cells.v = "i / 30.0"
cells.bias = "0.95 + i / 100.0"

synapses = Synapses(
    cells,
    cells,
    "w : 1",
    on_pre="g += w; w = clip(w - 0.021 * x_post, 0, 0.2)",
    on_post="w = clip(w + 0.02 * x_pre, 0, 0.2)",
)
synapses.connect("i != j and (7 * i + 3 * j) % 11 < 3")
synapses.w = 0.1
synapses.delay = "((i * j) % 40) * dt"

monitor = SpikeMonitor(cells)
run(1 * second)

spikes = np.column_stack([np.round(monitor.t / defaultclock.dt), monitor.i])
np.savetxt("brian_spikes.csv", spikes, "%d", ",", header="timestep,neuron", comments="")
