"""Writes which neurons are alive in every timestep."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from pytorch_lightning import LightningModule, Trainer

from datamodules.chunk import Chunk, Silence
from datamodules.errors import InputError, check_range
from datamodules.stream import MOST_TIMESTEPS, Stream
from impression_native.noise import Noise
from lightning_app.callbacks.base import LearnerCallback
from lit_models.learner import Learner


@dataclass
class Event:
    """One inactivation.

    Args:
        population: The name that the learner gives it.
        share: The share of its neurons, which each replica draws for itself. A larger share
            includes the neurons of a smaller one. By default all are silenced.
        neurons: Their numbers within the population, from 0, in place of `share`.
        start: When it begins, on the training clock.
        stop: When it ends. By default, never.
        unit: What `start` and `stop` count.
        trials: The share of trials on which the neurons are silent. 1 is a sustained inactivation.
        trial_steps: Count this many timesteps as a trial, where the data has no trials.
        plasticity: Whether the rest of the network goes on learning from `start` to `stop`.
    """

    population: str
    share: float | None = None
    neurons: list[int] | None = None
    start: int = 0
    stop: int | None = None
    unit: Literal["timesteps", "trials"] = "timesteps"
    trials: float = 1.0
    trial_steps: int | None = None
    plasticity: bool = True


class Inactivation(LearnerCallback):
    """Silences neurons, which then neither fire nor learn.

    Held-out data is scored under the events in force at the learner's clock. Validation silences
    every trial, so that its curves follow the lesioned network.

    Args:
        events: The inactivations. They may overlap.
    """

    def __init__(self, events: Sequence[Event] = ()) -> None:
        # From Python, an event may be a dict, as in a config, and may come alone.
        given: Sequence[Any] = [events] if isinstance(events, dict | Event) else events
        self.events = [Event(**event) if isinstance(event, dict) else event for event in given]

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.attach(self.learner, self.stream)

    on_validation_start = on_test_start = on_fit_start

    def attach(self, learner: Learner, stream: Stream) -> None:
        """Check the events against the network and the data."""
        self.learner, self.stream = learner, stream
        self._times = []
        for number, event in enumerate(self.events):
            _check(
                event, f"inactivation.events[{number}]", learner._framework.blueprint.populations
            )
            convert = stream._framework.trial_start if event.unit == "trials" else int
            stop = 2 * MOST_TIMESTEPS if event.stop is None else convert(event.stop)
            self._times.append(range(convert(event.start), stop))

    def check(self, chunk: Chunk) -> None:
        for event in self.events:
            self._chosen_trials(event, chunk)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Chunk, *_: Any
    ) -> None:
        self.mark(batch)

    on_validation_batch_start = on_test_batch_start = on_train_batch_start  # type: ignore[assignment]

    def mark(self, chunk: Chunk) -> Chunk:
        silences = []
        for event, times in zip(self.events, self._times, strict=True):
            if chunk.split == "train":
                clock = np.arange(chunk.start, chunk.stop)
                during = (times.start <= clock) & (clock < times.stop)
            else:
                during = np.full(chunk.steps, self.engine.clock in times)
            if during.any():
                alive = {event.population: self.alive(event)}
                silences.append(Silence(during & self._chosen_trials(event, chunk), alive))
                if not event.plasticity and chunk.split == "train":
                    silences.append(Silence(during, {}, plastic=False))
        chunk.silences = tuple(silences)
        return chunk

    def alive(self, event: Event) -> torch.Tensor:
        """[replicas, neurons]."""
        learner = self.learner
        size = learner._framework.blueprint.populations[event.population]
        alive = np.ones((len(learner._framework.engine.ensemble.local), size), np.float32)
        for row, replica in zip(alive, learner._framework.engine.ensemble.local, strict=True):
            draws = Noise(
                learner._framework.engine.seed, replica, "silenced", event.population
            ).uniform(0, 1, size)
            row[event.neurons or draws[0].argsort(kind="stable")[: _count(event, size)]] = 0
        return torch.from_numpy(alive).to(learner.device)

    def _chosen_trials(self, event: Event, chunk: Chunk) -> np.ndarray | bool:
        if event.trials == 1 or chunk.split == "val":
            return True
        if event.trial_steps:
            trials = np.arange(chunk.start, chunk.stop) // event.trial_steps
        elif chunk.trials:
            trials = chunk.trials.number
        else:
            raise InputError(
                f"the inactivation of {event.population} is on a share of trials, and the data has "
                "none.\nGive the event trial_steps: how many timesteps count as a trial."
            )
        first, noise = (
            int(trials[0]),
            Noise(self.engine.seed, "silenced trials", chunk.split),
        )
        return (
            noise.uniform(first, int(trials[-1]) - first + 1, 1)[trials - first, 0] < event.trials
        )

    def in_force(self) -> list[Event]:
        clock = self.engine.clock
        return [e for e, times in zip(self.events, self._times, strict=True) if clock in times]

    def scalars(self) -> dict[str, float]:
        """For TensorBoard: the first replica's share of each population that is silenced now."""
        now, scalars = self.in_force(), {}
        for name in dict.fromkeys(event.population for event in self.events):
            masks = [self.alive(event)[0] for event in now if event.population == name]
            living = float(torch.stack(masks).prod(0).mean()) if masks else 1.0
            scalars[f"inactivation/{name}"] = 1 - living
        if self.events:
            scalars["inactivation/plasticity"] = float(all(event.plasticity for event in now))
        return scalars

    def describe(self) -> list[str]:
        """What held-out data is scored under, and what it is not."""
        lines, clock = [], self.engine.clock
        for event, times in zip(self.events, self._times, strict=True):
            size = self.engine.blueprint.populations[event.population]
            what = f"{_count(event, size)} of the {size} neurons of {event.population}"
            state = "in force" if clock in times else "not in force"
            lines.append(f"The inactivation of {what} is {state} at timestep {clock:,}.")
        return lines


def _count(event: Event, size: int) -> int:
    if event.neurons:
        return len(set(event.neurons))
    return size if event.share is None else int(event.share * size + 0.5)


def _check(event: Event, option: str, populations: dict[str, int]) -> None:
    if (size := populations.get(event.population)) is None:
        raise InputError(
            f'--{option}.population is "{event.population}", which this learner does not have.\n'
            f"Choose from: {', '.join(populations)}."
        )
    if event.neurons is not None:
        if event.share is not None:
            raise InputError(f"--{option} has both share and neurons.\nKeep one of them.")
        check_range(f"{option}.neurons", event.neurons, least=0, most=size - 1)
    if event.share is not None:
        check_range(f"{option}.share", event.share, least=0, most=1)
        if event.share and not _count(event, size):
            raise InputError(
                f"--{option}.share is {event.share}, less than one of the {size} neurons.\n"
                "Raise it, or give neurons."
            )
    check_range(f"{option}.start", event.start, least=0, most=MOST_TIMESTEPS)
    if event.stop is not None:
        check_range(f"{option}.stop", event.stop, above=event.start, most=MOST_TIMESTEPS)
    check_range(f"{option}.trials", event.trials, above=0, most=1)
    if event.trial_steps is not None:
        check_range(f"{option}.trial_steps", event.trial_steps, least=1, most=MOST_TIMESTEPS)
