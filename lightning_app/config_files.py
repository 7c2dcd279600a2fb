"""Finding and reading YAML configs."""

from pathlib import Path
from typing import Any

import yaml

from datamodules.errors import InputError


def shipped_folder() -> Path:
    """Inside the package when installed from a wheel, and beside it in a checkout."""
    packaged = Path(__file__).parent / "configs"
    return packaged if packaged.is_dir() else packaged.parent.parent / "configs"


def shipped_configs() -> dict[str, Path]:
    paths = sorted(shipped_folder().glob("*/*.yaml"))
    return {f"{path.parent.name}/{path.stem}": path for path in paths}


def find_config(name: str) -> Path:
    """A file, or a shipped config named like `impression/synthetic`."""
    if (path := Path(name).expanduser()).is_file():
        return path
    shipped = shipped_configs()
    if found := shipped.get(name.removeprefix("configs/").removesuffix(".yaml")):
        return found
    raise InputError(
        f"--config {name}: there is no such file.\n"
        f"Give a YAML file, or one of: {', '.join(shipped)}."
    )


def read_config(path: Path) -> dict[str, Any]:
    try:
        config = yaml.safe_load(path.read_bytes())
    except yaml.YAMLError as error:
        raise InputError(f"{path}: {error}") from None
    if not isinstance(config, dict):
        raise InputError(f"{path} holds no options.\nA config has sections such as model and data.")
    return config


def flatten(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Each option under the name of its flag, such as `model.rate`."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, dict):
            flat |= flatten(value, prefix if key == "init_args" else f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat
