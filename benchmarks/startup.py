"""How long a user waits for a short run, with nothing compiled yet and then with the cache."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import empty_cache

ROOT = Path(__file__).resolve().parents[1]
TIMESTEPS = 20_000


def run() -> None:
    print(f"\n`train.py fit` on {TIMESTEPS:,} synthetic timesteps, imports included")
    with empty_cache():
        for name in "first run, empty cache", "second run":
            print(f"  {name:<28} {_seconds_to_fit():9.2f} s")
    print(f"  {'a mistyped --model. option':<28} {_seconds_to_fit('--model.rat=1'):9.2f} s")
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", "import pytorch_lightning"], check=True)
    print(f"  {'importing Lightning alone':<28} {time.perf_counter() - began:9.2f} s")


def _seconds_to_fit(*mistakes: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        flags = "--config=impression/synthetic", f"--data.timesteps={TIMESTEPS}"
        command = [sys.executable, "train.py", "fit", *flags, *mistakes, f"--run_dir={folder}"]
        began = time.perf_counter()
        result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
        seconds = time.perf_counter() - began
    if bool(result.returncode) != bool(mistakes):
        sys.exit(f"error: the run failed.\n{result.stderr}")
    return seconds
