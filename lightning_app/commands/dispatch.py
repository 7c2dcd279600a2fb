"""The command line. Nothing heavy is imported until the command and its config files are read."""

import argparse
import importlib
import io
import os
import sys
from pathlib import Path
from types import ModuleType

from datamodules.errors import InputError
from datamodules.readers.options import DEFAULTS
from lightning_app.commands.invocation import SECTIONS, Invocation, own_options
from lightning_app.config.files import shipped_configs
from lightning_app.system.address_space import check_room_for, within_limits
from lightning_app.system.imports import import_lightning
from lightning_app.system.signals import stopping_at_once

COMMANDS = {
    "inspect": ("inspection", "show what would be read from --data.path, without training"),
    "fit": ("training", "train a learner, or resume a run"),
    "scan": ("scanning", "train with every combination of some options, and tabulate the scores"),
    "validate": ("evaluation", "score a checkpoint on the validation split"),
    "test": ("evaluation", "score a checkpoint on the test split"),
    "predict": ("results", "write a network's response to a recording: activity, trials or spikes"),
    "sample": ("results", "generate from a network"),
    "export": ("results", "write a network's weights"),
    "report": ("reporting", "show what a network has found in a recording, beside its peers"),
    "audit": ("auditing", "check whether a learner's rule is local, improves and scales"),
}
"""Each command's module in `lightning_app.commands`, and its line of help."""
_READING_HELP = f"The path, or how to read it: {', '.join(DEFAULTS)}."
PAPERS = ["impression", "decision", "reward", "dendritic-balance", "microcircuit"]
"""Each has a module in `lightning_app.studies.experiments`."""


def dispatch(arguments: list[str]) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    # The other commands' options depend on their configs, so those are parsed later.
    is_simple = arguments[:1] in (["reproduce"], ["new"])
    known = vars(_parser().parse_args(arguments if is_simple else arguments[:1]))
    command = known.pop("command")
    try:
        with stopping_at_once(), within_limits():
            if command == "new":
                importlib.import_module("lightning_app.commands.scaffolding").new(**known)
                return
            if command == "reproduce":
                _run("reproduction", "reproduce", **known)
                return
            invocation = Invocation.parse(command, arguments[1:])
            if (
                invocation.settings.flags in [("-h",), ("--help",)]
                and not invocation.settings.configs
            ):
                _overview(command).print_help()
                return
            if command == "inspect":
                importlib.import_module("lightning_app.commands.inspection").inspect(invocation)
                return
            if invocation.wants_help:
                _run("options", "print_help", invocation)
            _run(COMMANDS[command][0], command, invocation)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        remedy = "Check the path, your permissions and the free space."
        print(f"error: {where}{error.strerror or error}.\n{remedy}", file=sys.stderr)
        sys.exit(1)


def _run(module: str, function: str, *args: object, **kwargs: object) -> None:
    """Only now is PyTorch loaded."""
    check_room_for(lambda: _load(module))
    command = getattr(_load(module), function)
    from lightning_app.system.lightning import contained
    from lit_models.engine.memory_limits import within_memory

    with contained(), within_memory():
        command(*args, **kwargs)


def _load(module: str) -> ModuleType:
    import_lightning()
    return importlib.import_module(f"lightning_app.commands.{module}")


def _overview(command: str) -> argparse.ArgumentParser:
    """The help that needs no PyTorch."""
    parser = argparse.ArgumentParser(
        prog=f"{Path(sys.argv[0]).name} {command}",
        usage="%(prog)s [options]",
        description=f"{COMMANDS[command][1].capitalize()}. Any key of a config is also a flag.",
        epilog="For every option, pass --config too. For those of a learner or a stream, pass "
        "--model.help CLASS or --data.help CLASS, such as lit_models.balance.Balance.",
    )
    parser.add_argument("--config", help=f"A YAML file, or: {', '.join(shipped_configs())}.")
    for name, option in own_options(command).items():
        parser.add_argument(f"--{name}", help=option.help, **option.parsing)
    for name, summary in SECTIONS.items() if command != "inspect" else [("data", _READING_HELP)]:
        parser.add_argument(f"--{name}.KEY", metavar="VALUE", help=summary)
    return parser


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description="Train neural circuits with local, online learning rules on streaming data.",
        epilog="Start with: %(prog)s fit --config impression/synthetic",
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (_, summary) in COMMANDS.items():
        commands.add_parser(name, help=summary)
    new = commands.add_parser("new", help="write a rule and its config into this folder")
    new.add_argument("name", help="of the two files, such as my_rule")
    new.add_argument("--like", default="oja", metavar="RULE", help="the classic rule to start from")
    reproduce = commands.add_parser("reproduce", help="check a paper's claims, and write a report")
    reproduce.add_argument("paper", choices=PAPERS)
    reproduce.add_argument("--out", type=Path, required=True, help="the folder for the report")
    reproduce.add_argument("--full", action="store_true", help="run at the paper's scale")
    reproduce.add_argument("--data", type=Path, help="the data sets; by default $IMPRESSION_DATA")
    reproduce.add_argument("--seed_everything", type=int, default=0, help="the first seed")
    reproduce.add_argument(
        "--only", nargs="+", metavar="ID", help="run only these claims' experiments"
    )
    return parser
