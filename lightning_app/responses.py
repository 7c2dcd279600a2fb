"""What a trained network does with chunks of data, as `predict` writes it."""

from collections.abc import Iterable, Iterator

import numpy as np

from datamodules.chunk import Chunk
from datamodules.errors import InputError, check_range
from lit_models.learner import Learner

Arrays = dict[str, np.ndarray]


def responses(learner: Learner, chunks: Iterable[Chunk], replica: int) -> Iterator[Arrays]:
    """One replica's rows for each of consecutive chunks, starting from rest."""
    check_replica(learner, replica)
    state, names = learner.resting_state(), learner.outputs.values()
    for chunk in chunks:
        traces = learner.run(chunk, state, record=names, noisy=learner.noisy_outputs)
        outputs = {key: traces[name][replica].numpy() for key, name in learner.outputs.items()}
        yield learner.tabulate(chunk, outputs)


def joined(blocks: Iterable[Arrays]) -> Arrays:
    blocks = list(blocks)
    return {key: np.concatenate([block[key] for block in blocks]) for key in blocks[0]}


def check_replica(learner: Learner, replica: int) -> None:
    check_range("replica", replica, least=0, most=learner.ensemble.total - 1)
    if not (finite := learner.finite_replicas)[replica]:
        left = finite.nonzero().flatten().tolist()
        raise InputError(f"replica {replica} diverged in training.\nChoose --replica from {left}.")
