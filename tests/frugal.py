"""A pytest plugin that spares the tests work which checks nothing."""

import gc
import os

import pytest
import torch
from threadpoolctl import threadpool_limits


@pytest.fixture(scope="session", autouse=True)
def one_thread_for_arithmetic():
    """The tensors are tiny, and idle threads would spin on the other workers' cores."""
    torch.set_num_threads(1)
    with pytest.MonkeyPatch.context() as patch, threadpool_limits(1):
        patch.setenv("OMP_NUM_THREADS", "1")  # For child processes, and libraries loaded later.
        yield


@pytest.fixture(scope="session", autouse=True)
def imports_are_not_garbage():
    """Each full collection would walk through all of PyTorch. The command line does this too."""
    gc.freeze()
    gc.set_threshold(20_000)
    yield
    gc.unfreeze()  # Otherwise Triton, which PyTorch loads, reports a leak.


@pytest.fixture(scope="session", autouse=True)
def no_waiting_for_the_disk():
    """Only a power cut could tell the difference, and a short run saves some sixty files."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: None)
        yield
