"""`classic/digits` beside the same network in Brian 2, while both learn from MNIST."""

import time
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np
import torch

import impression
from benchmarks.examples import brian
from benchmarks.harness import COMPILED, Contender, check_alike, race, report, torch_threads
from impression.classic.digits import TARGET_TRACE

SCRIPT = Path(__file__).with_name("brian_digits.py")
SINGLE, DOUBLE = "Brian 2, float32", "Brian 2, float64"
IMAGES, CHECKED_IMAGES = 100, 5
FRAME_STEPS = 100  # The rates change only at multiples of this.


@torch_threads(1)
def run() -> None:
    if reason := brian.missing():
        print(f"The digits were left out, since Brian 2 cannot run: {reason}")
        return
    _check_on_the_same_spikes()
    model = _untrained()
    stream, steps = model.stream, model.stream.trial_start(IMAGES)
    frames = torch.cat([stream.read("train", t, 1).stimulus for t in range(0, steps, FRAME_STEPS)])
    start = {name: weight.clone() for name, weight in model.learner.state_dict().items()}

    def learn() -> float:
        """In CPU time, and without making the input, as Brian 2 counts."""
        model.learner.load_state_dict(start)  # As Brian 2 starts afresh.
        seconds = 0.0
        for first in range(0, steps, stream.batch_steps):
            chunk = stream.read("train", first, min(stream.batch_steps, steps - first))
            began = time.process_time()
            model.engine.learn(chunk)
            seconds += time.process_time() - began
        return seconds

    with (
        _in_brian(model, frames, FRAME_STEPS, "float32") as single,
        _in_brian(model, frames, FRAME_STEPS, "float64") as double,
    ):
        learn()  # This compiles it.
        runs = {COMPILED: learn, SINGLE: single.run, DOUBLE: double.run}
        times = race({name: Contender(run, steps, times_itself=True) for name, run in runs.items()})
    report(f"Diehl and Cook, {IMAGES} images", times, [(COMPILED, SINGLE), (COMPILED, DOUBLE)])


def _check_on_the_same_spikes() -> None:
    """A rate of one spike in each timestep leaves nothing to chance, so both get the same input."""
    model = _untrained()
    chunk = model.stream.read("train", 0, model.stream.trial_start(CHECKED_IMAGES))
    certain_hz = 1000 / model.learner.step_ms
    draws = torch.rand(chunk.stimulus.shape, generator=torch.Generator().manual_seed(0))
    chunk.stimulus = certain_hz * (draws < chunk.stimulus / certain_hz)
    with _in_brian(model, chunk.stimulus, 1, "float64") as simulation:
        theirs = simulation.learned

    model.engine.learn(chunk.part(0, 1))  # The first scaling is not to count as learning.
    start = model.weights()
    model.engine.learn(chunk.part(1, chunk.steps))
    ours = model.weights()
    weight = theirs["weight"].reshape(ours["weight"].T.shape).T
    check_alike("Brian 2's weight", start["weight"], ours["weight"], weight)
    check_alike("Brian 2's theta", start["theta"], ours["theta"], theirs["theta"])


def _untrained() -> impression.Model:
    idle = {"max_epochs": 0, "limit_val_batches": 0, "enable_progress_bar": False}
    return impression.fit("classic/digits", None, {f"trainer.{k}": v for k, v in idle.items()})


def _in_brian(
    model: impression.Model, frames: torch.Tensor, frame_steps: int, precision: str
) -> AbstractContextManager[brian.Simulation]:
    """The model as it stands, on rates that are each held for `frame_steps`."""
    learner, weights = model.learner, model.weights()
    given = {
        "weight": weights["weight"],
        "theta": weights["theta"],
        "rate": np.array(learner.hparams["rate"]),
        "theta_rate": np.array(learner.hparams["theta_rate"]),
        "target_trace": np.array(TARGET_TRACE),
        "step_ms": np.array(learner.step_ms),
        "frame_ms": np.array(frame_steps * learner.step_ms),
    }
    return brian.built(precision, frames.numpy(), given, script=SCRIPT)
