"""Training a model, and opening one."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from datamodules.readers.memory import InMemory
from lightning_app.config.settings import Settings
from lightning_app.inference.model import Model
from lightning_app.inference.obtaining import opened, trained, with_data


def fit(
    config: str | Path | Mapping[str, Any],
    data: Any = None,
    overrides: Mapping[str, Any] | None = None,
    run_dir: str | Path | None = None,
) -> Model:
    """Train as the command `fit` does. An interrupt returns what was learned so far.

    Args:
        config: A shipped name such as `impression/recording`, a YAML file, or a config as a dict.
        data: A path, a [timesteps, channels] array, a data frame, or a list of arrays for trials.
            By default, the config's own stream.
        overrides: Options by the names of their flags, such as `{"model.rate": 0.001}`. `"model"`
            may be a rule's class, or an instance that stands for its class and its arguments.
        run_dir: A folder for checkpoints and TensorBoard. Without one, no files are left.
    """
    settings = Settings.of(
        config, {**(overrides or {}), **({"run_dir": run_dir} if run_dir else {})}
    )
    if data is not None:
        given = data if isinstance(data, str | PathLike) else InMemory(data)
        settings = with_data(settings, given)
    return trained(settings)


def load(
    checkpoint: str | Path,
    overrides: Mapping[str, Any] | None = None,
    config: str | Path | None = None,
) -> Model:
    """Open a checkpoint. The data that it was trained on is not needed.

    Args:
        checkpoint: A .ckpt file.
        overrides: Options by the names of their flags. For a rule of your own, `{"model": Rule}`.
        config: The run's config, which is the other way to name a rule or a stream of your own.
    """
    return opened(Path(checkpoint).expanduser(), Settings.of(config, overrides))
