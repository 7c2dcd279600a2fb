"""What the user reads in the terminal."""

import os
import shlex
import shutil
import sys
from collections.abc import Mapping
from functools import cache
from pathlib import Path

from rich.console import Console

# Without markup and wrapping, a path prints as it is and a command can be copied.
console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
IN_NOTEBOOK, console.is_jupyter = console.is_jupyter, False  # Plain lines, and no box for each.


@cache
def say_once(line: str) -> None:
    console.print(line)


def shown(path: Path | str) -> str:
    """A path as a shell word, relative to the current folder if it is inside it."""
    whole = Path(os.path.abspath(path))  # noqa: PTH100 (a virtual environment's links must stay)
    return shlex.quote(
        str(whole.relative_to(Path.cwd()) if whole.is_relative_to(Path.cwd()) else whole)
    )


def executable(name: str) -> str:
    """How to start a command of this environment, whether or not it has been activated."""
    path = Path(sys.executable).with_name(name)
    return name if shutil.which(name) == str(path) or not path.exists() else shown(path)


def program() -> str:
    if Path(sys.argv[0]).name == "train.py":
        return f"{executable('python')} {shown(sys.argv[0])}"
    return executable("impression")


def print_rows(rows: Mapping[str, str]) -> None:
    width = max(map(len, rows), default=0)
    for name, text in rows.items():
        console.print(f"  {name:<{width}}  {text}")
