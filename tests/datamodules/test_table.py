import codecs
import csv
import io
import subprocess
import sys
import tracemalloc
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from datamodules.errors import InputError
from datamodules.readers.options import MOST_CHANNELS, ReadingOptions
from datamodules.readers.table import body, read_table
from datamodules.readers.table.text import MOST_LINE_LENGTH

VALUES = [[1.5, -2.25], [0.5, 4.0], [3.5, 1.75]]
ROWS = "1.5,-2.25\n0.5,4.0\n3.5,1.75\n"
PLAIN = "a,b\n" + ROWS
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


def led_by(header, *cells):
    return header + "".join(f"\n{c},{row}" for c, row in zip(cells, ROWS.split(), strict=True))


def read(content, **options):
    path = Path("rat.csv")
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    blocks = list(read_table(path, ReadingOptions(**options)))
    assert all(block.values.dtype == np.float64 for block in blocks)
    notes = " ".join(note for block in blocks for note in block.notes)
    return list(blocks[0].channels), np.vstack([block.values for block in blocks]).tolist(), notes


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (PLAIN, ""),
        (PLAIN + "\x1a", ""),
        (PLAIN.replace("\n", ",\r"), ""),
        (PLAIN.replace("\n", ",\n", 2), ""),
        (PLAIN.replace(",", "\xa0, ").replace("-", "−"), ""),
        (PLAIN.replace(",", ",\t"), ""),
        (PLAIN.replace(",", "   "), ""),
        ("# " + PLAIN.replace(",", " "), ""),
        ("# a,b\n" + ROWS.replace(",", " "), ""),
        ("'a,'b\n" + ROWS, ""),
        (GERMAN, "decimal mark"),
        ("sep=;\n" + GERMAN, "decimal mark"),
        ('Rat 3, left, 5" probe\n\n' + PLAIN, "title"),
        ("Rat 3,\nRate,1000\nSubject,Ann\n,\n" + PLAIN, "title"),
        ("a,b\nmV,°C\n" + ROWS, "units"),
        ("a,b\n-,-\n" + ROWS, "units"),
        (PLAIN.replace("\n0.5", "\n\n,\n0.5"), "empty rows"),
        (PLAIN.replace("\n0.5", "\n# paused\n0.5"), "comments"),
        (PLAIN.replace("\n0.5", "\na,b\n0.5"), "repeat"),
        (PLAIN + "End of recording\n", "footer"),
        (led_by("time,a,b", 0, 0.1, 0.2) + "\nMean,1.8,1.2", "footer"),
        (led_by("trial,a,b", "x", "y", "z") + "\nTotal,5.5,3.5", "footer"),
        (led_by("Time (s),a,b", 0, 0.1, 0.25), '"Time (s)": a time'),
        (led_by("when,a,b", *(f"2024-01-0{d} 12:00:00" for d in "123")), '"when": a time'),
        (led_by(",a,b", 0, 1, 5), "index"),
        (led_by('"a","b"', '"1"', '"2"', '"3"'), "index"),
        (led_by("who,a,b", "Max", "#3", "Max"), '"who": text'),
        (led_by("who,a,b", '"x\ny"', "trial 123456789 b", "z"), '"who": text'),
        (led_by("notes,a,b", "", "", ""), '"notes": empty'),
    ],
)
def test_ways_of_saving_one_table(content, note):
    channels, values, notes = read(content)
    assert (channels, values) == (["a", "b"], VALUES)
    assert note in notes if note else not notes


@pytest.mark.parametrize(
    ("header", "channels"),
    [
        ("", ["0", "1"]),
        ("Rat 3,\n", ["0", "1"]),
        ("0,1\n", ["0", "1"]),
        ('"7","3"\n', ["7", "3"]),
        ('"\'7","\'3"\n', ["7", "3"]),
        ("a,a\n", ["a", "a_2"]),
        ("Na,K\n", ["Na", "K"]),
        ('"left\nfront","b, ""x"""\n', ["left front", 'b, "x"']),
    ],
)
def test_names(header, channels):
    assert read(header + ROWS)[:2] == (channels, VALUES)


