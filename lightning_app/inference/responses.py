"""What a trained network does with chunks of data, as `predict` writes it."""

from collections.abc import Iterable, Iterator

import numpy as np

from datamodules.chunk import Chunk
from datamodules.errors import InputError, check_range
from lit_models.engine.runner import Engine
from lit_models.observer import Observer

Arrays = dict[str, np.ndarray]


def responses(
    observer: Observer, chunks: Iterable[Chunk], replica: int, *, tabulate: bool = True
) -> Iterator[Arrays]:
    """One replica's rows for each of consecutive chunks, starting from rest."""
    engine, names = observer.engine, list(dict.fromkeys(observer.outputs.values()))
    check_replica(engine, replica)
    state = engine.resting_state()
    for chunk in chunks:
        traces = engine.run(chunk, state, record=names, noisy=observer.noisy_outputs)
        outputs = {key: traces[name][replica].numpy() for key, name in observer.outputs.items()}
        yield observer.tabulate(chunk, outputs) if tabulate else outputs


def joined(blocks: Iterable[Arrays]) -> Arrays:
    blocks = list(blocks)
    return {key: np.concatenate([block[key] for block in blocks]) for key in blocks[0]}


def check_replica(engine: Engine, replica: int) -> None:
    check_range("replica", replica, least=0, most=engine.ensemble.total - 1)
    if not (finite := engine.finite_replicas)[replica]:
        left = finite.nonzero().flatten().tolist()
        raise InputError(f"replica {replica} diverged in training.\nChoose --replica from {left}.")


def diverged(outcome: str) -> InputError:
    return InputError(
        f"the network diverged on this data, so {outcome}.\n"
        "Check the data's units, or load the checkpoint with a lower rate."
    )
