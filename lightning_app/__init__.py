"""The application: all that stands between a user and a learner. Notebooks use `impression`."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lightning_app.inference.model import Model

__all__ = ["load"]


def load(
    checkpoint: str | Path,
    overrides: Mapping[str, Any] | None = None,
    config: str | Path | None = None,
) -> "Model":
    """The same as `impression.load`."""
    # Imported here, so that the command line starts without PyTorch.
    from lightning_app.config.settings import Settings
    from lightning_app.inference.obtaining import opened

    return opened(Path(checkpoint).expanduser(), Settings.of(config, overrides))
