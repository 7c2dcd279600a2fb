"""The command line's entry point."""

import sys
from collections.abc import Sequence

from lightning_app.system.shadowing import shadowing


def main(arguments: Sequence[str] | None = None) -> None:
    if error := shadowing():  # Before anything imports the wrong package.
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    from lightning_app.commands.dispatch import dispatch

    dispatch(sys.argv[1:] if arguments is None else list(arguments))
