"""Where native code cannot run, streams and rules give the same results in NumPy and PyTorch."""

import pytest
import torch

import impression
from datamodules import angle
from impression_native import jit


def forbid_native_code(patch):
    def refuse(*_):
        raise RuntimeError("executable memory is forbidden")

    patch.setattr(jit.Native, "__init__", refuse)
    patch.setattr(jit.Native, "function", refuse)
    jit.jit_failure.cache_clear()
    angle._path.cache_clear()


@pytest.fixture(autouse=True)
def ask_again_afterwards():
    yield
    jit.jit_failure.cache_clear()
    angle._path.cache_clear()


@pytest.mark.parametrize(
    "config", ["impression/synthetic", "microcircuit/regression", "task_plasticity/classification"]
)
def test_a_run_falls_back_and_says_so(config, monkeypatch, capsys):
    def weights():
        options = {"trainer.max_steps": 1, "data.chunk_steps": 40, "trainer.limit_val_batches": 0}
        return impression.fit(config, overrides=options).weights()

    native = weights()
    capsys.readouterr()
    forbid_native_code(monkeypatch)
    torch.testing.assert_close(weights(), native, rtol=1e-4, atol=1e-5)
    assert capsys.readouterr().err.count("native code cannot run here (executable memory") == 1
