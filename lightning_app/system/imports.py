"""Keeping a command from importing what it does not use."""

import atexit
import gc
import logging
import sys
from importlib import import_module
from importlib.util import find_spec, module_from_spec
from typing import Any

_FOR_LIGHTNING = {"__version__": "__about__", "Metric": "metric", "MetricCollection": "collections"}


def import_lightning() -> None:
    """Import Lightning quickly: its millions of objects stay, so no garbage is sought in them."""
    if "pytorch_lightning" in sys.modules:
        return
    gc.disable()
    try:
        put_off_torchmetrics()
        import_module("pytorch_lightning")
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.unfreeze)  # Otherwise Triton, which PyTorch loads, reports a leak.


def put_off_torchmetrics() -> None:
    """Load only the two classes that Lightning takes from torchmetrics.

    The rest would load torchvision, torchaudio and SciPy. It follows as soon as anyone asks for it.
    """
    if "torchmetrics" in sys.modules or not (spec := find_spec("torchmetrics")):
        return
    package = sys.modules["torchmetrics"] = module_from_spec(spec)
    names = vars(package)
    names["_logger"] = logging.getLogger("torchmetrics")
    try:
        import_module("torchmetrics.utilities")  # Its modules load in no other order.
        for name, module in _FOR_LIGHTNING.items():
            names[name] = getattr(import_module(f"torchmetrics.{module}"), name)
    except (ImportError, AttributeError):  # Another version may be laid out otherwise.
        for module in [name for name in sys.modules if name.partition(".")[0] == "torchmetrics"]:
            del sys.modules[module]
        return

    def load_for(name: str) -> Any:
        if not spec.loader or (name.startswith("_") and name != "__all__"):
            raise AttributeError(name)
        del names["__getattr__"]
        spec.loader.exec_module(package)
        return getattr(package, name)

    names["__getattr__"] = load_for
