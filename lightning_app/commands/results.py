"""`predict`, `sample` and `export`."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from datamodules.cache import Converted
from datamodules.corpus import Corpus
from datamodules.errors import InputError, check_range
from datamodules.readers.options import DEFAULTS
from datamodules.readers.sound import CHANNELS as MEL_CHANNELS
from datamodules.recording import Recording
from lightning_app.commands.invocation import Invocation
from lightning_app.config.files import flatten
from lightning_app.config.settings import Settings
from lightning_app.inference.inputs import Series
from lightning_app.inference.model import Model
from lightning_app.inference.responses import Arrays, responses
from lightning_app.inference.writers.arrays import EXTENSIONS, collect, write_series, write_weights
from lightning_app.runs.checkpoints import Checkpoint
from lightning_app.system.console import console, shown
from lightning_app.training.restoring import restore
from lit_models.learner import Learner
from lit_models.observer import Observer


def predict(invocation: Invocation) -> None:
    checkpoint, out = _checkpoint_and_output(invocation, EXTENSIONS)
    generated = "path" not in checkpoint.config["data"]["init_args"]
    if checkpoint.trained_on(Corpus) or (generated and invocation.settings.given("data.path")):
        _predict_files(invocation, checkpoint, out)
    else:
        _predict_test_split(invocation, checkpoint, out)


def _predict_test_split(invocation: Invocation, checkpoint: Checkpoint, out: Path) -> None:
    parts = restore(invocation.settings, checkpoint, same_data=False)
    learner, stream = parts.learner, parts.stream
    stream._framework.test_on_everything()
    stream.chunk_steps = min(stream.chunk_steps, learner._framework.engine.most_chunk_steps)
    for line in parts.inactivation.describe():
        console.print(line)
    replica = _replica(invocation, learner)
    table = collect(
        responses(
            learner._framework.observer, map(parts.mark, stream._framework.chunks("test")), replica
        ),
        out,
    )
    write_series(out, table, {"channels": stream.channels})
    rows = len(next(iter(table.values())))
    console.print(f"Wrote {rows:,} rows of {', '.join(table)} to {shown(out)}.")


def _predict_files(invocation: Invocation, checkpoint: Checkpoint, out: Path) -> None:
    model = Model.restored(*_reading_files(invocation.settings, checkpoint), None)
    replica, recording = _replica(invocation, model.learner), model.stream
    assert isinstance(recording, Recording)
    recording.channels = list(checkpoint.channels)
    recording.inherited = {k for k in DEFAULTS if not invocation.settings.is_override(f"data.{k}")}
    recording.convert()
    if out.exists() and any(out.samefile(file) for file in recording.files):
        raise InputError(f"--out {out} is the data itself.\nGive another file.")
    for line in f"Read {recording.path}.", *recording.notes():
        console.print(line)
    data, labels = recording.data, {"channels": checkpoint.channels}
    if several := len(recording.files) > 1:
        labels["files"] = [str(file.relative_to(recording.path or "")) for file in recording.files]

    by_timestep = type(model.observer).tabulate is Observer.tabulate

    def blocks() -> Iterator[Arrays]:
        for segment, file in enumerate(data.files):
            first, last = data.segments.starts[segment], data.segments.stops[segment]
            needed = model.observer.outputs_need_targets
            targets = model.inputs.targets({}, last - first, needed=needed)
            series = Series(data.values[first:last], targets, origin=data.origin, number=segment)
            done = first
            for block in model.encode_blocks(series, replica):
                rows = done + np.arange(len(next(iter(block.values()))))
                block = ({"file_index": np.full_like(rows, file)} if several else {}) | block
                yield block | _whereabouts(data, segment, rows) if by_timestep else block
                done += len(rows)

    series = collect(blocks(), out, len(data.values))
    write_series(out, series, labels)
    console.print(f"Wrote {', '.join(series)} for {len(data.values):,} timesteps to {shown(out)}.")


def _whereabouts(data: Converted, segment: int, rows: np.ndarray) -> Arrays:
    """Each row's trial and time, where the data has either. Without a clock, time is in rows."""
    found = {"trial": np.full_like(rows, data.trials[segment])} if data.has_trials else {}
    if len(data.times):
        return found | {"time": data.seconds(rows)}
    return found and found | {"time": rows - data.segments.starts[segment]}


