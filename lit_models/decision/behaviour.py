"""From a circuit's output to choices and decision times, trial by trial."""

import numpy as np
import torch
from torch import Tensor

from datamodules.chunk import Chunk
from lit_models.curve import Curve
from lit_models.rule import Traces

TRACES = "output", "choice", "decision_time"
REMARKS = {"accuracy": "at nonzero coherence", "missed": "share that never reached the bound"}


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


def tally(chunk: Chunk, measures: Traces) -> dict[str, Tensor]:
    """[replicas, 5] sums under the name of each coherence."""
    table = trial_table(chunk, {name: measures[name].cpu().numpy() for name in TRACES})
    right = table["choice"] > 0
    columns = np.ones_like(right), right, table["correct"], table["decision_time"]
    rows = np.stack([*columns, 1 - table["reached_bound"]], 1).astype(float)
    return {
        f"at {level!s}": torch.from_numpy(rows[..., table["coherence"] == level].sum(2))
        for level in np.unique(table["coherence"])
    }


def _by_coherence(means: dict[str, Tensor]) -> tuple[np.ndarray, tuple[Tensor, ...]]:
    """The coherences, and [replicas, coherences] for each column of `tally`."""
    levels = sorted((float(k[3:]), k) for k in means if k.startswith("at "))
    empty = means["loss"].new_zeros(len(means["loss"]), 5, 0)
    sums = torch.stack([means[name] for _, name in levels], 2) if levels else empty
    return np.array([level for level, _ in levels]), sums.unbind(1)


def summarise(means: dict[str, Tensor]) -> dict[str, Tensor]:
    levels, (trials, _, correct, time, missed) = _by_coherence(means)
    moving = torch.from_numpy(levels != 0)
    return {
        "accuracy": correct[:, moving].sum(1) / trials[:, moving].sum(1),
        "decision_time": time.sum(1) / trials.sum(1),
        "missed": missed.sum(1) / trials.sum(1),
    }


def curves(means: dict[str, Tensor]) -> dict[str, Curve]:
    levels, sums = _by_coherence(means)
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
