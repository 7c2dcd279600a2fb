"""The batch that every stream makes and every learner takes."""

from dataclasses import dataclass, replace
from typing import Any, Literal

from torch import Tensor

Split = Literal["train", "val", "test"]


@dataclass
class Chunk:
    """Consecutive timesteps of a stream, and what callbacks mark them with."""

    split: Split
    start: int
    stimulus: Tensor
    """[timesteps, channels], float32. All replicas see the same stimulus."""
    resets: Tensor
    """[timesteps], bool: the learner forgets its activity before these. Always on the CPU."""
    gate: Tensor | None = None
    """[replicas, timesteps, 1 or neurons], written by phase gating. None means 1 throughout."""
    others_after: int = 0
    """How many of the following timesteps other processes are learning from meanwhile."""
    noise_label: str = ""
    """Another label gives the learner other noise."""

    @property
    def steps(self) -> int:
        return len(self.stimulus)

    @property
    def stop(self) -> int:
        return self.start + self.steps

    def part(self, first: int, last: int) -> "Chunk":
        """Timesteps [first, last), counted from the start of this chunk."""
        return Chunk(
            self.split,
            self.start + first,
            self.stimulus[first:last],
            self.resets[first:last],
            None if self.gate is None else self.gate[:, first:last],
            noise_label=self.noise_label,
        )

    def to(self, *args: Any, **kwargs: Any) -> "Chunk":
        """Lightning calls this to move a batch; without it, it would deep-copy the record."""
        gate = None if self.gate is None else self.gate.to(*args, **kwargs)
        return replace(self, stimulus=self.stimulus.to(*args, **kwargs), gate=gate)
