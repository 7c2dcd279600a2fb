"""Building the application from a checkpoint, so that every override takes effect or is refused."""

from pathlib import Path
from typing import Any

from torch import Tensor

from datamodules.errors import InputError, check_range
from datamodules.readers.channels import is_unnamed
from lightning_app.application import Application
from lightning_app.checkpoints import Checkpoint
from lightning_app.config_files import flatten
from lightning_app.invocation import Invocation

_START_ANEW = "or start a new run from these weights with --init_from in place of --ckpt_path"


def restore(invocation: Invocation, checkpoint: Checkpoint, *, same_data: bool) -> Application:
    """The network as the checkpoint left it, with its data open and notes on what has changed."""
    app = restore_network(invocation, checkpoint)
    stream, changed = app.datamodule, _changes(app, checkpoint)
    if same_data:
        free = {f"data.{option}" for option in stream.free_on_resume}
        fixed = {name for name in changed if name.startswith("data.")} - free
        _refuse(changed, fixed, f"Leave it as it was, {_START_ANEW}.")
        app.notes += [
            f"Changed --{name} from {before} to {now}." for name, (before, now) in changed.items()
        ]
    if checkpoint.data_state:
        _refuse(changed, {"data.scaling"}, "Leave it as it was: the checkpoint holds the scaling.")
        stream.load_state_dict(checkpoint.data_state)
    stream.open()
    _check_channels(app, checkpoint)
    app.check_data()
    if stream.fingerprint() != checkpoint.data_fingerprint:
        if same_data:
            raise InputError(
                f"the data in {stream.settled_options().get('path', 'the stream')} has changed "
                f"since the checkpoint.\nPoint --data.path at the original data, {_START_ANEW}."
            )
        app.notes.append("This is not the data that the checkpoint was trained on.")
    return app


def restore_network(invocation: Invocation, checkpoint: Checkpoint) -> Application:
    """The same without opening the data."""
    app = Application(invocation, checkpoint.safe_config(invocation.sections_with_a_class))
    learner = app.model
    fixed = {
        "seed_everything",
        "model.class_path",
        *(f"model.{o}" for o in learner.fixed_on_resume),
    }
    _refuse(_changes(app, checkpoint), fixed, "Leave it as it was: the checkpoint settles it.")
    app.build_network(len(checkpoint.channels))
    _check_shapes(learner.state_dict(), checkpoint.state_dict, app, checkpoint)
    learner.load_state_dict(checkpoint.state_dict)
    learner.clock = checkpoint.clock
    return app


def start_from(invocation: Invocation, path: Path) -> Application:
    """A new run, with a new clock and freshly scaled data, that starts from stored weights."""
    checkpoint = Checkpoint.read(path)
    given = invocation.sections_with_a_class
    stored = {k: v for k, v in checkpoint.safe_config(given).items() if k not in given}
    for cut_short in "max_steps", "max_time":
        stored["trainer"].pop(cut_short, None)
    app = Application(invocation, stored)
    app.prepare()
    found, wanted = app.datamodule.channels, checkpoint.channels
    if found != wanted and not is_unnamed(found) and set(found) >= set(wanted):
        app = Application(invocation, stored)
        app.datamodule.channels = wanted  # Asks for these, in this order.
        app.prepare()
    elif found != wanted:
        app.notes.append("The channels' names differ from the checkpoint's: matched by position.")
    _check_channels(app, checkpoint)
    weights = {k: v for k, v in checkpoint.state_dict.items() if not k.startswith("carried.")}
    for name, weight in weights.items():
        if invocation.replica is not None:
            check_range("replica", invocation.replica, least=0, most=len(weight) - 1)
            weight = weight[invocation.replica, None]
        if not weight.isfinite().all():
            raise InputError(f"{path} has a replica that diverged.\nChoose another with --replica.")
        if len(weight) == 1:  # One stored replica can start any number.
            weights[name] = weight.expand(app.model.ensemble.total, *weight.shape[1:])
    _check_shapes(app.model.weights, weights, app, checkpoint)
    taken = {k: v for k, v in weights.items() if k in app.model.main_weights}
    app.model.load_state_dict(taken, strict=False)
    app.notes.append(f"Starting from the weights of {path}.")
    return app


def _changes(app: Application, checkpoint: Checkpoint) -> dict[str, tuple[Any, Any]]:
    before, now = flatten(checkpoint.config), flatten(app.saved_config())
    return {
        name: (old, now.get(name, "its default"))
        for name, old in before.items()
        if now.get(name) != old
    }


def _refuse(changed: dict[str, tuple[Any, Any]], fixed: set[str], remedy: str) -> None:
    for name in sorted(changed.keys() & fixed, key=lambda name: ("class_path" not in name, name)):
        before, now = changed[name]
        raise InputError(f"--{name} is {now}, but the checkpoint was made with {before}.\n{remedy}")


def _check_channels(app: Application, checkpoint: Checkpoint) -> None:
    if (channels := len(app.datamodule.channels)) != len(checkpoint.channels):
        raise InputError(
            f"the data has {channels} channels, and the checkpoint's network takes "
            f"{len(checkpoint.channels)}.\nGive it data with the channels that it was trained on."
        )


def _check_shapes(
    built: dict[str, Tensor], stored: dict[str, Tensor], app: Application, checkpoint: Checkpoint
) -> None:
    if {k: v.shape for k, v in built.items()} != {k: v.shape for k, v in stored.items()}:
        changed = _changes(app, checkpoint).items()
        options = ", ".join(f"--{k} was {v[0]}" for k, v in changed if k.startswith("model."))
        raise InputError(
            "the checkpoint's weights do not fit this network.\n"
            f"Undo what changed its shape: {options or 'no option differs, so check its code'}."
        )
