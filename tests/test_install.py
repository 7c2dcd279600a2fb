"""The product beside the user's own libraries."""

import gzip
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from datamodules.errors import InputError
from datamodules.readers import mnist
from tests.support import ROOT, write_mnist


def test_nothing_that_is_required_would_replace_the_users_pytorch():
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert [x for x in required if x.startswith("torch")] == ["torch>=2.10", "torchaudio>=2.10"]


def test_a_run_leaves_stderr_empty():
    command = [sys.executable, ROOT / "train.py", "fit", "--config=classic/oja"]
    result = subprocess.run([*command, "--data.timesteps=100"], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")


def test_a_fit_from_python_loads_neither_torchvision_nor_torchaudio():
    code = (
        f"import sys; sys.path.insert(0, {str(ROOT)!r}); import impression; "
        "impression.fit('classic/oja', None, {'data.timesteps': 100}); "
        "print('loaded', {'torchvision', 'torchaudio'} & sys.modules.keys())"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "loaded set()" in result.stdout and result.stderr == ""


def test_mnist_is_read_as_torchvision_reads_it():
    datasets = pytest.importorskip("torchvision.datasets")
    ours, theirs = mnist.read_mnist(str(write_mnist("."))), datasets.MNIST(".", train=False)
    np.testing.assert_array_equal(ours.images["test"], theirs.data.numpy(), strict=True)
    np.testing.assert_array_equal(ours.labels["test"], theirs.targets.numpy(), strict=True)


def test_mnist_is_downloaded_without_torchvision(monkeypatch, tmp_path):
    mirror = Path(write_mnist(tmp_path / "mirror"), "MNIST", "raw")
    monkeypatch.setitem(sys.modules, "torchvision.datasets", None)
    monkeypatch.setattr(mnist, "_MIRROR", f"{mirror.as_uri()}/")
    archives = {Path(f"{file}.gz"): gzip.compress(file.read_bytes()) for file in mirror.iterdir()}
    for archive, content in archives.items():
        archive.write_bytes(content[:-9])
    with pytest.raises(InputError, match="could not be downloaded"):
        mnist.read_mnist(".")
    for archive, content in archives.items():
        archive.write_bytes(content)
    assert mnist.read_mnist(".").digest == mnist.read_mnist(str(mirror)).digest
