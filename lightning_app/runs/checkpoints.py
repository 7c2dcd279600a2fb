"""The checkpoint format: tensors and plain values, which `torch.load(weights_only=True)` opens."""

import importlib
import io
import json
import warnings
import zipfile
from collections.abc import Collection
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, get_origin

import torch
from torch import Tensor

from datamodules.errors import InputError
from datamodules.stream import Stream
from lit_models.learner import Learner

FORMAT, VERSION = "impression", 1
"""A change of layout raises the version, and `read` then migrates the older ones."""

_PLAIN_SECTIONS = "seed_everything", "gate", "inactivation", "scaling", "checkpoint"
_LENGTH_OPTIONS = (
    "max_epochs",
    "max_steps",
    "max_time",
    "val_check_interval",
    "check_val_every_n_epoch",
)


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
            clock=learner.engine.clock,
            global_step=global_step,
            state_dict=learner.engine.ensemble.gather(learner.state_dict()),
            channels=stream.channels,
            data_fingerprint=stream.fingerprint(),
            data_state=stream.state_dict(),
            callbacks=callbacks,
        )

    def to_bytes(self) -> bytes:
        content = io.BytesIO()
        torch.save({"format": FORMAT, "format_version": VERSION, **vars(self)}, content)
        return content.getvalue()

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        content = _load(path)
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise _foreign(path)
        version = content.get("format_version")
        if isinstance(version, int) and version > VERSION:
            raise InputError(
                f"{path} has format version {version}, newer than this program's {VERSION}.\n"
                "Upgrade impression to open it."
            )
        for field in fields(cls):
            if not isinstance(content.get(field.name), get_origin(field.type) or field.type):  # type: ignore[arg-type]
                raise _damaged(path)
        checkpoint = cls(**{field.name: content[field.name] for field in fields(cls)})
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
        return _is_ours(self.config["data"]["class_path"], "datamodules", kind)

    def plain_options(self, section: str) -> dict[str, Any]:
        """Those that can name no class, whatever takes them."""
        options = self.config[section]["init_args"].items()
        return {name: value for name, value in options if _is_plain(value)}

    def safe_config(self, given: Collection[str]) -> dict[str, Any]:
        """The part of the config that cannot make the parser import anything outside this package.

        A learner or a stream from elsewhere must be among the sections that the user has `given`.
        """
        safe = {name: self.config[name] for name in _PLAIN_SECTIONS if name in self.config}
        safe["trainer"] = {k: v for k, v in self.config["trainer"].items() if k in _LENGTH_OPTIONS}
        for name, package, base in (
            ("model", "lit_models", Learner),
            ("data", "datamodules", Stream),
        ):
            section = self.config[name]
            if _is_ours(section["class_path"], package, base):
                safe[name] = {key: section[key] for key in ("class_path", "init_args")}
            elif name not in given:
                raise InputError(
                    f"the checkpoint's {name} is {section['class_path']!r}, which is not part of "
                    "impression, so it was not imported.\n"
                    "If you trust it, also pass the run's config: --config RUN/config.yaml. In Python, "
                    f'give its class in the overrides, as "{name}".'
                )
        return safe


def _is_plain(value: Any) -> bool:
    if isinstance(value, list):
        return all(map(_is_plain, value))
    return not isinstance(value, dict) and (not isinstance(value, str) or value.isidentifier())


def _is_ours(class_path: str, package: str, base: type) -> bool:
    module, _, name = class_path.rpartition(".")
    parts = module.split(".")
    if parts[0] != package or not all(part.isidentifier() for part in parts):
        return False
    try:
        found = getattr(importlib.import_module(module), name, None)
    except ImportError:
        return False
    return isinstance(found, type) and issubclass(found, base)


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
        with warnings.catch_warnings(action="ignore"):
            return torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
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
