"""The checkpoint format: tensors and plain values, which `torch.load(weights_only=True)` opens."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from datamodules.errors import InputError

FORMAT, VERSION = "impression", 1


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

    def to_bytes(self) -> bytes:
        content = io.BytesIO()
        torch.save({"format": FORMAT, "format_version": VERSION, **vars(self)}, content)
        return content.getvalue()

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        if not path.is_file():
            raise InputError(
                f"{path}: there is no such checkpoint.\nGive the path of a .ckpt file."
            )
        content = torch.load(path, map_location="cpu", weights_only=True)
        del content["format"], content["format_version"]
        return cls(**content)
