"""What the old and the new MATLAB formats share."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from datamodules.readers.arrays.variable import block_rows

NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
NOT_A_MATRIX = (
    "is text, or an object such as a table.\n"
    "Save the data as a numeric matrix, as table2array makes."
)


def sparse_pieces(matrix: Any, axis: int) -> Iterator[np.ndarray]:
    """`Numbers.read` for a SciPy sparse matrix."""
    matrix = matrix.tocsc()
    matrix.check_format()  # SciPy's compiled code trusts the indices.
    rows, step = (matrix.T if axis else matrix).tocsr(), block_rows(matrix, axis)
    for start in range(0, rows.shape[0], step):
        yield rows[start : start + step].toarray()