@pytest.mark.parametrize("header", ["", ",0,1", "time,0,1"])
def test_unnamed_channels_are_numbered_without_the_time(header):
    assert read(led_by(header, 0, 1, 2))[:2] == (["0", "1"], VALUES)


def test_a_temperature_named_t_is_kept():
    channels, _, notes = read(led_by("t,a,b", 20.5, 20.1, 20.7))
    assert channels == ["t", "a", "b"]
    assert 'Kept "t"' in notes


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ('a,b\n"1,234.5",2\n', {}, [[1234.5, 2]]),
        ("a;b\n1.234,5;2 000\n", {}, [[1234.5, 2000]]),
        ("a;b\n1,234;2\n", {"decimal": ","}, [[1.234, 2]]),
        ("a;b\n1,234;2\n", {"decimal": "."}, [[1234, 2]]),
        ("a\n1,5\n2\n", {}, [[1.5], [2]]),
        ("a,b\n1,5\n2,7\n", {}, [[1, 5], [2, 7]]),
        ("0,1,2\n5,3,4\n", {"header": True}, [[5, 3, 4]]),
        ("0,1,2\n5,3,4\n", {"header": False}, [[0, 1, 2], [5, 3, 4]]),
        ("a:b\n1:25\n", {"separator": ":"}, [[1, 25]]),
        ("time,a,b\n0,7,8\n1,5,6\n", {"columns": ("b", "0")}, [[8, 0], [6, 1]]),
    ],
)
def test_values(content, options, values):
    assert read(content, **options)[1] == values


def test_a_code_page_is_assumed_aloud_or_given():
    assert "--data.encoding" in read(("µV,b\n" + ROWS).encode("cp1252"))[2]
    assert read(("ток,b\n" + ROWS).encode("cp1251"), encoding="cp1251")[0] == ["ток", "b"]


@pytest.mark.parametrize("gap", ["", "NaN", "NA", "n/a", "#N/A", "-inf", "1e999"])
@pytest.mark.parametrize("before", [0, 3])
def test_a_gap_is_located_or_left_as_nan(gap, before):
    content = 'Title\n\n"a\nx",b\n' + "1.5,2\n" * before + f"{gap},7\n" + ROWS
    with pytest.raises(InputError, match=f'line {5 + before}, column "a x".*\n.*interpolate'):
        read(content)
    np.testing.assert_array_equal(read(content, missing="interpolate")[1][before], [np.nan, 7])


def workbook():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("a,b\n", {}, "no numbers"),
        (workbook(), {}, "Excel"),
        (np.arange(99.0).tobytes(), {}, "binary"),
        (PLAIN, {"encoding": "hex"}, "--data.encoding"),
        (PLAIN, {"separator": "ab"}, "--data.separator"),
        (PLAIN, {"columns": ("c",)}, 'no column "c".*\n.*"a", "b"'),
        (PLAIN + "1,x2\n", {"missing": "interpolate"}, 'line 5, column "b": "x2"'),
        ("a,b\nERR,1.5\n" + ROWS, {}, 'line 2, column "a": "ERR"'),
        ("a,b\nNaN,NaN\n" + ROWS, {}, 'line 2, column "a": "NaN"'),
        (led_by("time,a,b", 0, 1, 2) + "\n,5.5,3.5", {}, "line 5.*summary"),
        ("1.5,\n" + ROWS, {}, "line 1, column 1"),
        (PLAIN + "1_0,2\n", {}, "line 5"),
        (PLAIN + "1\n", {}, "line 5: the row has 1"),
        (PLAIN + "1,2,3\n" + ROWS, {}, "line 5: the row has 3"),
        (PLAIN + '"1,2\n', {}, "line 5: a quote"),
        (led_by("who,a,b", '"x', "y", 'z"') + "\nw,1,2\nv,3,4", {}, "line 2"),
        (led_by("time,a,b", 0, "Mean", 2), {}, 'line 3, column "time"'),
        (led_by("a,b", 0.3, 0.1, 0.2), {}, "--data.header"),
        (led_by("c,a,b", "1.5 mV", "0.5 mV", "0.7 mV"), {}, "units"),
        (GERMAN + "1.5;2\n", {}, "line 5.*\n.*--data.decimal"),
        ("a;b\n1,234;2\n", {}, "line 2.*\n.*--data.decimal"),
        ("0,1,2\n5,3,4\n", {}, "--data.header"),
    ],
)
def test_refusals(content, options, message):
    with pytest.raises(InputError, match=f"^rat.csv.*?(?s:.*){message}") as refusal:
        read(content, **options)
    assert str(refusal.value).count("\n") == 1


