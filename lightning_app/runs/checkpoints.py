"""The checkpoint format: tensors and plain values, which `torch.load(weights_only=True)` opens."""

import io
import json
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from datamodules.errors import InputError
from datamodules.plain_values import is_whole, load_safely, restored, storable
from datamodules.stream import Stream
from lightning_app.config.settings import SHIPPED_STREAMS
from lightning_app.runs.stored_config import is_ours
from lightning_app.system.console import say_once
from lit_models.learner import Learner

FORMAT, VERSION = "impression", 1
"""A change of layout raises the version, and `read` then migrates the older ones."""

_REQUIRED: dict[str, type] = {
    "clock": int,
    "global_step": int,
    "channels": list,
    "data_fingerprint": str,
}
_REQUIRED |= dict.fromkeys(["config", "state_dict", "data_state", "callbacks"], dict)


@dataclass
class Checkpoint:
    config: dict[str, Any]
    clock: int
    global_step: int
    state_dict: dict[str, Tensor]
    """The weights and the carried activity of all replicas."""
    channels: list[str]
    data_fingerprint: str
    data_state: dict[str, Any]
    callbacks: dict[str, Any]
    extras: dict[str, Any] = field(default_factory=dict)
    """What `on_save_checkpoint` hooks have added."""
    notes: list[str] = field(default_factory=list)
    """On what could not be opened."""

    @classmethod
    def of(
        cls,
        learner: Learner,
        stream: Stream,
        config: dict[str, Any],
        global_step: int,
        callbacks: dict[str, Any],
    ) -> "Checkpoint":
        """Every process must call this together."""
        return cls(
            config=config,
            clock=learner._framework.engine.clock,
            global_step=global_step,
            state_dict=learner._framework.engine.ensemble.gather(learner.state_dict()),
            channels=stream.channels,
            data_fingerprint=stream._framework.fingerprint(),
            data_state=stream.state_dict(),
            callbacks=callbacks,
        )

    def content(self) -> dict[str, Any]:
        """What the file holds, and what Lightning's checkpoint hooks get."""
        own = {name: getattr(self, name) for name in _REQUIRED}
        return {**self.extras, "format": FORMAT, "format_version": VERSION, **own}

    def amended(self, hooks: Iterable[Callable[[dict[str, Any]], object]]) -> "Checkpoint":
        content = self.content()
        for hook in hooks:
            hook(content)
        return self._from(content)

    def to_bytes(self) -> bytes:
        def left_out(value: object) -> None:
            kind = type(value).__name__
            say_once(f"warning: a checkpoint cannot hold a {kind}, so None is saved in its place.")

        torch.save(storable(self.content(), left_out), content := io.BytesIO())
        return content.getvalue()

    @classmethod
    def _from(cls, content: dict[str, Any]) -> "Checkpoint":
        extras = {
            k: v for k, v in content.items() if k not in {*_REQUIRED, "format", "format_version"}
        }
        return cls(**{name: content[name] for name in _REQUIRED}, extras=extras)

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        content = _load(path)
        if isinstance(content, dict) and "loops" in content and "format" not in content:
            raise InputError(
                f"{path} is not a checkpoint of impression's, but one of Lightning's own.\n"
                "Open it with the learner's load_from_checkpoint, or a Trainer's ckpt_path."
            )
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise _foreign(path)
        version = content.get("format_version")
        if isinstance(version, int) and version > VERSION:
            raise InputError(
                f"{path} has format version {version}, newer than this program's {VERSION}.\n"
                "Upgrade impression to open it."
            )
        if not all(isinstance(content.get(name), kind) for name, kind in _REQUIRED.items()):
            raise _damaged(path)
        states = content["callbacks"]
        content["callbacks"] = {name: state for name, state in states.items() if is_whole(state)}
        if not is_whole(content):
            raise _foreign(path)
        checkpoint = cls._from(restored(content))
        checkpoint.notes = [
            f"warning: the state of the callback {name} holds an object, so it starts afresh."
            for name in states.keys() - content["callbacks"].keys()
        ]
        if version != VERSION or not checkpoint._is_well_formed():
            raise _damaged(path)
        return checkpoint

    def _is_well_formed(self) -> bool:
        try:
            json.dumps(self.config)
            return (
                all(isinstance(self.config[name]["class_path"], str) for name in ("model", "data"))
                and all(
                    isinstance(self.config[name]["init_args"], dict) for name in ("model", "data")
                )
                and isinstance(self.config["trainer"], dict)
                and all(isinstance(value, Tensor) for value in self.state_dict.values())
                and self.clock >= 0
            )
        except (KeyError, TypeError, ValueError):
            return False

    def trained_on(self, kind: type[Stream]) -> bool:
        return is_ours(self.config["data"]["class_path"], SHIPPED_STREAMS, kind)


def _load(path: Path) -> object:
    if not path.is_file():
        raise InputError(f"{path}: there is no such checkpoint.\nGive the path of a .ckpt file.")
    content = path.read_bytes()
    if not b"PK".startswith(content[:2]):
        raise _foreign(path)
    try:
        # PyTorch does not check the archive's checksums.
        intact = zipfile.ZipFile(io.BytesIO(content)).testzip() is None
    except Exception:
        intact = False
    if not intact:
        raise _damaged(path)
    try:
        return load_safely(content)
    except Exception:
        raise _foreign(path) from None


def _foreign(path: Path) -> InputError:
    return InputError(
        f"{path} is not a checkpoint of impression.\nGive the last.ckpt or best.ckpt of a run."
    )


def _damaged(path: Path) -> InputError:
    return InputError(
        f"{path} is truncated or damaged.\nCopy it again, or use the run's other checkpoint."
    )
