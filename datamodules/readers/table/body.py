"""The lines that hold data, in batches, without the comments and summaries among them."""

import re
from collections.abc import Iterator
from itertools import chain

from datamodules.readers.table.cells import Kind, kind, split, trimmed
from datamodules.readers.table.layout import TableLayout, find_layout
from datamodules.readers.table.separators import find_separator
from datamodules.readers.table.source import Line, TableFile, shown
from datamodules.readers.table.text import read_lines

BATCH_LENGTH = 2**20
_HEAD_LINES = 400
_HEAD_LENGTH = 2**18
_LEAST_HEAD_LINES = 6
_MOST_FOOTER_LINES = 12

# A spreadsheet's #N/A, #DIV/0! and ##### are cells, not comments.
_COMMENT = re.compile(r"#(?!N/A|NV\b|[A-Z/0]+[!?]|#{2,}([,;\t|]|$))")
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum(me|mary)?|mean|average|avg|median|std?|sd|stdev|sem|variance"
    r"|min(imum)?|max(imum)?|count|mittelwert|gesamt|moyenne):?",
    re.IGNORECASE,
)


def open_body(source: TableFile) -> tuple[TableLayout, Iterator[list[Line]]]:
    """The layout, and one or more batches of lines, none of them empty."""
    lines = read_lines(source)
    head: list[Line] = []
    length = 0
    for line in lines:
        head.append(line)
        length += len(line[1])
        if len(head) >= (_LEAST_HEAD_LINES if length > _HEAD_LENGTH else _HEAD_LINES):
            break
    if not head:
        raise source.error("is empty", "Remove it, or give another --data.path")
    separator, head = find_separator(source, head)
    layout = find_layout(source, head, separator)
    return layout, _batches(source, layout, chain(head[layout.start :], lines))


def _batches(source: TableFile, layout: TableLayout, lines: Iterator[Line]) -> Iterator[list[Line]]:
    batch: list[Line] = []
    length = 0
    expected, first_empty = None, None
    for line in lines:
        number, text = line
        if expected and number > expected:
            first_empty = first_empty or expected
            source.note(f"Skipped empty rows of {source.path.name}, from line {first_empty} on.")
        expected = number + 1
        if "\n" in text:
            _check_quote(source, layout, line)
            expected += text.count("\n")
        if text[0] == "#" and _is_comment(text, layout):
            source.note("Skipped comments among the rows.")
        elif layout.sparse and layout.separator * 2 in text and _is_remark(text, layout):
            source.note("Skipped the rows that hold only a remark.")
        elif text in layout.heading:
            source.note("Skipped a repeat of the header among the rows.")
        else:
            batch.append(_without_comment(source, layout, line) if "#" in text else line)
            length += len(text)
        # The last lines wait, since they may turn out to be a footer.
        if length > BATCH_LENGTH and len(batch) > 2 * _MOST_FOOTER_LINES:
            yield batch[: -_MOST_FOOTER_LINES - 1]
            batch, length = batch[-_MOST_FOOTER_LINES - 1 :], 0
    if not batch:
        raise source.error(
            "has a header but no data", "If that row is data, pass --data.header false"
        )
    yield _without_footer(source, layout, batch)


def _is_comment(text: str, layout: TableLayout) -> bool:
    if layout.labelled:  # A label may be #3.
        return text.startswith("# ") or len(split(text, layout.separator)) < layout.width
    return bool(_COMMENT.match(text))


def _without_comment(source: TableFile, layout: TableLayout, line: Line) -> Line:
    """A comment may follow a row's last cell."""
    number, text = line
    row, found, comment = text.partition(f"{layout.separator}#")
    if (
        found
        and _COMMENT.match(f"#{comment}")
        and len(split(row, layout.separator)) == layout.width
    ):
        source.note("Skipped comments at the ends of rows.")
        return number, row
    return line


def _is_remark(text: str, layout: TableLayout) -> bool:
    cells = split(text, layout.separator)
    return any(cells[layout.sparse.start :]) and not any(cells[1 : layout.sparse.start])


def _check_quote(source: TableFile, layout: TableLayout, line: Line) -> None:
    """Two stray quotes would swallow the rows between them."""
    number, text = line
    parts = text.replace('"', "").split("\n")
    if layout.width > 1 and all(len(split(p, layout.separator)) == layout.width for p in parts):
        raise source.error_at(
            number, "a quote runs on over what look like rows", "Close it, or remove it"
        )


def _without_footer(source: TableFile, layout: TableLayout, batch: list[Line]) -> list[Line]:
    earlier = batch[: max(len(batch) // 2, len(batch) - _MOST_FOOTER_LINES, 1)]
    labels = {cell for _, text in earlier[-100:] for cell in split(text, layout.separator)[:2]}
    end = len(batch)
    while end > len(earlier) and _is_footer(batch[end - 1][1], layout, labels):
        end -= 1
    if end < len(batch):
        number, text = batch[end]
        source.note(f"Skipped the footer of {source.path.name}, from line {number}: {shown(text)}.")
    return batch[:end]


def _is_footer(text: str, layout: TableLayout, labels: set[str]) -> bool:
    cells = trimmed(split(text, layout.separator))
    first = next(filter(None, cells), "")
    if kind(first) is not Kind.TEXT or first in labels:
        return False
    if _SUMMARY.fullmatch(first):
        return True
    # Anything else must be unlike a row of data, or it could be one that is damaged.
    if layout.labelled:
        return len(split(text, layout.separator)) == 1 or (len(cells) == 1 and " " in first)
    if layout.width == 1:
        return " " in first and first[0].isalpha()
    wordy = all(kind(cell) is Kind.TEXT for cell in cells[:100])
    return first[0] not in "+-.0123456789" and (wordy or len(cells) != layout.width)
