"""A trained network in a notebook: arrays in and out, in the data's own units."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from datamodules.errors import InputError
from datamodules.readers.channels import match_channels
from datamodules.readers.options import unnamed_channels
from lightning_app.network import Network
from lightning_app.responses import Arrays, joined
from lightning_app.storage import write_bytes


class Trained:
    """One checkpoint's network. Make one with `lightning_app.load`."""

    def __init__(self, network: Network) -> None:
        self._network, self._learner = network, network.learner

    @property
    def channels(self) -> list[str]:
        return list(self._network.checkpoint.channels)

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
        return joined(self._network.encode_blocks(self._checked(data, channels), replica))

    def learn(self, data: Any, channels: Sequence[str] | None = None) -> None:
        """Train all replicas on the next timesteps. Where calls cut a series does not matter."""
        learner, values = self._learner, self._checked(data, channels)
        clock, before = learner.clock, {k: v.clone() for k, v in learner.state_dict().items()}
        was_finite = learner.finite_replicas
        try:
            for block in self._network.blocks(values):
                learner.learn(self._network.chunk("train", learner.clock, block))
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
        return np.concatenate(list(self._network.sample_blocks(int(timesteps), seed, replica)))

    def weights(self, *, replica: int = 0) -> Arrays:
        """Matrices are [post, pre]. The network sees `(data - offset) / scale`."""
        return self._network.weights(replica)

    def save(self, path: str | Path) -> None:
        """Write a checkpoint that every command can open."""
        stored = self._network.checkpoint
        now = self._network.app.saved_config()
        config = stored.config | {k: now[k] for k in ("model", "gate", "inactivation")}
        state = dict(self._learner.state_dict())
        checkpoint = replace(stored, config=config, clock=self.timesteps, state_dict=state)
        write_bytes(Path(path).expanduser(), checkpoint.to_bytes())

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
                f"Give [timesteps, {len(self.channels)}] numbers, and name all columns or none."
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
