"""`--help` for a given config, which needs its classes."""

from lightning_app.commands.invocation import Invocation, own_options
from lightning_app.config.description import Description, new_parser
from lightning_app.system.console import program
from lightning_app.training.assembly import CALLBACKS


def print_help(invocation: Invocation) -> None:
    """The parser prints it and exits."""
    parser = new_parser(CALLBACKS, f"{program()} {invocation.command}")
    for name, option in own_options(invocation.command).items():
        if name != "seed_everything":  # The parser has that one.
            parser.add_argument(f"--{name}", help=option.help)
    Description.of(invocation.settings, parser)
