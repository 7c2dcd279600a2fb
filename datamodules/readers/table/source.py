"""The file being read, and what there is to tell the user about it."""

from dataclasses import dataclass, field
from pathlib import Path

from datamodules.errors import InputError
from datamodules.readers.options import ReadingOptions

Line = tuple[int, str]
"""Its number in the file, from 1, and its text."""


@dataclass
class TableFile:
    path: Path
    options: ReadingOptions
    notes: dict[str, None] = field(default_factory=dict)
    """An ordered set."""

    def note(self, sentence: str) -> None:
        self.notes[sentence] = None

    def error(self, cause: str, fix: str) -> InputError:
        return InputError(f"{self.path} {cause}.\n{fix}.")

    def error_at(self, line: int, cause: str, fix: str, column: str = "") -> InputError:
        place = f"line {line}, column {column}" if column else f"line {line}"
        return InputError(f"{self.path}, {place}: {cause}.\n{fix}.")


def shown(text: str, most: int = 40) -> str:
    """Part of a file, made fit for one line of a message."""
    printable = "".join(letter if letter.isprintable() else " " for letter in text[:most])
    return f'"{printable}..."' if len(text) > most else f'"{printable}"'
