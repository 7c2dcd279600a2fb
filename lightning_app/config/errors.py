"""Turns jsonargparse's nested reports into two lines: the option and the cause, then the fix."""

import re
from argparse import ArgumentError
from pathlib import Path
from pkgutil import resolve_name

from jsonargparse import ArgumentParser

from datamodules.errors import InputError
from lightning_app.config.files import flatten
from lightning_app.config.settings import PLACES, Settings
from lightning_app.config.signatures import suggestion
from lightning_app.system.shadowing import HOME, PACKAGES, clash

_KINDS = {
    "float": "a number",
    "int": "a whole number",
    "bool": "true or false",
    "str": "text",
    "list": "a list such as [1, 2]",
    "collections.abc.Sequence": "a list such as [100, 40]",
}


def explain(error: ArgumentError, parser: ArgumentParser, settings: Settings) -> InputError:
    report = str(error)
    keys = re.findall(r'Parser key "([^"]+)"', report)
    owner = re.search(r"given class_path '([^']+)':\s*(.*)", report)

    if "arguments are required" in report or (owner and owner[1].endswith((".Learner", ".Stream"))):
        return missing_class()
    if unknown := re.search(
        r"Option '([^']+)' is not accepted|unrecognized arguments: ([^\s=]+)"
        r"|accept (?:nested )?(?:key|option) '([^']+)'",
        report,
    ):
        name = ".".join([*keys, (unknown[1] or unknown[2] or unknown[3]).lstrip("-")]).replace(
            "init_args.", ""
        )
        known = (
            _options_of(owner[1], keys[0])
            if owner
            else [*parser.get_defaults().keys(), "config", *PLACES]
        )
        hint = suggestion(name, known, "" if owner else "--help lists the options.")
        return InputError(f"{_locate(name, settings)} is not an option.\n{hint}")

    name = ".".join(keys)
    if owner and len(keys) == 1:
        theirs = Path(owner[1].partition(".")[0]).resolve()
        if theirs.name in PACKAGES and theirs.exists() and theirs.parent != HOME:
            return InputError(clash(theirs))
        return InputError(
            f"{_locate(f'{name}.class_path', settings)} {owner[1]} cannot be used: {owner[2]}.\n"
            "Check the name, and that its file is in this folder or on PYTHONPATH."
        )
    if choices := re.search(r"Literal\[(.*?)\]", report):
        wanted = [f"one of {choices[1]}"]
    else:
        wanted = [
            _KINDS[kind]
            for kind in re.findall(r"Expected a <class '([\w.]+)'>", report)
            if kind in _KINDS
        ]
    if name and wanted and (value := re.search(r"(?:Got|Given) value: (.*)", report)):
        advice = " or ".join(dict.fromkeys(wanted))
        return InputError(f"{_locate(name, settings)} cannot be {value[1][:80]}.\nGive {advice}.")
    cause = " ".join(report.split())[:300].rstrip(".")
    return InputError(
        f"{f'{_locate(name, settings)}: ' if name else ''}{cause}.\n--help lists the options."
    )


def missing_class() -> InputError:
    return InputError(
        "the config must name a class_path for both model and data.\n"
        "Start from a shipped one, such as --config impression/synthetic."
    )


def _options_of(class_path: str, section: str) -> list[str]:
    parser = ArgumentParser()
    added: list[str] = parser.add_class_arguments(
        resolve_name(class_path), section, fail_untyped=False
    )
    return added


def _locate(name: str, settings: Settings) -> str:
    """The option as the user gave it: a flag, or a key in a file."""
    if not any(map(settings.is_override, (name, name.removesuffix(".class_path")))):
        for path, config in reversed(settings.configs.items()):
            if any(key == name or key.startswith(f"{name}.") for key in flatten(config)):
                return f"{path}: {name}"
    return f"--{name}"
