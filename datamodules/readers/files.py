"""Which files a path stands for."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from datamodules.errors import InputError


class Listing(NamedTuple):
    files: list[Path]
    left_out: list[Path]
    """Visible files of other kinds, such as notes."""


def list_files(path: Path, extensions: Collection[str]) -> Listing:
    """A file, or the files in and below a folder, that end in an extension such as ".wav"."""
    listing = Listing([], [])
    for file in all_files(path):
        (listing.files if file.suffix.lower() in extensions else listing.left_out).append(file)
    if not listing.files:
        cause = "holds no file" if path.is_dir() else "is not a file"
        raise InputError(
            f"{path} {cause} of a kind that this stream reads.\n"
            f"Give --data.path one of these, or a folder of them: {', '.join(extensions)}."
        )
    return listing


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"{path} cannot be read: {error.strerror or error}.\n"
        "Check that it is there and that you may read it."
    )


@contextmanager
def explaining(path: Path) -> Iterator[None]:
    """Turns whatever a library raises on a file into an error that a user can act on."""
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError, BlockingIOError) as error:
        raise unreadable(error.filename or path, error) from error
    except ImportError as error:
        raise InputError(
            f"{path} needs a package that is missing: {error}.\nInstall it with pip."
        ) from error
    except MemoryError as error:
        raise InputError(
            f"{path} is damaged, or needs more memory than there is.\n"
            "Save it again as .npy, HDF5 or with MATLAB's -v7.3, which are read in pieces."
        ) from error
    except Exception as error:
        # On bad bytes, the libraries' parsers raise nearly every kind of exception there is.
        detail = " ".join(str(error).split())[:160] or type(error).__name__
        raise InputError(
            f"{path} is damaged or cut short ({detail}).\nCopy or save it again."
        ) from error


def extension(path: Path) -> str:
    """In lower case, and without that of gzip."""
    return (path.with_suffix("") if path.suffix.lower() == ".gz" else path).suffix.lower()


def all_files(path: Path) -> list[Path]:
    """A file, or the visible files in and below a folder."""
    try:
        if not path.exists():
            raise InputError(f"{path} does not exist.\nGive --data.path a file or a folder.")
        return list(_walk(path, seen=set())) if path.is_dir() else [path]
    except OSError as error:
        raise unreadable(error.filename or path, error) from error


def _walk(folder: Path, seen: set[Path]) -> Iterator[Path]:
    # Links to folders are followed, but once only, since they can form a loop.
    if folder.resolve() in seen:
        return
    seen.add(folder.resolve())
    for entry in sorted(folder.iterdir(), key=_natural_order):
        if entry.name.startswith((".", "~$")):
            continue
        if entry.is_dir():
            yield from _walk(entry, seen)
        else:
            yield entry


def _natural_order(path: Path) -> tuple[list[str | int], str]:
    """Puts take2 before Take10, whatever the locale and the file system."""
    parts = re.split(r"([0-9]+)", path.stem.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], path.name
