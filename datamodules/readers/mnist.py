"""MNIST (LeCun, Cortes and Burges), through torchvision."""

import hashlib
import os
import socket
from pathlib import Path
from typing import NamedTuple

import numpy as np
from filelock import FileLock

from datamodules.chunk import Split
from datamodules.errors import InputError
from datamodules.primitives.folders import cache_folder

_FILES = [
    f"{part}-{kind}-ubyte" for part in ("train", "t10k") for kind in ("images-idx3", "labels-idx1")
]
_PATIENCE = 30  # seconds


class Mnist(NamedTuple):
    root: Path
    images: dict[Split, np.ndarray]
    """[images, 28, 28] bytes. The last twelfth of the official training set validates."""
    labels: dict[Split, np.ndarray]

    @property
    def digest(self) -> str:
        digest = hashlib.sha256()
        for values in *self.images.values(), *self.labels.values():
            digest.update(values.data)
        return digest.hexdigest()


def read_mnist(path: str | None) -> Mnist:
    """`path` holds `MNIST/raw`, or is one of those two folders."""
    from torchvision.datasets import MNIST

    root = _root(path)
    if not _is_complete(root):
        _download(root)
    try:
        train, test = MNIST(root), MNIST(root, train=False)
        if any(s.data.shape != (len(s.targets), 28, 28) or len(s) < 12 for s in (train, test)):
            raise ValueError
    except (AssertionError, KeyError, RuntimeError, TypeError, ValueError):
        raise InputError(
            f"the files in {root / 'MNIST' / 'raw'} are damaged, or are not MNIST's.\n"
            "Delete them, and they will be downloaded again."
        ) from None

    def splits(training: np.ndarray, testing: np.ndarray) -> dict[Split, np.ndarray]:
        edge = len(training) * 11 // 12
        return {"train": training[:edge], "val": training[edge:], "test": testing}

    images = splits(train.data.numpy(), test.data.numpy())
    return Mnist(root, images, splits(train.targets.numpy(), test.targets.numpy()))


def _root(path: str | None) -> Path:
    if path is None:
        shared = Path(os.environ.get("IMPRESSION_DATA") or cache_folder()).expanduser()
        return (shared if _is_complete(shared) else cache_folder()).absolute()
    given = Path(path).expanduser().absolute()
    if not path or not given.is_dir():
        raise InputError(
            f'--data.path "{path}" is not a folder.\nGive the one above MNIST/raw, or none.'
        )
    if given.parts[-2:] == ("MNIST", "raw"):
        return given.parent.parent
    return given.parent if given.name == "MNIST" and not _is_complete(given) else given


def _is_complete(root: Path) -> bool:
    return all((root / "MNIST" / "raw" / name).is_file() for name in _FILES)


def _download(root: Path) -> None:
    """torchvision also unpacks any archives that are there already."""
    from torchvision.datasets import MNIST

    raw, timeout = root / "MNIST" / "raw", socket.getdefaulttimeout()
    socket.setdefaulttimeout(_PATIENCE)  # A node without internet may never answer.
    try:
        raw.mkdir(parents=True, exist_ok=True)
        with FileLock(raw / "download.lock"):
            MNIST(root, download=True)
    except (OSError, RuntimeError):
        raise InputError(
            f"MNIST is not in {raw}, and could not be downloaded to it.\nPut these files there, "
            f"plain or as .gz, from {MNIST.mirrors[0]}: {', '.join(_FILES)}."
        ) from None
    finally:
        socket.setdefaulttimeout(timeout)