def sample(invocation: Invocation) -> None:
    checkpoint, out = _checkpoint_and_output(invocation, (*EXTENSIONS, ".wav"))
    model = Model.restored(invocation.settings, checkpoint, None)
    steps = 1_000 if invocation.timesteps is None else invocation.timesteps
    blocks = model.sample_blocks(
        steps, invocation.seed_everything or 0, _replica(invocation, model.learner)
    )
    if out.suffix.lower() == ".wav":
        from lightning_app.inference.writers import sound

        if checkpoint.channels != MEL_CHANNELS:
            raise InputError(f"--out {out}: this network was not trained on audio.\nWrite an .npz.")
        check_range("timesteps", steps, least=sound.LEAST_FRAMES, most=sound.MOST_FRAMES)
        sound.write_wav(out, np.concatenate(list(blocks)))
    else:
        series = collect(({"sample": block} for block in blocks), out, steps)
        write_series(out, series, {"channels": checkpoint.channels})
    console.print(f"Wrote a sample of {steps:,} timesteps to {shown(out)}.")


def export(invocation: Invocation) -> None:
    checkpoint, out = _checkpoint_and_output(invocation, EXTENSIONS)
    model = Model.restored(invocation.settings, checkpoint, None)
    weights = model.weights(replica=_replica(invocation, model.learner))
    for name, group in model.engine.blueprint.synapses.items():
        for column in "post", "pre", "delay":
            key = f"{name}_{column}"
            while key in weights:
                key += "_"
            weights[key] = getattr(group, column)
    write_weights(out, weights, {"channels": checkpoint.channels})
    console.print(f"Wrote {', '.join(weights)} to {shown(out)}.")


def _checkpoint_and_output(
    invocation: Invocation, extensions: tuple[str, ...]
) -> tuple[Checkpoint, Path]:
    if invocation.out is None or invocation.out.suffix.lower() not in extensions:
        cause = (
            f"--out {invocation.out} has no known extension"
            if invocation.out
            else "--out is missing"
        )
        raise InputError(f"{cause}.\nGive a file that ends in one of: {', '.join(extensions)}.")
    checkpoint, out = Checkpoint.read(invocation.checkpoint_path()), invocation.out
    data = checkpoint.config["data"]["init_args"].get("path")
    if data and out.exists() and out.resolve().is_relative_to(Path(data).resolve()):
        raise InputError(f"--out {out} would overwrite the training data.\nGive another file.")
    return checkpoint, out


def _replica(invocation: Invocation, learner: Learner) -> int:
    if (
        invocation.settings.replica is None
        and (replicas := learner._framework.engine.ensemble.total) > 1
    ):
        console.print(f"Using replica 0 of {replicas}; --replica chooses another.")
    return invocation.settings.replica or 0


def _reading_files(settings: Settings, checkpoint: Checkpoint) -> tuple[Settings, Checkpoint]:
    """Whatever stream trained the network, `predict` reads files.

    Options that describe a file's layout carry over from training only to files of the same kind.
    """
    stored = checkpoint.config["data"]["init_args"]
    path = settings.given("data.path") or stored.get("path")
    same_kind = Path(str(path)).suffix.lower() == Path(str(stored.get("path"))).suffix.lower()
    options, inherited = {"path": path}, []
    for name, default in DEFAULTS.items():
        applies = (same_kind or name in ("missing", "bin_seconds")) and settings.given(
            f"data.{name}"
        ) is None
        if applies and stored.get(name, default) != default:
            options[name] = stored[name]
            inherited.append(f"--data.{name} {stored[name]}")
    if inherited:
        console.print(f"As in training: {', '.join(inherited)}. The value null clears an option.")

    def reading_only(config: dict[str, Any]) -> dict[str, Any]:
        given = flatten({"data": config.get("data", {})})
        kept = {
            name: given[f"data.{name}"]
            for name in DEFAULTS
            if given.get(f"data.{name}") is not None
        }
        return {k: v for k, v in config.items() if k != "data"} | (
            {"data": {"init_args": kept}} if kept else {}
        )

    data = {"class_path": f"{Recording.__module__}.{Recording.__name__}", "init_args": options}
    configs = {file: reading_only(config) for file, config in settings.configs.items()}
    return replace(settings, configs=configs), replace(
        checkpoint, config=checkpoint.config | {"data": data}
    )
