"""Noticing a user's package that has the name of one of ours. It imports none of them."""

from importlib.util import find_spec
from pathlib import Path

PACKAGES = "datamodules", "lit_models", "impression_native"
HOME = Path(__file__).resolve().parents[2]


def shadowing() -> str | None:
    """The error, if Python would import another package in place of ours."""
    for name in PACKAGES:
        spec = find_spec(name)
        if spec and spec.origin and (found := Path(spec.origin).resolve()).parents[1] != HOME:
            return clash(found.parent if found.stem == "__init__" else found)
    return None


def clash(path: Path) -> str:
    return (
        f"{path} has the same name as impression's own package {path.stem}, and Python can import "
        f"only one of them.\nRename yours, such as to my_{path.stem}."
    )
