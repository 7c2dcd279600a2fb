"""`scan.json`: what a folder's scan is, so that only the same scan goes on in it."""

import hashlib
import json
from pathlib import Path
from typing import Any

from datamodules.errors import InputError
from lightning_app.config.files import flatten
from lightning_app.system.storage import write_bytes
from lightning_app.training.fitting import Fitting

IDENTITY, TABLE = "scan.json", "scan.csv"
_FREE = "data.path", "trainer.enable_progress_bar", "checkpoint.every_seconds"
"""These change no result. The data is known by its content."""

Identity = dict[str, Any]


def identity_of(run: Fitting) -> Identity:
    """All that decides a run's results, under the words by which an error names it."""
    identity = {f"--{k}": v for k, v in flatten(run.config).items() if k not in _FREE}
    start = run.settings.init_from
    return identity | {
        "--init_from": start and hashlib.sha256(start.read_bytes()).hexdigest(),
        "--replica": run.settings.replica,
        "the data": run.parts.stream._framework.fingerprint(),
    }


def adopt(folder: Path, runs: dict[str, Identity]) -> None:
    """Mark a folder as that of the scan with these runs, unless it holds other work."""
    content = json.dumps(runs, indent=2).encode() + b"\n"
    if (folder / IDENTITY).exists():
        if difference := _difference((folder / IDENTITY).read_bytes(), json.loads(content)):
            raise InputError(
                f"{folder} holds another scan: {difference}.\n"
                "Pass another --run_dir, or the options that that scan had."
            )
        return
    for name in TABLE, *runs:
        if (folder / name).exists():
            raise InputError(f"{folder} already holds {name}.\nPass another --run_dir.")
    write_bytes(folder / IDENTITY, content)


def _difference(stored: bytes, runs: dict[str, Identity]) -> str:
    try:
        earlier = {name: dict(run) for name, run in json.loads(stored).items()}
    except (ValueError, TypeError, AttributeError):
        return f"its {IDENTITY} cannot be read"
    if earlier.keys() != runs.keys():
        return "the grid differs"
    for name, now in runs.items():
        # A later release may have more options. Only the Trainer's are left out at their defaults.
        for key in *earlier[name], *(key for key in now if key.startswith("--trainer.")):
            if earlier[name].get(key, ...) != now.get(key, ...):
                return f"{key} differs"
    return ""
