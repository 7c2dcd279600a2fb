"""Train neural circuits with local, online learning rules. This is all that a notebook imports."""

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from datamodules.chunk import Chunk, Split
    from datamodules.environment import Environment, Transition
    from datamodules.errors import InputError
    from datamodules.stream import Stream
    from impression.estimator import Estimator
    from impression.models import fit, load, simulate
    from impression.scans import scan
    from impression_native.noise import Noise
    from lightning_app.callbacks.inactivation import Inactivation
    from lightning_app.callbacks.phase_gating import PhaseGating
    from lightning_app.inference.model import Model
    from lit_models import Activity, Blueprint, Changes, Learner, Moment, drive, outer, within

__all__ = [
    "Activity",
    "Blueprint",
    "Changes",
    "Chunk",
    "Environment",
    "Estimator",
    "Inactivation",
    "InputError",
    "Learner",
    "Model",
    "Moment",
    "Noise",
    "PhaseGating",
    "Split",
    "Stream",
    "Transition",
    "drive",
    "fit",
    "load",
    "outer",
    "scan",
    "simulate",
    "within",
]

_HOMES = {
    "Chunk": "datamodules.chunk",
    "Split": "datamodules.chunk",
    "Environment": "datamodules.environment",
    "Transition": "datamodules.environment",
    "InputError": "datamodules.errors",
    "Noise": "impression_native.noise",
    "Stream": "datamodules.stream",
    "Estimator": "impression.estimator",
    "fit": "impression.models",
    "load": "impression.models",
    "simulate": "impression.models",
    "scan": "impression.scans",
    "Inactivation": "lightning_app.callbacks.inactivation",
    "PhaseGating": "lightning_app.callbacks.phase_gating",
    "Model": "lightning_app.inference.model",
}


def __getattr__(name: str) -> Any:
    """Each is imported when it is first used, since PyTorch takes seconds."""
    if name not in __all__:
        raise AttributeError(f"module 'impression' has no attribute {name!r}")
    if name not in ("InputError", "Noise"):  # These two need no PyTorch.
        import_module("lightning_app.system.imports").put_off_torchmetrics()
    return getattr(import_module(_HOMES.get(name, "lit_models")), name)


def __dir__() -> list[str]:
    return list(__all__)


def _check_imports() -> None:
    spec, home = find_spec("lightning_app"), Path(__file__).resolve().parents[1]
    if spec and spec.origin and Path(spec.origin).resolve().parents[1] != home:
        raise ImportError(f"{spec.origin} hides impression's own lightning_app.\nRename yours.")
    if error := import_module("lightning_app.system.shadowing").shadowing():
        raise ImportError(error)


_check_imports()
