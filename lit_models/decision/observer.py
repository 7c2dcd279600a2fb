"""From a circuit's output to choices and decision times, trial by trial."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from datamodules.chunk import Chunk
from datamodules.errors import InputError
from lit_models.curve import Curve
from lit_models.decision import dynamics
from lit_models.engine.runner import Engine
from lit_models.levels import by_level, sum_by_level
from lit_models.observer import Observer, Pictures
from lit_models.rule import Traces

TRACES = "output", "choice", "decision_time"


def trial_table(chunk: Chunk, traces: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A row for each trial that ends in the chunk. Time is the traces' last axis.

    Choices and directions are 1 for right and -1 for left.
    """
    assert chunk.trials
    ends = np.flatnonzero(chunk.trials.last)
    coherence, direction = (
        chunk.targets[name].cpu().numpy()[ends, 0] for name in ("coherence", "direction")
    )
    output, choice, time = (traces[name][..., ends] for name in TRACES)
    final = np.where(choice == 0, np.where(output > 0, 1, -1), choice).astype(int)
    direction = (2 * direction - 1).astype(int)
    silenced = np.zeros(len(ends), int)
    for silence in chunk.silences:
        silenced |= silence.when[ends] & bool(silence.alive)
    return {
        "trial": chunk.trials.number[ends],
        "coherence": coherence,
        "direction": direction,
        "choice": final,
        "correct": (final == direction).astype(int),
        "decision_time": time.astype(int),
        "reached_bound": (choice != 0).astype(int),
        "silenced": silenced,
    }


class ChoiceObserver(Observer):
    noisy_outputs, outputs_need_targets = True, False
    picture_steps = 10_000

    def __init__(self, engine: Engine, block: Callable[[str], Tensor]) -> None:
        super().__init__(engine)
        self.block = block
        self.outputs = {name: name for name in TRACES}
        self.remarks = {
            "accuracy": "at nonzero coherence",
            "missed": "share that never reached the bound",
        }

    def check(self, chunk: Chunk) -> None:
        if chunk.trials is None:
            raise InputError(
                f"{type(self.engine.rule).__name__} needs trials, and the data has none.\n"
                "Use datamodules.dots.RandomDots."
            )

    def tabulate(self, chunk: Chunk, traces: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return trial_table(chunk, traces)

    def tally(self, chunk: Chunk, measures: Traces) -> dict[str, Tensor]:
        table = trial_table(chunk, {name: measures[name].cpu().numpy() for name in TRACES})
        right = table["choice"] > 0
        columns = np.ones_like(right), right, table["correct"], table["decision_time"]
        sums = sum_by_level(table["coherence"], *columns, 1 - table["reached_bound"])
        return super().tally(chunk, {"loss": measures["loss"]}) | sums

    def summarise(self, means: dict[str, Tensor]) -> dict[str, Tensor]:
        levels, (trials, _, correct, time, missed) = by_level(means, 5)
        moving = torch.from_numpy(levels != 0)
        return {
            "loss": means["loss"],
            "accuracy": correct[:, moving].sum(1) / trials[:, moving].sum(1),
            "decision_time": time.sum(1) / trials.sum(1),
            "missed": missed.sum(1) / trials.sum(1),
        }

    def curves(self, means: dict[str, Tensor]) -> dict[str, Curve]:
        levels, sums = by_level(means, 5)
        _, right, _, time, _ = ((column / sums[0]).numpy() for column in sums)
        counts = sums[0][0].numpy()
        return {
            "psychometric": Curve(
                levels, right, "coherence", "share of choices to the right", "psychometric", counts
            ),
            "chronometric": Curve(
                levels, time, "coherence", "decision time (timesteps)", "chronometric", counts
            ),
        }

    def pictures(self, chunk: Chunk) -> Pictures:
        pictures: Pictures = {"recurrent": self.engine.weights["recurrent"][0].cpu().numpy()}
        populations = self.engine.blueprint.populations
        traces = self.engine.run(chunk, self.engine.resting_state(), record=populations)
        for name in populations:
            rates, block = traces[name][0].cpu().numpy(), self.block(name)[0].cpu().numpy()
            if np.isfinite(rates).all() and rates.std(0).any():
                reduced = dynamics.Reduction.of(rates, block)
                x = np.linspace(-2, 2, 101) * reduced.spread
                label = f"first component of {name} (α = {reduced.criterion:.3g})"
                pictures[f"phase_portrait_{name}"] = Curve(
                    x, reduced.flow(x)[None], label, "change in a timestep"
                )
        return pictures