def test_limits():
    with pytest.raises(InputError, match="time_axis 1"):
        read("1," * MOST_CHANNELS + "1\n")
    with pytest.raises(InputError, match="16 MB"):
        read("1" * (MOST_LINE_LENGTH + 1))


@pytest.mark.parametrize("top", ["", ",0,1,2\n", "time,0.0,0.1,0.2\n"])
def test_a_row_for_each_channel(top):
    content = top + "a,1.5,0.5,3.5\nb,-2.25,4.0,1.75\n"
    assert read(content, time_axis=1)[:2] == (["a", "b"], VALUES)
    assert read(content, time_axis=1, columns=("b",))[1] == [[-2.25], [4], [1.75]]


def test_a_wide_table_is_said_to_look_transposed():
    assert "--data.time_axis 1" in read("a,1.5,0.5,3.5\nb,-2.25,4.0,1.75\n")[2]


def test_later_batches_settle_the_decimal_mark_and_keep_line_numbers(monkeypatch):
    monkeypatch.setattr(body, "BATCH_LENGTH", 100)
    content = "a;b\n" + "7;3\n" * 600 + "1,5;2\n"
    assert read(content)[1] == [[7, 3]] * 600 + [[1.5, 2]]
    with pytest.raises(InputError, match="line 603"):
        read(content + "1;\n")


def test_memory_does_not_grow_with_the_file(monkeypatch):
    monkeypatch.setattr(body, "BATCH_LENGTH", 2**14)
    Path("long.csv").write_text(
        "0.123456789012345,1.5\n".replace("\n", ",2.5" * 50 + "\n") * 20_000
    )
    tracemalloc.start()
    rows = sum(len(block.values) for block in read_table(Path("long.csv"), ReadingOptions()))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rows == 20_000
    assert peak < Path("long.csv").stat().st_size


def test_torch_is_not_imported():
    code = "import sys, datamodules.readers.table; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2], check=True)


@settings(max_examples=150)
@given(
    values=arrays(
        float,
        st.tuples(st.integers(2, 8), st.integers(2, 5)),
        elements=st.floats(allow_nan=False, allow_infinity=False),
    ),
    separator=st.sampled_from(",;\t| "),
    decimal=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32-le", "cp1252"]),
    title=st.booleans(),
    timed=st.booleans(),
)
def test_any_dialect_reads_back_exactly(
    values, separator, decimal, quoting, end, encoding, title, timed
):
    names = [f"é {channel}" for channel in range(values.shape[1])]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=end)
    writer.writerows([["Session"], []] * title + [["time"] * timed + names])
    for step, row in enumerate(values):
        writer.writerow(f"{x:.17e}".replace(".", decimal) for x in [step / 4] * timed + [*row])
    assert read(text.getvalue().encode(encoding))[:2] == (names, values.tolist())


PIECES = [
    *"012,,;.\t \n\n\r\"#-ae'",
    "1.5",
    "time",
    "NA",
    "1e308",
    "sep=",
    "12:30",
    "\xa0",
    "Total",
]


@settings(max_examples=400)
@given(
    content=st.binary()
    | st.binary().map(codecs.BOM_UTF16_LE.__add__)
    | st.lists(st.sampled_from(PIECES), max_size=40).map("".join),
    options=st.fixed_dictionaries(
        {},
        optional={
            "header": st.booleans(),
            "time_axis": st.just(1),
            "separator": st.sampled_from(",; "),
            "decimal": st.sampled_from(".,"),
            "columns": st.just(("0",)),
        },
    ),
)
def test_any_bytes_give_numbers_or_a_refusal(content, options):
    with suppress(InputError):
        channels, values, _ = read(content, **options)
        assert np.isfinite(values).all()
        assert np.shape(values)[1] == len(set(channels))
