"""From bytes to numbered lines."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

from datamodules.readers.files import unreadable
from datamodules.readers.table import workbooks
from datamodules.readers.table.source import Line, TableFile, shown

MOST_LINE_LENGTH = 16 * 2**20
_MOST_LINES_IN_QUOTES = 100
_SNIFFED_BYTES = 2**20

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_UNICODE = "utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8"
_OTHER_FORMATS = {
    b"PK\x03\x04": "an Excel workbook or another zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"\x93NUMPY": "a NumPy array",
    b"\x89HDF": "an HDF5 file",
    b"%PDF-": "a PDF document",
}
_SAVE_AS_TEXT = "Save it as CSV, or give it the extension of its format"
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_FILLER = ' \t\xa0\u202f\u200b\f,;|"'
# A quote opens only at the start of a cell, so that the inches in `a 5" disk` open nothing.
_QUOTED = re.compile(r'(?<![^,;\t| ])"(?:[^"]|"")*+("?)')


def read_lines(source: TableFile) -> Iterator[Line]:
    """The lines that hold anything. Those that a quoted cell spans are joined."""
    if source.path.suffix.lower() in workbooks.EXTENSIONS:
        yield from workbooks.sheet_lines(source)
        return
    try:
        encoding = _encoding(source)
        # A stray byte further on is harmless in a label, and is reported in a number.
        with _open(source, "rt", encoding=encoding, errors="replace") as file:
            lines = enumerate(iter(partial(file.readline, MOST_LINE_LENGTH + 1), ""), 1)
            for number, text in lines:
                if '"' in text and text.count('"') % 2 and not text.startswith("# "):
                    text = _close_quote(source, number, text, lines)
                if len(text) > MOST_LINE_LENGTH:
                    raise source.error_at(
                        number,
                        f"the line is longer than {MOST_LINE_LENGTH // 2**20} MB",
                        "Save the table with a row per timestep, or as .npy",
                    )
                text = text.strip("\n\x1a\ufeff")
                # A lone "" is how a table of one column marks a missing value.
                if text.lstrip(_FILLER) or text == '""':
                    yield number, text
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise source.error(f"is damaged or cut short ({error})", "Copy or save it again") from error
    except OSError as error:
        raise unreadable(source.path, error) from error


def _open(source: TableFile, mode: str, **options: Any) -> Any:
    is_packed = source.path.suffix.lower() == ".gz"
    return (
        gzip.open(source.path, mode, **options) if is_packed else source.path.open(mode, **options)
    )


def _close_quote(source: TableFile, number: int, text: str, lines: Iterator[Line]) -> str:
    following = islice(lines, _MOST_LINES_IN_QUOTES)
    while len(text) <= MOST_LINE_LENGTH and "" in _QUOTED.findall(text.lstrip("\ufeff")):
        if not (line := next(following, None)):
            raise source.error_at(number, "a quote is never closed", "Close it, or remove it")
        text += line[1]
    return text


def _encoding(source: TableFile) -> str:
    with _open(source, "rb") as file:
        start = file.read(_SNIFFED_BYTES)
    for signature, kind in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise source.error(f"is {kind}, not a text table", _SAVE_AS_TEXT)

    marked = next((name for name in _UNICODE if start.startswith("\ufeff".encode(name))), None)
    encoding = marked or source.options.encoding or _guess(source, start)
    try:
        "".encode(encoding)  # Refuses codecs that are not for text, such as hex.
        text = codecs.getincrementaldecoder(encoding)("replace").decode(start)
        if not marked and source.options.encoding:
            codecs.getincrementaldecoder(encoding)().decode(start)
    except (LookupError, ValueError) as error:
        raise source.error(
            f"cannot be read as {shown(encoding)}",
            "Give --data.encoding the file's encoding, such as utf-8, cp1252 or shift_jis",
        ) from error
    if _CONTROL.search(text, 0, 2**14):
        raise source.error(
            "holds binary data, and nothing beside it says how that is laid out",
            "Keep it with its header, such as structure.oebin, or save it as .npy",
        )
    return encoding


def _guess(source: TableFile, start: bytes) -> str:
    if b"\0" in start:
        # A table is mostly ASCII, which the wrong width or byte order turns into other letters.
        shares = {name: _ascii_share(start[: 2**14], name) for name in _UNICODE}
        return max(shares, key=shares.__getitem__)
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(start)
    damaged = text.count("\ufffd")
    sound = len(text) - len(text.encode("ascii", "ignore")) - damaged
    # A few stray bytes do not make a code page of a file that is otherwise UTF-8.
    encoding = "utf-8" if sound >= damaged else "cp1252"
    if damaged:
        source.note(
            f"The text is not all UTF-8 and was read as {encoding}: "
            "if names look wrong, pass --data.encoding."
        )
    return encoding


def _ascii_share(data: bytes, encoding: str) -> float:
    text = data.decode(encoding, "replace")
    return sum("\t" <= letter <= "~" for letter in text) / len(text)
