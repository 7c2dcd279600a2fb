"""Which format a file has, by its content, and whether its extension agrees."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from datamodules.errors import InputError
from datamodules.readers.arrays import npy
from datamodules.readers.arrays.variable import Variable
from datamodules.readers.options import ReadingOptions

EXTENSIONS = ".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".nwb"

_EXTENSIONS_OF = {
    "NumPy array": (".npy",),
    "zip": (".npz",),
    "MATLAB": (".mat", ".set"),
    "MATLAB v7.3": (".mat", ".set"),
    "HDF5": (".h5", ".hdf5", ".hdf", ".nwb"),
}
_HDF5 = b"\x89HDF\r\n\x1a\n"


@contextmanager
def open_variables(path: Path, options: ReadingOptions) -> Iterator[list[Variable]]:
    """SciPy and h5py are slow to import, so their modules wait until a file needs them."""
    kind = _checked_format(path)
    if kind == "NumPy array":
        yield [npy.npy_variable(path)]
    elif kind == "zip":
        yield npy.npz_variables(path)
    elif kind == "MATLAB":
        from datamodules.readers.arrays import mat

        yield mat.variables(path, options)
    else:
        from datamodules.readers.arrays import frames, hdf5, mat73, nwb

        with hdf5.open_file(path) as file:
            if kind == "MATLAB v7.3":
                yield mat73.variables(file, options)
            elif nwb.is_nwb(file):
                yield nwb.variables(file, options)
            elif path.suffix.lower() == ".nwb":
                raise InputError(f"{path} is HDF5, but not NWB 2.\nRename it to end in .h5.")
            else:
                yield frames.variables(file, options)


def _checked_format(path: Path) -> str:
    extension = path.suffix.lower()
    with path.open("rb") as file:
        head = file.read(2**16 + len(_HDF5))
    if not head:
        raise InputError(f"{path} is empty.\nCopy or save it again.")
    if head.startswith(b"\x0e\x03\x13\x01"):
        raise InputError(f"{path} is HDF4, which is not read.\nConvert it with h4toh5.")
    kind = _format(head, extension)
    if kind is None:
        raise InputError(
            f"{path} is damaged, or is not the {extension} file that its name says.\n"
            "Save it again in that format; or if it is a table of text, rename it to end in .csv."
        )
    if extension not in _EXTENSIONS_OF[kind]:
        raise InputError(
            f"{path} is not what its name says: its format is {kind}.\n"
            f"Rename it to end in {_EXTENSIONS_OF[kind][0]}."
        )
    return kind


def _format(head: bytes, extension: str) -> str | None:
    if head.startswith(b"\x93NUMPY"):
        return "NumPy array"
    if head.startswith(b"PK"):
        return "zip"
    # HDF5 may follow a block of the writer's own, whose size is a power of two.
    if any(head.startswith(_HDF5, start) for start in (0, *(2**n for n in range(9, 17)))):
        return "MATLAB v7.3" if head.startswith(b"MATLAB") else "HDF5"
    if head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return "MATLAB"
    # Version 4 has no signature, but begins with a small integer.
    return "MATLAB" if extension == ".mat" and 0 in head[:4] else None
