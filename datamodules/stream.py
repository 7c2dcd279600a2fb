"""What all streams share: addressable timesteps, cut into chunks for Lightning."""

import copy
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np
from pytorch_lightning import LightningDataModule

from datamodules.arguments import constructor_arguments
from datamodules.chunk import Chunk, Split
from datamodules.errors import InputError, check_range
from datamodules.names import Computed, FrameworkView

MOST_TIMESTEPS = 10**12
MOST_CHUNK_VALUES = 2**22


class Stream(LightningDataModule):
    """A time series whose timesteps depend on the seed and their index, and on nothing read before.

    The training split has no end; a pass (a Lightning epoch) is the next `timesteps` of it.

    Args:
        timesteps: The length of one pass. By default, the stream's own length.
        chunk_steps: The most timesteps in one batch. It changes the speed, never the result.
    """

    free_on_resume: ClassVar[frozenset[str]] = frozenset({"timesteps", "chunk_steps"})
    """The options that may differ from a checkpoint's, because they leave the data as it is."""
    step_ms: float | None = None
    """The duration of a timestep, if it has one."""
    task_start: int | None = None
    """The timestep at which it expects the gate to open, if it does."""

    takes_arrays: ClassVar[bool] = False
    """Whether `take` works."""
    has_gaps = False
    """Whether the stimulus may hold NaN, for a value that is missing."""

    def __init__(self, timesteps: int | None = None, chunk_steps: int = 50_000) -> None:
        super().__init__()
        if timesteps is not None:
            check_range("data.timesteps", timesteps, least=1, most=MOST_TIMESTEPS)
        check_range("data.chunk_steps", chunk_steps, least=1)
        self._framework_arguments = constructor_arguments(self)
        self.timesteps = timesteps
        self.chunk_steps = chunk_steps
        self.seed = 0
        self._framework_original: Stream | None = None
        self._framework_copies: dict[tuple[int, int], Stream] = {}
        self.channels: list[str] = []
        self._framework_cursor = Cursor()
        self._framework_opened_with_seed: int | None = None

    @property
    def _framework(self) -> "Stream":
        """The way to any undocumented member, whose name a user's stream may use for its own."""
        return cast(Stream, FrameworkView(self, Stream))

    @Computed
    def cursor(self) -> "Cursor":
        return self._framework_cursor

    @Computed
    def opened_with_seed(self) -> int | None:
        return self._framework_opened_with_seed

    def open(self) -> None:
        """Get ready to be read, and name the `channels`. The seed is set by now.

        What `load_state_dict` restored before this call is kept rather than fitted again.
        """

    def open_for(self, seed: int) -> None:
        """Call `open`, unless that has been done with this seed."""
        if self._framework_opened_with_seed != seed:
            self.seed = seed
            self.open()
            self._framework_opened_with_seed = seed

    @Computed
    def timing_seed(self) -> int:
        """For the trials' lengths, which replicas share even where each has its own stream."""
        return (self._framework_original or self).seed

    def own_chunks(self, chunk: Chunk, replicas: range) -> tuple[Chunk, ...]:
        """Each replica but the first draws anew. What `open` made, such as a teacher, is shared."""
        own, copies = [], self._framework_copies
        for replica in replicas:
            if (key := (self.seed, replica)) not in copies:
                twin = copies[key] = copy.copy(self)
                twin.seed, twin._framework_original = self.seed + (replica << 32), self
            own.append(copies[key].read(chunk.split, chunk.start, chunk.steps))
            if (own[-1].resets != chunk.resets)[1:].any():
                raise InputError(
                    "--model.own_streams needs streams whose trials start together, and these do "
                    "not.\nLeave it out, and give each run another --seed_everything."
                )
        return tuple(each.to(chunk.stimulus.device) for each in own)

    def take(self, recording: Any) -> None:
        """Read this data in memory, in place of a path."""
        raise NotImplementedError

    def length(self, split: Split) -> int:
        """The timesteps in a held-out split, or the stream's own length of a training pass."""
        raise NotImplementedError

    def read(self, split: Split, start: int, steps: int) -> Chunk:
        """Timesteps [start, start + steps) of a split."""
        raise NotImplementedError

    def trial_start(self, trial: int) -> int:
        """The timestep at which a training trial starts, where the stream has trials."""
        raise InputError(f"{type(self).__name__} has no trials.\nGive the times in timesteps.")

    def test_on_everything(self) -> None:
        """For `predict`: make all of a user's recording the test split."""

    def count_units(self) -> tuple[np.ndarray, np.ndarray] | None:
        """If the data are counts: the offset and scale that turn the stimulus back into them."""
        return None

    def fingerprint(self) -> str:
        """A digest of any data that the options and the seed do not determine."""
        return ""

    def settled_options(self) -> dict[str, Any]:
        """Options that `open` worked out, such as an absolute path, for the saved config."""
        return {}

    def describe(self) -> list[str]:
        """Lines that tell the user what was read."""
        return []

    def state_dict(self) -> dict[str, Any]:
        """What was fitted to the training data, as tensors and plain values."""
        return {}

    @Computed
    def pass_steps(self) -> int:
        return self.timesteps or self.length("train")

    @Computed
    def batch_steps(self) -> int:
        """`chunk_steps`, or fewer where a chunk of that many would take much memory."""
        return max(1, min(self.chunk_steps, MOST_CHUNK_VALUES // len(self.channels)))

    def chunks(self, split: Split) -> Iterator[Chunk]:
        """A split from its start to its `length`."""
        length, steps = self.length(split), self._framework.batch_steps
        for start in range(0, length, steps):
            yield self.read(split, start, min(steps, length - start))

    def _rest_of_pass(self) -> Iterator[Chunk]:
        ours = self._framework
        # Each chunk is read on a thread while the learner works on an earlier one.
        with ThreadPoolExecutor(1) as reader:
            reading: deque[Future[Chunk]] = deque()
            for start, stop in ours.cursor.spans(ours.pass_steps, ours.batch_steps):
                reading.append(reader.submit(ours._read_share, start, stop))
                if len(reading) > 1:
                    yield reading.popleft().result()
            yield from (future.result() for future in reading)

    def _read_share(self, start: int, stop: int) -> Chunk:
        if not (share := self._framework.cursor.share):
            return self.read("train", start, stop - start)
        first, last = share.of(start, stop)
        chunk = self.read("train", first, last - first)
        chunk.resets[:1] = True  # This process did not see the timestep before.
        chunk.others_after = stop - last
        return chunk

    def train_dataloader(self) -> "Loader":
        return Loader(self._framework._rest_of_pass)

    def val_dataloader(self) -> "Loader":
        return Loader(lambda: self._framework.chunks("val"))

    def test_dataloader(self) -> "Loader":
        return Loader(lambda: self._framework.chunks("test"))


@dataclass(frozen=True)
class Share:
    """One process's part of the stream: in each round, every process takes `steps` timesteps."""

    rank: int
    processes: int
    steps: int

    def of(self, start: int, stop: int) -> tuple[int, int]:
        first, last = (
            start + (stop - start) * r // self.processes for r in (self.rank, self.rank + 1)
        )
        return first, last


@dataclass
class Cursor:
    """Where training stands in a stream, and where its chunks must end. Callbacks set it."""

    position: int = 0
    pause_every: int = MOST_TIMESTEPS
    share: Share | None = None

    def spans(self, pass_steps: int, batch_steps: int) -> Iterator[tuple[int, int]]:
        """The (start, stop) of each batch from the position to the end of its pass."""
        start = self.position
        end = next_multiple(start, pass_steps)
        while start < end:
            if self.share:  # Rounds decide the result, so nothing else may cut them.
                stop = min(next_multiple(start, self.share.steps * self.share.processes), end)
            else:
                stop = min(start + batch_steps, next_multiple(start, self.pause_every), end)
            yield start, stop
            start = stop


@dataclass
class Loader:
    """An iterable that starts afresh each time. Chunks need no workers and no collation."""

    chunks: Callable[[], Iterator[Chunk]]

    def __iter__(self) -> Iterator[Chunk]:
        return self.chunks()


def next_multiple(value: int, step: int) -> int:
    """The least multiple of `step` above `value`."""
    return (value // step + 1) * step
