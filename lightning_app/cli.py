"""The command line. Nothing heavy is imported until the command and its config files are read."""

import argparse
import importlib
import io
import sys
from collections.abc import Sequence

from datamodules.errors import InputError
from lightning_app.invocation import Invocation
from lightning_app.signals import stopping_at_once

COMMANDS = {
    "fit": ("training", "train a learner, or resume a run"),
    "validate": ("evaluation", "score a checkpoint on the validation split"),
    "test": ("evaluation", "score a checkpoint on the test split"),
    "predict": ("results", "write a network's response to a recording"),
    "sample": ("results", "generate from a network"),
    "export": ("results", "write a network's weights"),
}
"""Each command's module in `lightning_app.commands`, and its line of help."""


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    command = _parser().parse_args(arguments[:1]).command
    try:
        with stopping_at_once():
            invocation = Invocation.parse(command, arguments[1:])
            if invocation.wants_help:  # The parser prints it and exits.
                importlib.import_module("lightning_app.application").Application(invocation)
            module = importlib.import_module(f"lightning_app.commands.{COMMANDS[command][0]}")
            getattr(module, command)(invocation)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        remedy = "Check the path, your permissions and the free space."
        print(f"error: {where}{error.strerror or error}.\n{remedy}", file=sys.stderr)
        sys.exit(1)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description="Train neural circuits with local, online learning rules on streaming data.",
        epilog="Start with: %(prog)s fit --config impression/synthetic",
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (_, summary) in COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser
