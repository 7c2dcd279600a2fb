"""Runs a network of `brian_networks.py` in Brian 2's own environment."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from shutil import which
from typing import NamedTuple

import numpy as np

PYTHON = Path(__file__).resolve().parents[2] / ".venv" / "brian" / "bin" / "python"
NETWORKS = Path(__file__).with_name("brian_networks.py")


class Simulation(NamedTuple):
    learned: dict[str, np.ndarray]
    run: Callable[[], float]
    """Runs it again from the start, and returns the seconds of the loop over timesteps alone."""


def missing() -> str | None:
    """Why Brian 2 cannot run here, if it cannot."""
    command = [str(PYTHON), "-c", "import brian2"]
    if not PYTHON.exists() or subprocess.run(command, capture_output=True).returncode:
        return "it is not in .venv/brian, where `make benchmark` installs it."
    if not (which("make") and (os.environ.get("CXX") or which("g++"))):
        return "it needs make and a C++ compiler."
    return None


@contextmanager
def built(
    network: str,
    stimulus: np.ndarray,
    given: dict[str, np.ndarray],
    *flags: str,
    script: Path = NETWORKS,
) -> Iterator[Simulation]:
    """Compile a network and run it once. `given` holds the other arguments of its function."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "given.npz"), allow_pickle=False, stimulus=stimulus, **given)
        command, pipe = [str(PYTHON), "-P", str(script), network, *flags], subprocess.PIPE
        with subprocess.Popen(command, cwd=folder, stdin=pipe, stdout=pipe, text=True) as process:

            def seconds() -> float:
                assert process.stdout
                if not (line := process.stdout.readline()):
                    sys.exit(f"error: Brian 2 could not run {network}.")
                return float(line)

            def run() -> float:
                print(file=process.stdin, flush=True)
                return seconds()

            seconds()
            with np.load(Path(folder, "learned.npz")) as learned:
                yield Simulation(dict(learned), run)
