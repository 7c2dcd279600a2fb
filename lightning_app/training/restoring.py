"""Building a run's parts from a checkpoint, so that every override takes effect or is refused."""

from pathlib import Path
from typing import Any

from torch import Tensor

from datamodules.errors import InputError, check_range
from datamodules.readers.channels import is_unnamed
from lightning_app.config.classes import as_section, class_of
from lightning_app.config.files import flatten
from lightning_app.config.settings import SHIPPED_LEARNERS, SHIPPED_STREAMS, Config, Settings
from lightning_app.runs.checkpoints import Checkpoint
from lightning_app.runs.stored_config import plain_options, safe_config
from lightning_app.training.assembly import Parts, describe
from lit_models.lightning_checkpoints import NETWORK

_START_ANEW = "or start a new run from these weights with --init_from in place of --ckpt_path"


def restore(settings: Settings, checkpoint: Checkpoint, *, same_data: bool) -> Parts:
    """The network as the checkpoint left it, with its data open and notes on what has changed."""
    parts = restore_network(settings, checkpoint)
    open_data(parts, checkpoint, same_data=same_data)
    return parts


def open_data(parts: Parts, checkpoint: Checkpoint, *, same_data: bool) -> None:
    stream, changed = parts.stream, _changes(parts, checkpoint)
    if same_data:
        free = {f"data.{option}" for option in stream._framework.free_on_resume}
        fixed = {name for name in changed if name.startswith("data.")} - free
        _refuse(changed, fixed, f"Leave it as it was, {_START_ANEW}.")
        parts.notes += [
            f"Changed --{name} from {before} to {now}." for name, (before, now) in changed.items()
        ]
    if checkpoint.data_state:
        _refuse(changed, {"data.scaling"}, "Leave it as it was: the checkpoint holds the scaling.")
        stream.load_state_dict(checkpoint.data_state)
    stream._framework.open_for(parts.engine.seed)
    _check_channels(parts, checkpoint)
    parts.check_data()
    if stream._framework.fingerprint() != checkpoint.data_fingerprint:
        if same_data:
            place = stream._framework.settled_options().get("path", "the stream")
            raise InputError(
                f"the data in {place} has changed "
                f"since the checkpoint.\nPoint --data.path at the original data, {_START_ANEW}."
            )
        parts.notes.append("This is not the data that the checkpoint was trained on.")


def restore_network(settings: Settings, checkpoint: Checkpoint) -> Parts:
    """The network as the checkpoint left it. Its data is not opened."""
    parts = Parts(describe(settings, _stored_config(settings, checkpoint)))
    learner = parts.learner
    fixed = {
        "seed_everything",
        "model.class_path",
        *(f"model.{o}" for o in learner._framework.hook("fixed_on_resume")),
    }
    _refuse(_changes(parts, checkpoint), fixed, "Leave it as it was: the checkpoint settles it.")
    _refuse(
        changed := _changes(parts, checkpoint),
        {name for name in changed if _was_withheld(name, settings, checkpoint)},
        "It could name code, so it was not taken from the checkpoint. Give it as an override.",
    )
    learner._framework.expect(network := checkpoint.extras.get(NETWORK, {}))
    learner._framework.hook("prepare")(len(checkpoint.channels))
    parts.inactivation.attach(learner, parts.stream)
    parts.notes += checkpoint.notes
    _check_shapes(learner.state_dict(), checkpoint.state_dict, parts, checkpoint)
    content = checkpoint.content()
    if rates := network.get("rates"):  # An option that is given anew wins over a rate set by hand.
        anew = {k for k in rates if settings.is_override(f"model.{k}") or f"model.{k}" in changed}
        content[NETWORK] = network | {"rates": {k: v for k, v in rates.items() if k not in anew}}
    learner.on_load_checkpoint(content)
    learner.load_state_dict(content["state_dict"])
    learner._framework.engine.clock = checkpoint.clock
    return parts


