"""`classic/balanced` beside Brian 2, at ten times the size, on two cores, and with a monitor."""

import statistics
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import impression
from benchmarks.examples import brian
from benchmarks.harness import Contender, race, report, torch_threads
from datamodules.textbook import Steady
from impression.classic.balanced import Balanced

STREAM = Steady(level=0, step_ms=0.1)
FIVE_SECONDS = 50_000


@torch_threads(1)
def run(*cases: str) -> None:
    for name in cases or CASES:
        CASES[name]()


def _network(neurons: int, delay: int = 1, threads: int = 1) -> Balanced:
    learner = Balanced(neurons, delay=delay)
    learner.step_ms, learner.engine.ensemble.threads = 0.1, threads
    learner.prepare(1)
    return learner


def _learn(learner: Balanced, steps: int) -> float:
    """Returns the excitatory neurons' rate."""
    chunk = STREAM.read("train", learner.engine.clock, steps)
    return float(learner.engine.learn(chunk)["e_hz"].mean())


def _second_five_seconds(delay: int) -> tuple[float, float]:
    """The rate, and the µs per timestep."""
    learner = _network(10_000, delay)
    _learn(learner, FIVE_SECONDS)
    began = time.perf_counter()
    rate = _learn(learner, FIVE_SECONDS)
    return rate, (time.perf_counter() - began) / FIVE_SECONDS * 1e6


def _in_brian(delay: int, precision: str) -> tuple[float, float]:
    script = Path(__file__).with_name("brian_balanced.py")
    command = [str(brian.PYTHON), "-P", str(script), str(delay), precision]
    rate, seconds = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.split()
    return float(rate), float(seconds) / FIVE_SECONDS * 1e6


def beside_brian() -> None:
    if reason := brian.missing():
        print(f"The balanced network was left out, since Brian 2 cannot run: {reason}")
        return
    for delay in 1, 50:
        ours, results = [], {}
        for precision in "float32", "float64":
            ours.append(_second_five_seconds(delay))
            results[f"Brian 2, {precision}"] = _in_brian(delay, precision)
        fastest = min(results, key=lambda name: results[name][1])
        results["compiled"] = ours[0][0], statistics.mean(took for _, took in ours)
        times = {name: took for name, (_, took) in results.items()}
        report(f"Balanced network, delays of 1-{delay}", times, [("compiled", fastest)])
        print("  " + "; ".join(f"{name} fires at {hz:.1f} Hz" for name, (hz, _) in results.items()))


def at_scale() -> None:
    """All have first learned for five seconds, so they fire at the same rate."""
    small, large, divided = _network(10_000), _network(100_000), _network(100_000, threads=2)
    for learner in small, divided:
        _learn(learner, FIVE_SECONDS)
    large.load_state_dict(divided.state_dict())
    large.engine.clock = divided.engine.clock
    networks = {"10,000 neurons": small, "100,000, one core": large, "100,000, two cores": divided}
    for name, learner in networks.items():
        print(f"{name}: {_learn(learner, 2_000):.1f} Hz")
    steps = min(learner.engine.most_chunk_steps for learner in networks.values())
    contenders = {k: Contender(partial(_learn, x, steps), steps) for k, x in networks.items()}
    few, many, shared = networks
    report("Balanced network, by size", race(contenders), [(few, many), (shared, many)])


def with_a_monitor() -> None:
    """Whole runs of ten simulated seconds from Python, with their files."""

    def simulate(spikes: list[str], seconds: float = 10) -> None:
        with tempfile.TemporaryDirectory() as folder:
            quiet = {"trainer.enable_progress_bar": False}
            impression.simulate(Balanced, seconds, spikes=spikes, overrides=quiet, run_dir=folder)

    cases = {"no monitor": [], "every spike": ["e", "i"]}
    for spikes in cases.values():
        simulate(spikes, 0.01)
    contenders = {k: Contender(partial(simulate, v), 2 * FIVE_SECONDS) for k, v in cases.items()}
    report("Balanced network, a whole run", race(contenders), [("no monitor", "every spike")])


CASES = {"brian": beside_brian, "scale": at_scale, "monitor": with_a_monitor}
