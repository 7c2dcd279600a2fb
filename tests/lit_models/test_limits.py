"""Memory, and what other devices lack."""

import resource
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from lightning_app.inference.writers.arrays import collect
from lit_models.engine import memory
from lit_models.impression import Impression
from tests.compiler.rules import chunk
from tests.support import SMALL, finish, refusal, start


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


def test_ulimit_counts():
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (8 * 10**9,) * 2)

    process = start("fit", *SMALL, "--model.latents=[15000,15000]", preexec_fn=limit)
    assert "needs 7.2 GB" in finish(process, code=2)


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
