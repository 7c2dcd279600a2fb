"""Finding what separates a table's cells."""

import re

from datamodules.readers.table.cells import SPACES, Kind, kind, split
from datamodules.readers.table.source import Line, TableFile, shown

_CANDIDATES = "\t", ";", "|", ",", SPACES
_SPELLED = {"tab": "\t", "\\t": "\t", "space": SPACES, "comma": ",", "semicolon": ";", "pipe": "|"}
_DECLARED = re.compile(r'"?sep=([^\w".+-])"?[,;\s]*', re.IGNORECASE)
_ONE_NUMBER = re.compile(r"\s*[-+−]?\d+(?:,(\d+)(?:[eE][-+]?\d+)?)?\s*")
_SCORED_LINES = 30
_SCORED_LENGTH = 2000


def find_separator(source: TableFile, head: list[Line]) -> tuple[str, list[Line]]:
    """The separator, and the first lines without Excel's `sep=;`."""
    declared = _DECLARED.fullmatch(head[0][1])
    head = head[1:] if declared else head
    if (given := source.options.separator) is not None:
        separator = _SPELLED.get(given.lower(), given)
        if len(separator) != 1 or separator in '"\r\n.+-' or separator.isalnum():
            raise source.error(
                f"cannot be split at {shown(given)}",
                f"Give --data.separator one character, or one of: {', '.join(_SPELLED)}",
            )
        return separator, head
    return declared[1] if declared else _detect(source, [text for _, text in head]), head


def _detect(source: TableFile, texts: list[str]) -> str:
    """The right separator leaves the most digits in cells that are numbers or dates."""
    scored = [text[:_SCORED_LENGTH] for text in texts[-_SCORED_LINES:]]

    def merit(separator: str) -> tuple[int, bool]:
        present = 2 * sum(separator in text.strip(" ") for text in scored) >= len(scored)
        return sum(_digits_in_values(text, separator) for text in scored), present

    best = max(_CANDIDATES, key=merit)
    return ";" if best == "," and _is_one_column(source, texts) else best


def _digits_in_values(text: str, separator: str) -> int:
    digits = 0
    for cell in split(text, separator):
        if kind(cell) in (Kind.NUMBER, Kind.DATE):
            digits += sum(map(str.isdigit, cell))
        elif separator == SPACES and re.search(r"\d[,;|]|[,;|]\d", cell):
            return 0  # These spaces are inside a label.
    return digits


def _is_one_column(source: TableFile, texts: list[str]) -> bool:
    """Whether lines such as 1,5 hold a decimal comma, and not two whole numbers."""
    numeric = [Kind.NUMBER in map(kind, split(text[:_SCORED_LENGTH], ",")) for text in texts]
    matches = [
        _ONE_NUMBER.fullmatch(text) for text, is_data in zip(texts, numeric, strict=True) if is_data
    ]
    if not matches or not all(matches):
        return False
    if source.options.decimal:
        return source.options.decimal == ","
    above = [text for text in texts[: numeric.index(True)][-1:] if not text.startswith("# ")]
    if above and len(split(above[0], ",")) > 1:
        return False
    if above or any(match and re.match(r"0\d", match[1] or "") for match in matches):
        source.note(
            "Read as one column with a decimal comma: for two, pass --data.separator comma."
        )
        return True
    source.note("Read as two columns: for one with a decimal comma, pass --data.decimal ','.")
    return False
