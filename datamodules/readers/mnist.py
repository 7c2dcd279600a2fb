"""Reads MNIST (LeCun, Cortes and Burges), and downloads it where it is missing."""

import gzip
import hashlib
import os
import zlib
from contextlib import suppress
from http.client import HTTPException
from pathlib import Path
from typing import NamedTuple
from urllib.request import urlopen

import numpy as np
from filelock import FileLock

from datamodules.chunk import Split
from datamodules.errors import InputError
from impression_native.folders import cache_folder

_FILES = [
    f"{part}-{kind}-ubyte" for part in ("train", "t10k") for kind in ("images-idx3", "labels-idx1")
]
_MIRROR = "https://ossci-datasets.s3.amazonaws.com/mnist/"
_PATIENCE = 30  # Seconds. A node without internet may never answer.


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
    root = _root(path)
    if not _is_complete(root):
        _download(root)
    try:
        train, train_labels, test, test_labels = (
            _read_idx(root / "MNIST" / "raw" / name) for name in _FILES
        )
        for images, labels in (train, train_labels), (test, test_labels):
            if images.shape != (*labels.shape, 28, 28) or len(labels) < 12:
                raise ValueError
    except ValueError:
        raise InputError(
            f"the files in {root / 'MNIST' / 'raw'} are damaged, or are not MNIST's.\n"
            "Delete them, and they will be downloaded again."
        ) from None

    def splits(training: np.ndarray, testing: np.ndarray) -> dict[Split, np.ndarray]:
        edge = len(training) * 11 // 12
        return {"train": training[:edge], "val": training[edge:], "test": testing}

    return Mnist(
        root, splits(train, test), splits(train_labels.astype("i8"), test_labels.astype("i8"))
    )


def _read_idx(path: Path) -> np.ndarray:
    """Read an IDX file of bytes: a type code, the number of axes, their sizes, and the values."""
    content = np.fromfile(path, np.uint8)
    if len(content) < 4 or content[:3].tolist() != [0, 0, 8] or content[3] not in (1, 3):
        raise ValueError
    header = 4 + 4 * int(content[3])
    return content[header:].reshape(content[4:header].view(">u4"))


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
    """Fetch the files that are missing, or unpack those that are there as archives."""
    raw = root / "MNIST" / "raw"
    try:
        raw.mkdir(parents=True, exist_ok=True)
        with FileLock(raw / "download.lock"):
            for name in _FILES:
                if not (raw / name).is_file():
                    (partial := raw / f"{name}.partial").write_bytes(_unpacked(raw / f"{name}.gz"))
                    partial.replace(raw / name)
    except OSError:
        raise InputError(
            f"MNIST is not in {raw}, and could not be downloaded to it.\nPut these files there, "
            f"plain or as .gz, from {_mirrors()[0]}: {', '.join(_FILES)}."
        ) from None


def _unpacked(archive: Path) -> bytes:
    """The content of the archive on disk, or else of the first mirror's that is whole."""
    for address in archive.as_uri(), *(mirror + archive.name for mirror in _mirrors()):
        with (
            suppress(OSError, EOFError, HTTPException, zlib.error),
            urlopen(address, timeout=_PATIENCE) as source,
        ):
            return gzip.decompress(source.read())
    raise FileNotFoundError(archive)


def _mirrors() -> list[str]:
    """Where MNIST is served. torchvision, if it is installed, keeps a current list."""
    try:
        from torchvision.datasets import MNIST
    except (ImportError, RuntimeError):  # The second, beside another build of PyTorch.
        return [_MIRROR]
    return list(MNIST.mirrors)
