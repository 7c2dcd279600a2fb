"""The application: command line, callbacks and runs. For notebooks, `load`."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lightning_app.trained import Trained

__all__ = ["load"]


def load(
    checkpoint: str | Path,
    overrides: Mapping[str, Any] | None = None,
    config: str | Path | None = None,
) -> "Trained":
    """Open a checkpoint. The data that it was trained on is not needed.

    Args:
        checkpoint: A .ckpt file.
        overrides: Options by the names of their flags, such as `{"model.rate": 0.001}`.
        config: The run's config, needed only for a learner or a stream of your own.
    """
    # Imported here, so that the command line starts without PyTorch.
    from lightning_app.checkpoints import Checkpoint
    from lightning_app.invocation import Invocation
    from lightning_app.network import Network
    from lightning_app.trained import Trained

    flags = [f"--config={config}"] if config else []
    flags += [
        f"--{name}={'null' if value is None else value}"
        for name, value in (overrides or {}).items()
    ]
    stored = Checkpoint.read(Path(checkpoint).expanduser())
    return Trained(Network(Invocation.parse("export", flags), stored))
