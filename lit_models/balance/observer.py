"""The spike table and the pictures of a spiking network."""

import math

import numpy as np

from datamodules.chunk import Chunk
from lit_models.engine.runner import Engine
from lit_models.observer import Observer, Pictures

_COLUMNS, _MS, _HEIGHT = 500, 1_000, 200


class SpikeObserver(Observer):
    noisy_outputs = True
    picture_steps = 20_000

    def __init__(self, engine: Engine, step_ms: float) -> None:
        super().__init__(engine)
        self.step_ms = step_ms
        self.outputs = {"spikes": "spikes"}
        self.remarks |= {"loss": "of the decoder", "rate": "Hz"}

    def tabulate(self, chunk: Chunk, traces: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        step, neuron = traces["spikes"].nonzero()
        return {"time_ms": ((chunk.start + step) * self.step_ms).round(6), "neuron": neuron}

    def pictures(self, chunk: Chunk) -> Pictures:
        """The raster and the two series show the same second, with time to the right."""
        chunk = chunk.part(0, math.ceil(_MS / self.step_ms))
        traces = self.engine.run(
            chunk, self.engine.resting_state(), record=["spikes", "reconstruction"]
        )
        stride = -(-chunk.steps // _COLUMNS)
        spikes = np.maximum.reduceat(
            traces["spikes"][0].cpu().numpy(), range(0, chunk.steps, stride)
        )
        seen, decoded = (
            s[::stride].T.cpu().numpy() for s in (chunk.stimulus, traces["reconstruction"][0])
        )
        fields = self.engine.weights["feedforward"][0].cpu().numpy()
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
