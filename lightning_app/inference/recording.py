"""Following any activity, measure or weight through time."""

from collections.abc import Iterable, Sequence

import numpy as np

from datamodules.chunk import Chunk
from datamodules.errors import InputError
from lightning_app.inference.responses import Arrays, joined
from lit_models.engine.rule_checks import recordable
from lit_models.observer import Observer

_BLOCK_VALUES = 2**23


def recorded(
    observer: Observer,
    names: Sequence[str],
    chunks: Iterable[Chunk],
    *,
    learn: bool,
    every: int,
    replica: int,
) -> Arrays:
    engine, state = observer.engine, observer.engine.resting_state()
    backend, blocks, done = engine.backend, [], 0
    sources: dict[str, str] = {}
    try:
        for chunk in chunks:
            if not sources:
                sources, size = _sources(observer, names, chunk, learn)
                wanted, steps = sorted({*sources.values()}), max(1, _BLOCK_VALUES // size)
                if engine.uses_kernel and {*wanted} - engine.blueprint.populations.keys():
                    engine.backend = "torch"  # A kernel records only its populations.
            for first in range(0, chunk.steps, steps):
                part = chunk.part(first, first + steps)
                if learn:
                    traces = engine.learn(part, wanted)
                else:
                    traces = engine.run(part, state, record=wanted, noisy=observer.noisy_outputs)
                rows = slice(-done % every, None, every)
                blocks.append(
                    {k: np.array(traces[v][replica, rows].numpy()) for k, v in sources.items()}
                )
                done += part.steps
    finally:
        engine.backend = backend
    return joined(blocks)


def _sources(
    observer: Observer, names: Sequence[str], chunk: Chunk, learn: bool
) -> tuple[dict[str, str], int]:
    """What the rule calls each name, and how many numbers they make in a timestep."""
    known = recordable(observer.engine, chunk, learn)
    aliases = {key: name for key, name in observer.outputs.items() if name in known}
    sources = {name: name if name in known else aliases.get(name, "") for name in names}
    for name in (name for name, source in sources.items() if not source):
        raise InputError(
            f'there is nothing called "{name}" to record.\n'
            f"Choose from: {', '.join(sorted({*known, *aliases}))}."
        )
    if not sources:
        raise InputError("no names were given.\nSay what to record.")
    return sources, max(1, sum(known[source].numel() for source in sources.values()))
