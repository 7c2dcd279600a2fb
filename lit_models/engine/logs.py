"""Takes what compiled timesteps have recorded for probes out of their logs."""

from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from datamodules.chunk import Probe
from lit_models.compiler.ir.buffers import Buffer
from lit_models.compiler.ir.events import Log
from lit_models.rule import Traces


class Logs:
    """The logs of one launch, for all its replicas."""

    def __init__(self, replicas: int) -> None:
        self.replicas = replicas
        self.arrays: dict[Buffer, np.ndarray] = {}
        self.most_steps = 2**62
        """How many timesteps may run before `empty` is called."""
        self._logs: dict[Probe, tuple[Log, torch.Size]] = {}
        self._taken: dict[tuple[Buffer, int], list[np.ndarray]] = defaultdict(list)

    def add(self, probe: Probe, log: Log, shape: torch.Size) -> None:
        """`shape` is that of one replica's values in one timestep."""
        if probe not in self._logs:
            self._logs[probe] = log, shape
            for buffer in (part.detail for part in log if part):
                self.arrays[buffer] = np.zeros((self.replicas, *buffer.shape), buffer.dtype.stored)
            steps = log.rows // shape[0] if log.places else log.rows * (probe.every or 1)
            self.most_steps = min(self.most_steps, steps)

    def empty(self, replica: int) -> None:
        for log, _ in self._logs.values():
            lengths = self.arrays[log.length.detail]
            for buffer in (part.detail for part in log[1:] if part):
                rows = self.arrays[buffer][replica, : lengths[replica]]
                self._taken[buffer, replica].append(rows.copy())
            lengths[replica] = 0

    def traces(self, steps: int) -> Traces:
        traces = {}
        for probe, (log, shape) in self._logs.items():
            if log.places:
                traces[probe] = self._events(log, (self.replicas, steps, *shape))
            elif len((rows := self._by_replica(log.values.detail))[0]):
                samples = torch.from_numpy(np.stack(rows)).view(self.replicas, -1, *shape)
                traces[probe] = samples if probe.every else samples.to_sparse()
        return traces

    def _events(self, log: Log, shape: tuple[int, ...]) -> Tensor:
        values, steps, places = (self._by_replica(part.detail) for part in log[1:] if part)
        replicas = np.arange(self.replicas).repeat(list(map(len, values)))
        indices = np.stack([replicas, np.concatenate(steps), np.concatenate(places)])
        return torch.sparse_coo_tensor(
            torch.from_numpy(indices),
            torch.from_numpy(np.concatenate(values)),
            shape,
            check_invariants=False,
            is_coalesced=True,
        )

    def _by_replica(self, buffer: Buffer) -> list[np.ndarray]:
        return [np.concatenate(self._taken[buffer, replica]) for replica in range(self.replicas)]
