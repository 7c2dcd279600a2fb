"""The learner under audit, at the stages of training at which it is examined."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import yaml

from datamodules.chunk import Chunk
from lightning_app.callbacks.divergence import DivergedError
from lightning_app.config.settings import Settings
from lightning_app.inference.model import Model
from lightning_app.inference.obtaining import untrained
from lightning_app.studies.lab import Lab
from lit_models.engine.request import Request
from lit_models.engine.torch_backend import moments
from lit_models.learner import Learner
from lit_models.rule import Activity, Moment


class Subject:
    """Its runs go to a scratch folder, so that an edited rule never meets an old run."""

    def __init__(self, config: dict[str, Any], scratch: Path) -> None:
        self._config, self._lab = scratch / "config.yaml", Lab(scratch)
        self._config.write_text(yaml.safe_dump(config), encoding="utf-8")

    def trained(self, options: Mapping[str, Any]) -> Model | None:
        """None if it diverged."""
        once = {"trainer.check_val_every_n_epoch": 10**6, "trainer.val_check_interval": None}
        try:
            return self._lab.fit("audit", str(self._config), {**options, **once})
        except DivergedError:
            return None

    def untrained(self, options: Mapping[str, Any]) -> Model:
        return untrained(Settings.of(self._config, {"model.replicas": 1, **options}))


def following(run: Model, steps: int, skip: int = 0) -> Chunk:
    """The next timesteps of training, marked. A world's stimuli are those that it would give."""
    chunk, engine = _next(run, steps, skip), run.engine
    if not (chunk.closed_loop and (loop := engine.loop)):
        return chunk
    names = [loop.own(f"last_{name}") for name in ("stimulus", "reward", "ended", "steps")]
    state = copy_of(engine.state)
    state[loop.own("running")].zero_()  # A world in Python cannot go back to where it was.
    traces = engine.run(chunk, state, record=names)
    stimulus, reward, ended, steps_before = (traces[name][0] for name in names)
    feedback, resets = torch.cat([reward, ended], 1), steps_before[:, 0] == 0
    return replace(chunk, stimulus=stimulus, resets=resets, feedback=feedback, closed_loop=False)


def _next(run: Model, steps: int, skip: int = 0) -> Chunk:
    chunk = run.parts.mark(run.stream.read("train", run.engine.clock + skip, steps))
    return run.engine.as_learned(chunk)


def train(run: Model, steps: int) -> None:
    size = min(run.stream._framework.batch_steps, run.engine.most_chunk_steps)
    for done in range(0, steps, size):
        run.engine.learn(_next(run, min(size, steps - done)))


def responses(
    learner: Learner, chunk: Chunk, state: Activity, learning: bool
) -> Iterator[tuple[Moment, Activity]]:
    """The definition's activity in each timestep, with `state` kept up to date."""
    for now, reset in zip(moments_of(learner, chunk, learning), chunk.resets, strict=True):
        yield now, advance(learner, now, state, bool(reset))


def moments_of(learner: Learner, chunk: Chunk, learning: bool = True) -> Iterator[Moment]:
    return moments(
        learner._framework.engine,
        Request(chunk, {}, learning, (), learner._framework.engine.noise_for(chunk), {}, True),
    )


def advance(learner: Learner, now: Moment, state: Activity, reset: bool) -> Activity:
    engine = learner._framework.engine
    activity = engine.respond(now, engine.resting_state() if reset else state)
    state.update({name: activity[name] for name in state})
    return activity


def copy_of(state: Activity) -> Activity:
    return {name: value.detach().clone() for name, value in state.items()}
