"""`python brian_balanced.py LONGEST_DELAY PRECISION`: `classic/balanced` in Brian 2's C++ mode.

It learns for ten simulated seconds. For the second five it prints the excitatory neurons' rate, and
the seconds that the loop over timesteps took.
"""

import sys
import tempfile

import brian2 as b2
import numpy as np

NEURON = """
dv/dt = (200 + 10 * (-60 - v) - excitation * v + inhibition * (-80 - v)) / (200 * ms)
    : 1 (unless refractory)
dexcitation/dt = -excitation / (5 * ms) : 1
dinhibition/dt = -inhibition / (10 * ms) : 1
dtrace/dt = -trace / (20 * ms) : 1
"""


def network(longest_delay: int) -> tuple[b2.Network, b2.SpikeMonitor]:
    cells = b2.NeuronGroup(
        10_000,
        NEURON,
        threshold="v > -50",
        reset="v = -60; trace += 1",
        refractory=5 * b2.ms,
        method="euler",
    )
    cells.v = "-60 + 10 * rand()"
    e, i = cells[:8_000], cells[8_000:]
    groups = [
        b2.Synapses(e, cells, on_pre="excitation += 0.3"),
        b2.Synapses(i, i, on_pre="inhibition += 3"),
        b2.Synapses(
            i,
            e,
            "w : 1",
            on_pre="inhibition += w; w = clip(w + 0.01 * (trace_post - 0.12), 0, 100)",
            on_post="w = clip(w + 0.01 * trace_pre, 0, 100)",
        ),
    ]
    for group in groups:
        group.connect(p=0.02)
        if longest_delay > 1:  # Without a delay, a spike acts in the next timestep.
            group.delay = f"int(rand() * {longest_delay}) * dt"
    return b2.Network(cells, *groups), b2.SpikeMonitor(e, record=False)


def main(longest_delay: str, precision: str) -> None:
    # By default it compiles with -O3, -march=native and -ffast-math, for one thread.
    b2.set_device("cpp_standalone", build_on_run=False)
    b2.prefs.core.default_float_dtype = getattr(np, precision)
    b2.seed(0)
    simulation, counter = network(int(longest_delay))
    simulation.run(5 * b2.second, namespace={"ms": b2.ms})
    simulation.add(counter)
    simulation.run(5 * b2.second, namespace={"ms": b2.ms})
    with tempfile.TemporaryDirectory() as folder:
        b2.device.build(directory=folder, with_output=False)
        print(counter.num_spikes / 8_000 / 5, b2.device._last_run_time)


if __name__ == "__main__":
    main(*sys.argv[1:])
