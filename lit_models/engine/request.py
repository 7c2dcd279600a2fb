"""What a backend is asked to do."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from datamodules.chunk import Chunk, Probe
from impression_native.noise import Noise
from lit_models.rule import Activity, Traces


@dataclass
class Request:
    """Timesteps of `Learner.run` in which the same neurons are silent."""

    chunk: Chunk
    state: Activity
    learning: bool
    record: Collection[str | Probe]
    noise: list[Noise] | None
    alive: dict[str, Tensor]
    plastic: bool
    """False where an inactivation has stopped the learning."""

    @property
    def gate(self) -> Tensor:
        """[replicas or 1, timesteps, 1 or neurons]."""
        chunk = self.chunk
        return chunk.stimulus.new_ones(1, chunk.steps, 1) if chunk.gate is None else chunk.gate

    def part(self, first: int, last: int) -> "Request":
        whole = (first, last) == (0, self.chunk.steps)
        return self if whole else replace(self, chunk=self.chunk.part(first, last))


def joined(parts: Sequence[tuple[int, Traces]]) -> Traces:
    """Consecutive traces, each with its length. A measure is zero in those that leave it out."""
    if len(parts) == 1:
        return parts[0][1]
    examples = {name: trace for _, traces in parts for name, trace in traces.items()}

    def filled(name: str | Probe, steps: int, traces: Traces) -> Tensor:
        replicas, _, *shape = (example := examples[name]).shape
        steps = 0 if isinstance(name, Probe) else steps  # No sample was due.
        return traces[name] if name in traces else example.new_zeros(replicas, steps, *shape)

    return {name: torch.cat([filled(name, *part) for part in parts], 1) for name in examples}
