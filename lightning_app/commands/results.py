"""`predict`, `sample` and `export`."""

import inspect
import itertools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from datamodules.errors import InputError, check_range
from datamodules.readers.options import Options
from datamodules.readers.sound import CHANNELS as MEL_CHANNELS
from datamodules.recording import Recording
from lightning_app.checkpoints import Checkpoint
from lightning_app.console import console, shown
from lightning_app.invocation import Invocation
from lightning_app.run_folder import require_checkpoint
from lightning_app.trained import Arrays, Trained
from lightning_app.writers.arrays import EXTENSIONS, collect, write_series, write_weights


def predict(invocation: Invocation) -> None:
    out = _output(invocation, EXTENSIONS)
    trained = Trained(*_reading_files(invocation, Checkpoint.read(require_checkpoint(invocation))))
    replica, recording = _replica(invocation, trained), trained.stream
    assert isinstance(recording, Recording)
    recording.channels = trained.channels
    recording.convert()
    if out.exists() and any(out.samefile(file) for file in recording.files):
        raise InputError(f"--out {out} is the data itself.\nGive another file.")
    for note in recording.notes():
        console.print(note)
    data, labels = recording.data, {"channels": trained.channels}
    if several := len(recording.files) > 1:
        labels["files"] = [str(file.relative_to(recording.path or "")) for file in recording.files]

    def blocks() -> Iterator[Arrays]:
        edges = itertools.pairwise([0, *itertools.accumulate(data.rows_per_file)])
        for number, (first, last) in enumerate(edges):
            for block in trained.encode_blocks(data.values[first:last], replica, data.origin):
                rows = len(next(iter(block.values())))
                yield ({"file_index": np.full(rows, number)} if several else {}) | block

    series = collect(blocks(), len(data.values), out)
    write_series(out, series, labels)
    console.print(f"Wrote {', '.join(series)} for {len(data.values):,} timesteps to {shown(out)}.")


def sample(invocation: Invocation) -> None:
    out = _output(invocation, (*EXTENSIONS, ".wav"))
    trained = Trained(invocation, Checkpoint.read(require_checkpoint(invocation)))
    steps = 1_000 if invocation.timesteps is None else invocation.timesteps
    blocks = trained.sample_blocks(steps, invocation.seed or 0, _replica(invocation, trained))
    if out.suffix.lower() == ".wav":
        from lightning_app.writers import sound

        if trained.channels != MEL_CHANNELS:
            raise InputError(f"--out {out}: this network was not trained on audio.\nWrite an .npz.")
        check_range("timesteps", steps, least=sound.LEAST_FRAMES, most=sound.MOST_FRAMES)
        sound.write_wav(out, np.concatenate(list(blocks)))
    else:
        series = collect(({"sample": block} for block in blocks), steps, out)
        write_series(out, series, {"channels": trained.channels})
    console.print(f"Wrote a sample of {steps:,} timesteps to {shown(out)}.")


def export(invocation: Invocation) -> None:
    out = _output(invocation, EXTENSIONS)
    trained = Trained(invocation, Checkpoint.read(require_checkpoint(invocation)))
    weights = trained.weights(replica=_replica(invocation, trained))
    write_weights(out, weights, {"channels": trained.channels})
    console.print(f"Wrote {', '.join(weights)} to {shown(out)}.")


def _output(invocation: Invocation, extensions: tuple[str, ...]) -> Path:
    if invocation.out is None or invocation.out.suffix.lower() not in extensions:
        cause = (
            f"--out {invocation.out} has no known extension"
            if invocation.out
            else "--out is missing"
        )
        raise InputError(f"{cause}.\nGive a file that ends in one of: {', '.join(extensions)}.")
    return invocation.out


def _replica(invocation: Invocation, trained: Trained) -> int:
    if invocation.replica is None and trained.replicas > 1:
        console.print(f"Using replica 0 of {trained.replicas}; --replica chooses another.")
    return invocation.replica or 0


def _reading_files(invocation: Invocation, checkpoint: Checkpoint) -> tuple[Invocation, Checkpoint]:
    """Whatever stream trained the network, `predict` reads files, with any stored options."""
    readable = {"path", *inspect.signature(Options).parameters}
    options = {k: v for k, v in checkpoint.config["data"]["init_args"].items() if k in readable}
    data = {"class_path": f"{Recording.__module__}.{Recording.__name__}", "init_args": options}
    configs = {
        path: {
            name: section
            for name, section in config.items()
            if name != "data" or "class_path" not in section
        }
        for path, config in invocation.configs.items()
    }
    return replace(invocation, configs=configs), replace(
        checkpoint, config=checkpoint.config | {"data": data}
    )
