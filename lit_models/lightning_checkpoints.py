"""What a learner adds to Lightning's checkpoints, and a run's checkpoint in Lightning's terms."""

import io
from pathlib import Path
from typing import Any

import pytorch_lightning
import torch

from datamodules.errors import InputError
from datamodules.plain_values import load_safely

NETWORK = "network"
"""Under this key: the learner's `clock`, `seed`, `channels`, `step_ms` and `count_units`."""


def in_lightnings_terms(source: Any, kind: type) -> Any:
    """A run's checkpoint becomes a file in memory. Anything else is returned as it is."""
    try:
        content = load_safely(Path(source).expanduser().read_bytes())
    except Exception:  # Lightning says what is wrong with it.
        return source
    if not isinstance(content, dict) or content.get("format") != "impression":
        return source
    config = content["config"]
    stored = str(config["model"]["class_path"]).rpartition(".")[2]
    if stored not in (cls.__name__ for cls in kind.__mro__):
        raise InputError(f"{source} holds a {stored}, not a {kind.__name__}.\nUse that class.")
    network = {
        "clock": content["clock"],
        "seed": config["seed_everything"],
        "channels": len(content["channels"]),
        "step_ms": config["data"]["init_args"].get("step_ms", 1.0),
    }
    converted = {
        "pytorch-lightning_version": pytorch_lightning.__version__,
        "hyper_parameters": config["model"]["init_args"],
        "state_dict": content["state_dict"],
        NETWORK: content.get(NETWORK, network),
    }
    torch.save(converted, file := io.BytesIO())
    return io.BytesIO(file.getvalue())
