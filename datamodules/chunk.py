"""The batch that every stream makes and every learner takes."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

Split = Literal["train", "val", "test"]


class Trials(NamedTuple):
    """Where each timestep stands in a stream of trials or patterns."""

    number: np.ndarray
    step: np.ndarray
    """Counted from 0 within its trial."""
    last: np.ndarray
    """Whether it ends its trial."""

    @classmethod
    def regular(cls, start: int, steps: int, duration: int) -> "Trials":
        number, step = np.divmod(np.arange(start, start + steps), duration)
        return cls(number, step, step == duration - 1)


class Silence(NamedTuple):
    """What one inactivation does to a chunk."""

    when: np.ndarray
    """[timesteps], bool."""
    alive: dict[str, Tensor]
    """[replicas, neurons] of 0 and 1, for each population that it touches."""
    plastic: bool = True


class Probe(NamedTuple):
    """Asks for a part of an activity, a measure or a weight, which would be too large whole."""

    name: str
    every: int | None = None
    """For [replicas, samples, ...] in the timesteps that are multiples of this. None asks for
    events: a sparse [replicas, timesteps, neurons] tensor."""
    indices: tuple[int, ...] | None = None
    """The places to sample, along the first axis after the replicas. By default, all."""
    mean: bool = False
    """Whether to take the mean along that axis instead."""


@dataclass
class Chunk:
    """Consecutive timesteps of a stream, and what callbacks mark them with."""

    split: Split
    start: int
    stimulus: Tensor
    """[timesteps, channels], float32."""
    resets: Tensor
    """[timesteps], bool: the learner forgets its activity before these. Always on the CPU."""
    targets: dict[str, Tensor] = field(default_factory=dict)
    """[timesteps, size], float32: what a task asks for, by name."""
    trials: Trials | None = None
    gate: Tensor | None = None
    """[replicas, timesteps, 1 or neurons], written by phase gating. None means 1 throughout."""
    silences: tuple[Silence, ...] = ()
    """Written by inactivation."""
    others_after: int = 0
    """How many of the following timesteps other processes are learning from meanwhile."""
    noise_label: str = ""
    """Another label gives the learner other noise."""
    image_width: int | None = None
    """Where the stimulus is an image, row by row."""
    own: tuple["Chunk", ...] = ()
    """The stimulus and the targets of each replica here, if they do not all see this chunk's."""
    probes: tuple[Probe, ...] = ()
    """Written by monitors."""
    closed_loop: bool = False
    """Whether a world makes the stimulus as the timesteps run, so that `stimulus` is blank."""
    feedback: Tensor | None = None
    """[timesteps, 2]: each timestep's reward and whether an episode has ended, where a user gives
    those."""

    @property
    def steps(self) -> int:
        return len(self.stimulus)

    @property
    def stop(self) -> int:
        return self.start + self.steps

    def by_replica(self, target: str | None = None) -> Tensor:
        """[replicas or 1, timesteps, size]: the stimulus, or a target."""
        found = [c.targets[target] if target else c.stimulus for c in self.own or [self]]
        return found[0][None] if len(found) == 1 else torch.stack(found)

    def outcomes(self) -> Tensor:
        """The `feedback`, or zeros."""
        return self.stimulus.new_zeros(self.steps, 2) if self.feedback is None else self.feedback

    def part(self, first: int, last: int) -> "Chunk":
        """Timesteps [first, last), counted from the start of this chunk."""
        return Chunk(
            self.split,
            self.start + first,
            self.stimulus[first:last],
            self.resets[first:last],
            {name: target[first:last] for name, target in self.targets.items()},
            self.trials and Trials(*(column[first:last] for column in self.trials)),
            None if self.gate is None else self.gate[:, first:last],
            tuple(silence._replace(when=silence.when[first:last]) for silence in self.silences),
            noise_label=self.noise_label,
            image_width=self.image_width,
            own=tuple(chunk.part(first, last) for chunk in self.own),
            closed_loop=self.closed_loop,
            feedback=None if self.feedback is None else self.feedback[first:last],
        )

    def to(self, *args: Any, **kwargs: Any) -> "Chunk":
        """Lightning calls this to move a batch; without it, it would deep-copy the record."""

        def moved(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
            return {name: tensor.to(*args, **kwargs) for name, tensor in tensors.items()}

        return replace(
            self,
            stimulus=self.stimulus.to(*args, **kwargs),
            targets=moved(self.targets),
            gate=None if self.gate is None else self.gate.to(*args, **kwargs),
            silences=tuple(s._replace(alive=moved(s.alive)) for s in self.silences),
        )
