"""Building the application from a checkpoint, so that every override takes effect or is refused."""

from pathlib import Path
from typing import Any

from torch import Tensor

from datamodules.errors import InputError
from lightning_app.application import Application
from lightning_app.checkpoints import Checkpoint
from lightning_app.config_files import flatten
from lightning_app.invocation import Invocation

_START_ANEW = "or start a new run from these weights with --init_from in place of --ckpt_path"


def restore(invocation: Invocation, checkpoint: Checkpoint, *, same_data: bool) -> Application:
    """The application as the checkpoint left it, with notes on what has been changed since."""
    app = Application(invocation, checkpoint.safe_config(invocation.sections_with_a_class))
    learner, stream = app.model, app.datamodule
    before, now = flatten(checkpoint.config), flatten(app.saved_config())
    changed = {name: now.get(name) for name in before if now.get(name) != before[name]}

    fixed = {"seed_everything", "model.class_path"}
    fixed |= {f"model.{option}" for option in learner.fixed_on_resume}
    if same_data:
        free = {f"data.{option}" for option in stream.free_on_resume}
        fixed |= {name for name in before if name.startswith("data.")} - free
    for name in sorted(changed.keys() & fixed, key=lambda name: "class_path" not in name):
        remedy = "Leave it as it was"
        raise InputError(
            f"--{name} is {changed[name]}, but the checkpoint was made with {before[name]}.\n"
            + (
                f"{remedy}, {_START_ANEW}."
                if same_data and name not in _model_options(fixed)
                else f"{remedy}."
            )
        )

    if "data.class_path" not in changed:
        stream.load_state_dict(checkpoint.data_state)
    app.prepare()
    if stream.fingerprint() != checkpoint.data_fingerprint:
        if same_data:
            raise InputError(
                f"the data in {stream.settled_options().get('path', 'the stream')} has changed "
                f"since the checkpoint.\nPoint --data.path at the original data, {_START_ANEW}."
            )
        app.notes.append("This is not the data that the checkpoint was trained on.")
    _check_shapes(learner.state_dict(), checkpoint.state_dict, app, checkpoint)
    learner.load_state_dict(checkpoint.state_dict)
    learner.clock = checkpoint.clock
    if same_data:
        app.notes += [
            f"Changed --{name} from {before[name]} to {changed[name]}."
            for name in changed
            if not name.startswith("trainer.") or name == "trainer.max_epochs"
        ]
    return app


def start_from(invocation: Invocation, path: Path) -> Application:
    """A new run, with a new clock and freshly scaled data, that starts from stored weights."""
    checkpoint = Checkpoint.read(path)
    given = invocation.sections_with_a_class
    stored = {k: v for k, v in checkpoint.safe_config(given).items() if k not in given}
    app = Application(invocation, stored)
    app.prepare()
    total, weights = app.model.ensemble.total, {}
    for name, weight in checkpoint.state_dict.items():
        if not name.startswith("carried."):  # One stored replica can start any number.
            weights[name] = weight.expand(total, *weight.shape[1:]) if len(weight) == 1 else weight
    _check_shapes(app.model.weights, weights, app, checkpoint)
    app.model.load_state_dict(weights, strict=False)
    app.notes.append(f"Starting from the weights of {path}.")
    return app


def _model_options(names: set[str]) -> set[str]:
    return {name for name in names if name.startswith("model.")}


def _check_shapes(
    built: dict[str, Tensor], stored: dict[str, Any], app: Application, checkpoint: Checkpoint
) -> None:
    channels = len(app.datamodule.channels)
    if channels != len(checkpoint.channels):
        raise InputError(
            f"the data has {channels} channels, and the checkpoint's network takes "
            f"{len(checkpoint.channels)}.\nGive it data with the channels that it was trained on."
        )
    if {k: v.shape for k, v in built.items()} != {k: v.shape for k, v in stored.items()}:
        before, now = flatten(checkpoint.config), flatten(app.saved_config())
        options = [
            f"--{k} was {v}"
            for k, v in before.items()
            if k.startswith("model.") and now.get(k) != v
        ]
        raise InputError(
            "the checkpoint's weights do not fit this network.\n"
            + (
                f"Undo what changed its shape: {', '.join(options)}."
                if options
                else "The learner's code has changed, or the file is damaged."
            )
        )
