"""`python brian_networks.py NETWORK [--untimed]`, in a folder that holds given.npz.

It compiles the network, runs it and writes learned.npz, then runs it again for each line of input.
After each run it prints the seconds that the loop took.
"""

import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import brian2 as b2
import numpy as np

Built = tuple[b2.Network, dict[str, Any]]
"""A network, and the variables that it learns, by name."""


def oja(stimulus: np.ndarray, weight: np.ndarray, rate: np.ndarray) -> Built:
    """The synapses read the stimulus themselves, which is faster than through input neurons."""
    namespace = {"stimulus": b2.TimedArray(stimulus, b2.defaultclock.dt), "rate": float(rate)}
    inputs = b2.NeuronGroup(len(weight), "")
    output = b2.NeuronGroup(1, "y : 1")
    model = "w : 1\ny_post = w * stimulus(t, i) : 1 (summed)"
    synapses = b2.Synapses(inputs, output, model, namespace=namespace)
    synapses.run_regularly("w += rate * y_post * (stimulus(t, i) - y_post * w)", when="end")
    synapses.connect()
    synapses.w = weight
    return b2.Network(inputs, output, synapses), {"weight": synapses.w}


def stdp(stimulus: np.ndarray, weight: np.ndarray) -> Built:
    """As in classic/stdp: the potential is in mV above rest, and the traces follow events."""
    inputs = b2.PoissonGroup(len(weight), float(stimulus[0, 0]) * b2.Hz)
    dynamics = "dv/dt = (g * (74 - v) - v) / (10 * ms) : 1\ndg/dt = -g / (5 * ms) : 1"
    output = b2.NeuronGroup(1, dynamics, threshold="v > 20", reset="v = 14", method="euler")
    traces = (f"d{name}/dt = -{name} / (20 * ms) : 1 (event-driven)" for name in ("gain", "loss"))
    synapses = b2.Synapses(
        inputs,
        output,
        "\n".join(["w : 1", *traces]),
        on_pre="g += w; gain += 1e-4; w = clip(w - loss, 0, 0.01)",
        on_post="loss += 1.05e-4; w = clip(w + gain, 0, 0.01)",
    )
    synapses.connect()
    synapses.w = weight
    return b2.Network(inputs, output, synapses), {"weight": synapses.w}


NETWORKS: dict[str, Callable[..., Built]] = {"oja": oja, "stdp": stdp}


def stop_timing_each_step() -> None:
    """Brian 2.9 asks the system for the CPU time in every timestep, which can outweigh the rule."""
    source = Path("project", "network.cpp")
    always = "\n        current = std::clock();"
    at_the_end = "\n        current = clock && clock->running() ? start : std::clock();"
    source.write_text(source.read_text().replace(always, at_the_end))
    subprocess.run(["make"], cwd="project", check=True, stdout=subprocess.DEVNULL)


def main(name: str, *flags: str) -> None:
    # By default it compiles with -O3, -march=native and -ffast-math, for one thread.
    b2.set_device("cpp_standalone", directory="project", with_output=False)
    b2.prefs.core.default_float_dtype = np.float32
    given = dict(np.load("given.npz"))
    network, learned = NETWORKS[name](**given)
    network.run(len(given["stimulus"]) * b2.defaultclock.dt, namespace={"ms": b2.ms})
    np.savez("learned.npz", **{key: variable[:] for key, variable in learned.items()})
    print(b2.device._last_run_time, flush=True)
    if "--untimed" in flags:
        stop_timing_each_step()
    for _ in sys.stdin:
        b2.device.run(with_output=False)
        print(b2.device._last_run_time, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
