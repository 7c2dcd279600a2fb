"""Each tree runs in a process of its own, and the two take turns on the same timesteps."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from shutil import unpack_archive

from benchmarks.release.cases import CASES, Case

RELEASE = "e790952"
"""The release that no shipped rule should be slower than."""
ROOT = Path(__file__).resolve().parents[2]
ROUNDS, ROUND_SECONDS, PROBE_STEPS = 15, 0.07, 5_000


class CaseError(Exception):
    """A tree could not run a case."""


@dataclass
class Worker:
    name: str
    process: subprocess.Popen[str]

    def learn(self, steps: int, case: Case | None = None) -> float:
        """µs per timestep. With a case, it starts a new learner; without, it goes on."""
        assert self.process.stdin and self.process.stdout
        request = {"steps": steps, "case": case and asdict(case)}
        print(json.dumps(request), file=self.process.stdin, flush=True)
        if not (line := self.process.stdout.readline()):
            sys.exit(f"error: the worker for {self.name} ended with status {self.process.wait()}.")
        if "error" in (reply := json.loads(line)):
            raise CaseError(f"failed in {self.name}: {reply['error']}")
        return float(reply["seconds"]) / steps * 1e6


def run(*prefixes: str) -> None:
    for prefix in prefixes:
        if not any(name.startswith(prefix) for name in CASES):
            sys.exit(f"error: no case starts with {prefix}.\nChoose from: {', '.join(CASES)}.")
    chosen = {name: case for name, case in CASES.items() if name.startswith(prefixes or "")}
    failed = []
    with _release() as tree, _worker(RELEASE, tree) as old, _worker("this tree", ROOT) as new:
        print(f"\n{'µs per timestep':<30} {old.name:>9} {new.name:>9}  times as fast", flush=True)
        for name, case in chosen.items():
            try:
                result = _missing_data(case) or _race(case, old, new)
            except CaseError as error:
                result = str(error)
                failed.append(name)
            print(f"  {name:<28} {result}", flush=True)
    if failed:
        sys.exit(f"error: these cases failed: {', '.join(failed)}.")


def _race(case: Case, old: Worker, new: Worker) -> str:
    for worker in old, new:
        worker.learn(case.warm_up, case)
    slower = max(old.learn(PROBE_STEPS), new.learn(PROBE_STEPS))
    steps = max(100, round(ROUND_SECONDS * 1e6 / slower))
    rounds = [(old.learn(steps), new.learn(steps)) for _ in range(ROUNDS)]
    before, now = map(statistics.median, zip(*rounds, strict=True))
    ratios = [theirs / ours for theirs, ours in rounds]
    ratio = statistics.median(ratios)  # Of neighbouring rounds, which a busy host slows alike.
    return f"{before:9.3f} {now:9.3f}  {ratio:5.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def _missing_data(case: Case) -> str | None:
    root = os.environ.get("IMPRESSION_DATA")
    if case.needs and not (root and Path(root, case.needs).expanduser().is_dir()):
        return f"left out: there is no $IMPRESSION_DATA/{case.needs}"
    return None


@contextmanager
def _release() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive, tree = Path(folder, "release.zip"), Path(folder, "release")
        command = ["git", "archive", f"--output={archive}", RELEASE]
        try:
            subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError):
            sys.exit(
                f"error: git cannot give commit {RELEASE}, which `release` compares with.\n"
                "Install git, and run this in a clone that has the whole history."
            )
        unpack_archive(archive, tree)
        yield tree


@contextmanager
def _worker(name: str, tree: Path) -> Iterator[Worker]:
    environment = os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1"}
    if data := os.environ.get("IMPRESSION_DATA"):  # The worker starts in another folder.
        environment["IMPRESSION_DATA"] = str(Path(data).expanduser().resolve())
    command = [sys.executable, "-P", str(Path(__file__).with_name("worker.py"))]
    pipe = subprocess.PIPE
    with subprocess.Popen(
        command, cwd=tree, env=environment, stdin=pipe, stdout=pipe, text=True
    ) as process:
        yield Worker(name, process)