def start_from(settings: Settings, path: Path) -> Parts:
    """A new run, with a new clock and freshly scaled data, that starts from stored weights."""
    checkpoint = Checkpoint.read(path)
    given = settings.sections_with_a_class
    stored = {k: v for k, v in safe_config(checkpoint.config, given).items() if k not in given}
    for cut_short in "max_steps", "max_time":
        stored["trainer"].pop(cut_short, None)
    network = checkpoint.extras.get(NETWORK, {})

    def unprepared() -> Parts:
        parts = Parts(describe(settings, stored))
        parts.learner._framework.wiring_seed = network.get("wiring_seed")
        return parts

    parts = unprepared().prepare()
    found, wanted = parts.stream.channels, checkpoint.channels
    if found != wanted and not is_unnamed(found) and set(found) >= set(wanted):
        parts = unprepared()
        parts.stream.channels = wanted  # Asks for these, in this order.
        parts.prepare()
    elif found != wanted:
        parts.notes.append("The channels' names differ from the checkpoint's: matched by position.")
    _check_channels(parts, checkpoint)
    weights = {k: v for k, v in checkpoint.state_dict.items() if not k.startswith("carried.")}
    for name, weight in weights.items():
        if settings.replica is not None:
            check_range("replica", settings.replica, least=0, most=len(weight) - 1)
            weight = weight[settings.replica, None]
        if not weight.isfinite().all():
            raise InputError(f"{path} has a replica that diverged.\nChoose another with --replica.")
        if len(weight) == 1:  # One stored replica can start any number.
            weights[name] = weight.expand(parts.engine.ensemble.total, *weight.shape[1:])
    _check_shapes(parts.engine.weights, weights, parts, checkpoint)
    parts.learner._framework.check_wiring(network)
    taken = {k: v for k, v in weights.items() if k in parts.engine.main_weights}
    parts.learner.load_state_dict(taken, strict=False)
    parts.notes.append(f"Starting from the weights of {path}.")
    return parts


def _stored_config(settings: Settings, checkpoint: Checkpoint) -> Config:
    """A class of the user's own that they name again gets the options that it had."""
    stored = safe_config(checkpoint.config, settings.sections_with_a_class)
    for name in {"model", "data"} - stored.keys():
        kind = as_section(settings.given(name) or settings.given(f"{name}.class_path"))
        if _last_part(kind["class_path"]) == _last_part(checkpoint.config[name]["class_path"]):
            stored[name] = kind | {"init_args": plain_options(checkpoint.config[name]["init_args"])}
    return stored


def _was_withheld(name: str, settings: Settings, checkpoint: Checkpoint) -> bool:
    """Whether it is an option of the user's own class that they have not given again."""
    section, _, option = name.partition(".")
    if section not in ("model", "data") or settings.given(name) is not None:
        return False
    stored, key = checkpoint.config[section], option.partition(".")[0]
    theirs = not stored["class_path"].startswith(SHIPPED_LEARNERS + SHIPPED_STREAMS)
    is_instance = hasattr(settings.overrides.get(section), "_framework_arguments")
    withheld = stored["init_args"].keys() - plain_options(stored["init_args"]).keys()
    return (
        theirs
        and key in withheld
        and not is_instance
        and not settings.is_override(f"{section}.{key}")
    )


def _last_part(class_path: object) -> str:
    """A rule may move from a notebook to a file, and stay the same rule."""
    return str(class_path).rpartition(".")[2]


def _changes(parts: Parts, checkpoint: Checkpoint) -> dict[str, tuple[Any, Any]]:
    before, now = flatten(checkpoint.config), flatten(parts.saved_config())
    return {
        name: (old, now.get(name, "its default"))
        for name, old in before.items()
        if now.get(name) != old and not _has_moved(name, old, now.get(name))
    }


def _has_moved(name: str, old: Any, now: Any) -> bool:
    if not name.endswith("class_path") or _last_part(old) != _last_part(now):
        return False
    is_ours = str(old).startswith(SHIPPED_LEARNERS + SHIPPED_STREAMS)
    return not is_ours or class_of(old) is class_of(now)


def _refuse(changed: dict[str, tuple[Any, Any]], fixed: set[str], remedy: str) -> None:
    for name in sorted(changed.keys() & fixed, key=lambda name: ("class_path" not in name, name)):
        before, now = changed[name]
        raise InputError(f"--{name} is {now}, but the checkpoint was made with {before}.\n{remedy}")


def _check_channels(parts: Parts, checkpoint: Checkpoint) -> None:
    if (channels := len(parts.stream.channels)) != len(checkpoint.channels):
        raise InputError(
            f"the data has {channels} channels, and the checkpoint's network takes "
            f"{len(checkpoint.channels)}.\nGive it data with the channels that it was trained on."
        )


def _check_shapes(
    built: dict[str, Tensor], stored: dict[str, Tensor], parts: Parts, checkpoint: Checkpoint
) -> None:
    if {k: v.shape for k, v in built.items()} != {k: v.shape for k, v in stored.items()}:
        changed = _changes(parts, checkpoint).items()
        options = ", ".join(f"--{k} was {v[0]}" for k, v in changed if k.startswith("model."))
        raise InputError(
            "the checkpoint's weights do not fit this network.\n"
            f"Undo what changed its shape: {options or 'no option differs, so check its code'}."
        )
