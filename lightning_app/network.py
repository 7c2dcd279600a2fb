"""A checkpoint's network without its stream: blocks of data in and out, in the data's units."""

from collections.abc import Iterator

import numpy as np
import torch

from datamodules.chunk import Chunk, Split
from datamodules.errors import InputError, check_range
from datamodules.stream import MOST_TIMESTEPS
from lightning_app.checkpoints import Checkpoint
from lightning_app.invocation import Invocation
from lightning_app.responses import Arrays, check_replica, responses
from lightning_app.restoring import restore_network
from lit_models.rule import Activity

_BLOCK_VALUES = 2**20
_SETTLING_STEPS = 2_000  # A sample starts after these, by when the resting start is forgotten.


class Network:
    def __init__(self, invocation: Invocation, checkpoint: Checkpoint) -> None:
        self.checkpoint, self.app = checkpoint, restore_network(invocation, checkpoint)
        self.learner = self.app.model
        scaling, size = checkpoint.data_state, len(checkpoint.channels)
        self._offset = np.asarray(scaling.get("offset", np.zeros(size)))
        self._scale = np.asarray(scaling.get("scale", np.ones(size)))

    def weights(self, replica: int) -> Arrays:
        check_replica(self.learner, replica)
        weights = {name: w[replica].numpy().copy() for name, w in self.learner.main_weights.items()}
        return weights | {"offset": self._offset.copy(), "scale": self._scale.copy()}

    def encode_blocks(
        self, values: np.ndarray, replica: int, origin: np.ndarray | float = 0.0
    ) -> Iterator[Arrays]:
        steps = self._block_steps
        chunks = (
            self.chunk("test", start, values[start : start + steps] + origin)
            for start in range(0, len(values), steps)
        )
        for results in responses(self.learner, chunks, replica):
            if "reconstruction" in results:
                results["reconstruction"] = results["reconstruction"] * self._scale + self._offset
            yield results

    def sample_blocks(self, timesteps: int, seed: int, replica: int) -> Iterator[np.ndarray]:
        check_range("timesteps", timesteps, least=1, most=MOST_TIMESTEPS)
        check_replica(self.learner, replica)
        learner, name = self.learner, self.learner.generates
        if name is None:
            raise InputError(f"{type(learner).__name__} has no generative model.\nUse predict.")

        def generate(first: int, last: int, state: Activity) -> Iterator[np.ndarray]:
            for start in range(first, last, self._block_steps):
                steps = min(self._block_steps, last - start)
                chunk = self.chunk("test", start, np.zeros((steps, len(self._scale))))
                chunk.gate, chunk.noise_label = torch.zeros(1, steps, 1), f"sample {seed}"
                generated = learner.run(chunk, state, record=[name])[name][replica].numpy()
                yield generated * self._scale + self._offset

        state = learner.resting_state()
        for _ in generate(0, _SETTLING_STEPS, state):
            pass
        yield from generate(_SETTLING_STEPS, _SETTLING_STEPS + timesteps, state)

    @property
    def _block_steps(self) -> int:
        neurons = sum(self.learner.blueprint.populations.values()) + len(self._scale)
        return max(1, _BLOCK_VALUES // (neurons * self.learner.ensemble.total))

    def blocks(self, values: np.ndarray) -> Iterator[np.ndarray]:
        steps = self._block_steps
        return (values[start : start + steps] for start in range(0, len(values), steps))

    def chunk(self, split: Split, start: int, values: np.ndarray) -> Chunk:
        stimulus = torch.from_numpy(((values - self._offset) / self._scale).astype(np.float32))
        resets = torch.zeros(len(values), dtype=torch.bool)
        return self.app.mark(Chunk(split, start, stimulus, resets))
