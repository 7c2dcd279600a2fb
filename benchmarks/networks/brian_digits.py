"""`classic/digits` in Brian 2: `python brian_digits.py PRECISION`, in a folder with given.npz.

It answers as `benchmarks/examples/brian_networks.py` does. Potentials are in mV, and x is a trace.
"""

import runpy
import sys
from pathlib import Path
from typing import Any

import brian2 as b2
import numpy as np
from brian2 import ms

EXAMPLES = Path(__file__).parents[1] / "examples" / "brian_networks.py"

EXCITATORY = """
dv/dt = (-65 - v - g_e * v + g_i * (-100 - v)) / (100 * ms) : 1 (unless refractory)
dg_e/dt = -g_e / (1 * ms) : 1
dg_i/dt = -g_i / (2 * ms) : 1
dtheta/dt = -theta / (1e7 * ms) : 1
total : 1
"""
INHIBITORY = """
dv/dt = (-60 - v - g_e * v) / (10 * ms) : 1 (unless refractory)
dg_e/dt = -g_e / (1 * ms) : 1
"""


def input_neurons(rates: np.ndarray, frame: b2.Quantity) -> b2.NeuronGroup:
    """Faster than a PoissonGroup, since a dark pixel draws no random number."""
    inputs = b2.NeuronGroup(
        rates.shape[1],
        "dx/dt = -x / (20 * ms) : 1\nchance : 1",
        threshold="chance > 0 and rand() < chance",
        reset="x += 1",
        method="exact",
        namespace={"chances": b2.TimedArray(rates * float(b2.defaultclock.dt), frame)},
    )
    inputs.run_regularly("chance = chances(t, i)", dt=frame, when="before_start")
    # An input's spike acts in its own timestep.
    inputs.thresholder["spike"].when = "start"
    inputs.resetter["spike"].when = "before_synapses"
    return inputs


def digits(given: dict[str, np.ndarray]) -> tuple[b2.Network, dict[str, Any]]:
    """The network, and the variables that it learns."""
    neurons, channels = given["weight"].shape
    inputs = input_neurons(given["stimulus"], float(given["frame_ms"]) * ms)
    e = b2.NeuronGroup(
        neurons,
        EXCITATORY,
        threshold="v > theta - 72 and t - lastspike > 50 * ms + dt / 2",
        reset=f"v = -65; theta += {given['theta_rate']}",
        refractory=5 * ms,
        method="euler",
    )
    e.run_regularly("v = clip(v, -100, inf)", when="after_groups")
    e.v, e.theta = -65, given["theta"]
    i = b2.NeuronGroup(
        neurons, INHIBITORY, threshold="v > -40", reset="v = -45", refractory=2 * ms, method="euler"
    )
    i.v = -60

    e_to_i = b2.Synapses(e, i, on_pre="g_e_post += 10.4")
    e_to_i.connect(j="i")
    i_to_e = b2.Synapses(i, e, on_pre="g_i_post += 17")
    i_to_e.connect("i != j")

    stdp = f"w = clip(w + {given['rate']} * (x_pre - {given['target_trace']}) * (1 - w), 0, 1)"
    plastic = b2.Synapses(inputs, e, "w : 1", on_pre="g_e_post += w", on_post=stdp)
    plastic.connect()
    plastic.w = given["weight"].T.ravel()
    plastic.pre.when = "after_start"

    scaling = {"dt": 500 * ms, "when": "end"}
    e.run_regularly("total = 0", order=0, **scaling)
    plastic.run_regularly("total_post += w", order=1, **scaling)
    plastic.run_regularly(f"w = clip(w * {0.1 * channels} / total_post, 0, 1)", order=2, **scaling)
    network = b2.Network(inputs, e, i, e_to_i, i_to_e, plastic)
    return network, {"weight": plastic.w, "theta": e.theta}


def main(precision: str) -> None:
    b2.set_device("cpp_standalone", directory="project", with_output=False)
    b2.prefs.core.default_float_dtype = getattr(np, precision)
    b2.BrianLogger.suppress_hierarchy("brian2.codegen")  # It warns of the order of the sum.
    given = dict(np.load("given.npz"))
    b2.defaultclock.dt = float(given["step_ms"]) * ms
    network, learned = digits(given)
    network.run(len(given["stimulus"]) * float(given["frame_ms"]) * ms, namespace={})
    np.savez("learned.npz", **{name: variable[:] for name, variable in learned.items()})
    runpy.run_path(str(EXAMPLES))["stop_timing_each_step"]()
    print(b2.device._last_run_time, flush=True)
    for _ in sys.stdin:
        b2.device.run(with_output=False)
        print(b2.device._last_run_time, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
