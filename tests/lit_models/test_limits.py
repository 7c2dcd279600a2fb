"""Memory, and what other devices lack."""

import resource
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from lightning_app.inference.writers.arrays import collect
from lit_models.engine import memory_limits as memory
from lit_models.impression import Impression
from tests.compiler.rules import chunk
from tests.forked import Forked
from tests.support import ROOT, SMALL, finish, refusal, start


@pytest.mark.parametrize(
    ("groups", "file"),
    [
        ("0::/job/step\n", "job/memory.max"),
        ("0::/seen/from/outside\n", "memory.max"),
        ("5:cpu:/\n4:memory:/docker/abc\n0::/\n", "memory/memory.limit_in_bytes"),
    ],
)
def test_a_containers_limit_counts(groups, file, monkeypatch):
    for name in "_PROCESS", "_GROUPS":
        monkeypatch.setattr(memory, name, Path.cwd())
    Path("cgroup").write_text(groups)
    Path("status").write_text("VmRSS:\t 1000 kB\n")
    Path(file).parent.mkdir(exist_ok=True)
    Path(file).write_text("500000000\n")
    assert memory.memory_limit() == 500_000_000 - 1_024_000


def ulimit(size, kind=resource.RLIMIT_AS):
    return lambda: resource.setrlimit(kind, (int(size),) * 2)


def test_ulimit_counts():
    limit = ulimit(memory._used("VmSize") + 1e9)
    error = finish(Forked("fit", *SMALL, "--model.latents=[15000,15000]", before=limit), code=2)
    assert "needs 7.2 GB" in error and "`ulimit -v`" in error


def test_a_small_run_needs_little_beyond_its_libraries():
    limit = ulimit(memory._used("VmSize") + 2**28)
    assert "Reached" in finish(Forked("fit", *SMALL, "--model.replicas=2", before=limit))


@pytest.mark.parametrize(
    ("flag", "kind"), [("-v", resource.RLIMIT_AS), ("-d", resource.RLIMIT_DATA)]
)
def test_a_limit_too_low_for_pytorch_is_named(flag, kind):
    error = finish(start("fit", *SMALL, preexec_fn=ulimit(1e8, kind)), code=2)
    assert error.startswith(f"error: `ulimit {flag}` allows 0.1 GB") and "Raise it" in error


@pytest.mark.parametrize(
    ("fault", "blamed"),
    [
        ("dispatch._load = lambda _: os.abort()", True),
        ("dispatch._run = lambda *_: fail(ImportError('failed to map segment'))", True),
        ('dispatch._run = lambda *_: fail(RuntimeError("can\'t start new thread"))', True),
        ("dispatch._run = lambda *_: fail(RuntimeError('a bug'))", False),
    ],
)
def test_a_limit_is_blamed_only_for_what_it_causes(fault, blamed):
    code = (
        "import os\nfrom lightning_app.commands import dispatch\n"
        f"def fail(error): raise error\n{fault}\ndispatch.dispatch({['fit', *SMALL]})"
    )
    result = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, preexec_fn=ulimit(4e9), capture_output=True
    )
    assert result.stderr.startswith(b"error: `ulimit -v`" if blamed else b"Traceback")


def test_an_allocation_that_fails_is_explained(capsys, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: float("inf"))
    assert "memory ran out" in refusal(capsys, "fit", *SMALL, "--model.latents=[10000000,10000000]")


def test_a_table_of_unknown_length_is_not_held_in_memory():
    blocks = ({"rates": np.full((1_000 * (k % 3), 100), k)} for k in range(90))
    tracemalloc.start()
    table = collect(blocks, Path("out.npz"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < table["rates"].nbytes / 10
    assert table["rates"][[0, 1_000, -1], 0].tolist() == [1, 2, 89]
    assert collect([{"neuron": np.zeros(0, int)}], Path("out.npz"))["neuron"].shape == (0,)


def test_a_run_on_another_device_is_not_called_compiled():
    learner = Impression([2])
    learner.prepare(3)
    learner.to("meta").engine.learn(chunk(2, 0, 3).to("meta"))
    learner.to_empty(device="cpu")
    assert not learner.engine.ran_natively
