"""A trained network in a notebook: arrays in and out, in the data's own units."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from datamodules.chunk import Chunk, Split
from datamodules.errors import InputError, check_range
from datamodules.readers.channels import match_channels
from datamodules.readers.options import unnamed_channels
from datamodules.stream import MOST_TIMESTEPS
from lightning_app.checkpoints import Checkpoint
from lightning_app.invocation import Invocation
from lightning_app.responses import Arrays, check_replica, joined, responses
from lightning_app.restoring import restore_network
from lightning_app.storage import write_bytes
from lit_models.rule import Activity

_BLOCK_VALUES = 2**20
_SETTLING_STEPS = 2_000  # A sample starts after these, by when the resting start is forgotten.


class Trained:
    """One checkpoint's network. Make one with `lightning_app.load`."""

    def __init__(self, invocation: Invocation, checkpoint: Checkpoint) -> None:
        self._checkpoint = checkpoint
        self._app = restore_network(invocation, checkpoint)
        self._learner = self._app.model
        self.stream = self._app.datamodule
        scaling, size = checkpoint.data_state, len(checkpoint.channels)
        self._offset = np.asarray(scaling.get("offset", np.zeros(size)))
        self._scale = np.asarray(scaling.get("scale", np.ones(size)))

    @property
    def channels(self) -> list[str]:
        return list(self._checkpoint.channels)

    @property
    def replicas(self) -> int:
        return self._learner.ensemble.total

    @property
    def timesteps(self) -> int:
        """How many it has learned from."""
        return self._learner.clock

    def encode(
        self, data: Any, channels: Sequence[str] | None = None, *, replica: int = 0
    ) -> Arrays:
        """The noise-free response to [timesteps, channels] data, starting from rest.

        With `channels`, or a data frame's own column names, the columns are matched by name.
        """
        return joined(self.encode_blocks(self._checked(data, channels), replica))

    def learn(self, data: Any, channels: Sequence[str] | None = None) -> None:
        """Train all replicas on the next timesteps. Where calls cut a series does not matter."""
        learner, values = self._learner, self._checked(data, channels)
        clock, before = learner.clock, {k: v.clone() for k, v in learner.state_dict().items()}
        was_finite = learner.finite_replicas
        try:
            for block in self._blocks(values):
                learner.learn(self._chunk("train", learner.clock, block))
            if not learner.finite_replicas[was_finite].all():
                raise InputError(
                    "the network diverged on this data, so the call was undone.\n"
                    "Check the data's units, or load the checkpoint with a lower rate."
                )
        except BaseException:  # Also a notebook's interrupt.
            learner.load_state_dict(before)
            learner.clock = clock
            raise

    def sample(self, timesteps: int, *, seed: int = 0, replica: int = 0) -> np.ndarray:
        """[timesteps, channels] drawn from the generative model."""
        return np.concatenate(list(self.sample_blocks(int(timesteps), seed, replica)))

    def weights(self, *, replica: int = 0) -> Arrays:
        """Matrices are [post, pre]. The network sees `(data - offset) / scale`."""
        check_replica(self._learner, replica)
        weights = {
            name: w[replica].numpy().copy() for name, w in self._learner.main_weights.items()
        }
        return weights | {"offset": self._offset.copy(), "scale": self._scale.copy()}

    def save(self, path: str | Path) -> None:
        """Write a checkpoint that every command can open."""
        stored = self._checkpoint
        now = self._app.saved_config()
        config = stored.config | {k: now[k] for k in ("model", "gate", "inactivation")}
        state = dict(self._learner.state_dict())
        checkpoint = replace(stored, config=config, clock=self.timesteps, state_dict=state)
        write_bytes(Path(path).expanduser(), checkpoint.to_bytes())

    # The commands use these two, which hold only a block at a time.

    def encode_blocks(
        self, values: np.ndarray, replica: int, origin: np.ndarray | float = 0.0
    ) -> Iterator[Arrays]:
        steps = self._block_steps
        chunks = (
            self._chunk("test", start, values[start : start + steps] + origin)
            for start in range(0, len(values), steps)
        )
        for results in responses(self._learner, chunks, replica):
            if "reconstruction" in results:
                results["reconstruction"] = results["reconstruction"] * self._scale + self._offset
            yield results

    def sample_blocks(self, timesteps: int, seed: int, replica: int) -> Iterator[np.ndarray]:
        check_range("timesteps", timesteps, least=1, most=MOST_TIMESTEPS)
        check_replica(self._learner, replica)
        learner, name = self._learner, self._learner.generates
        if name is None:
            raise InputError(f"{type(learner).__name__} has no generative model.\nUse predict.")

        def generate(first: int, last: int, state: Activity) -> Iterator[np.ndarray]:
            for start in range(first, last, self._block_steps):
                steps = min(self._block_steps, last - start)
                chunk = self._chunk("test", start, np.zeros((steps, len(self._scale))))
                chunk.gate, chunk.noise_label = torch.zeros(1, steps, 1), f"sample {seed}"
                generated = learner.run(chunk, state, record=[name])[name][replica].numpy()
                yield generated * self._scale + self._offset

        state = learner.resting_state()
        for _ in generate(0, _SETTLING_STEPS, state):
            pass
        yield from generate(_SETTLING_STEPS, _SETTLING_STEPS + timesteps, state)

    @property
    def _block_steps(self) -> int:
        neurons = sum(self._learner.blueprint.populations.values()) + len(self._scale)
        return max(1, _BLOCK_VALUES // (neurons * self.replicas))

    def _blocks(self, values: np.ndarray) -> Iterator[np.ndarray]:
        steps = self._block_steps
        return (values[start : start + steps] for start in range(0, len(values), steps))

    def _chunk(self, split: Split, start: int, values: np.ndarray) -> Chunk:
        stimulus = torch.from_numpy(((values - self._offset) / self._scale).astype(np.float32))
        resets = torch.zeros(len(values), dtype=torch.bool)
        return self._app.mark(Chunk(split, start, stimulus, resets))

    def _checked(self, data: Any, channels: Sequence[str] | None) -> np.ndarray:
        names = getattr(data, "columns", None) if channels is None else channels
        data = data.numpy(force=True) if isinstance(data, torch.Tensor) else data
        try:
            values = (
                np.ma.filled(data.astype(float), np.nan) if np.ma.isMA(data) else np.asarray(data)
            )
        except ValueError:
            values = np.empty(0)
        if (
            values.ndim != 2
            or not len(values)
            or (names is not None and len(names) != values.shape[1])
        ):
            raise InputError(
                f"the data has shape {values.shape}.\n"
                f"Give [timesteps, {len(self._scale)}] numbers, and a name for each column or none."
            )
        found = unnamed_channels(values.shape[1]) if names is None else list(map(str, names))
        values = values[:, match_channels(found, self.channels, "the data").columns]
        try:
            values = values.astype(
                float, casting="unsafe" if values.dtype == object else "same_kind"
            )
        except (TypeError, ValueError):
            raise InputError("the data is not all real numbers.\nConvert it to floats.") from None
        for row, column in np.argwhere(~np.isfinite(values))[:1]:
            raise InputError(
                f'the data, row {row}, channel "{self.channels[column]}": {values[row, column]} is '
                "not a finite number.\nFill the gap first."
            )
        return values
