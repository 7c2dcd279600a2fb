"""What TensorBoard shows of the first replica."""

import math
from typing import TYPE_CHECKING

import numpy as np

from datamodules.chunk import Chunk
from lit_models.curve import Curve

if TYPE_CHECKING:
    from lit_models.balance.module import Balance

_COLUMNS, _MS, _HEIGHT = 500, 1_000, 200


def draw(learner: "Balance", chunk: Chunk) -> dict[str, np.ndarray | Curve]:
    """The raster and the two series show the same second, with time to the right."""
    chunk = chunk.part(0, math.ceil(_MS / learner.step_ms))
    traces = learner.run(chunk, learner.resting_state(), record=["spikes", "reconstruction"])
    stride = -(-chunk.steps // _COLUMNS)
    spikes = np.maximum.reduceat(traces["spikes"][0].cpu().numpy(), range(0, chunk.steps, stride))
    seen, decoded = (
        s[::stride].T.cpu().numpy() for s in (chunk.stimulus, traces["reconstruction"][0])
    )
    fields = learner.feedforward[0].cpu().numpy()
    return {
        "raster": _tall(spikes.T),
        "input_above_reconstruction": _tall(np.vstack([seen, seen[:1] * np.nan, decoded])),
        "receptive_fields": _tall(mosaic(fields, chunk.image_width), wide=True),
    }


def mosaic(fields: np.ndarray, width: int | None) -> np.ndarray:
    """[neurons, channels] as images side by side; where there are two images, on minus off."""
    if not width:
        return fields
    layers = fields.reshape(len(fields), -1, width, width)
    images = layers[:, 0] - layers[:, 1:].sum(1)
    columns = math.ceil(math.sqrt(len(images)))
    spare = (0, -len(images) % columns), (0, 1), (0, 1)
    grid = np.pad(images, spare, constant_values=np.nan).reshape(-1, columns, width + 1, width + 1)
    return grid.swapaxes(1, 2).reshape(-1, columns * (width + 1))[:-1, :-1]


def _tall(matrix: np.ndarray, wide: bool = False) -> np.ndarray:
    rows, columns = (max(1, _HEIGHT // side) for side in matrix.shape)
    return matrix.repeat(rows, 0).repeat(columns if wide else 1, 1)
