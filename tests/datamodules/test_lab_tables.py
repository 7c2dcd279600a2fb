"""Tables whose rows or columns are not all timesteps and channels."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from datamodules.errors import InputError
from datamodules.readers.memory import InMemory
from datamodules.recording import Recording
from tests.support import assert_holds, latent_signal, opened, spike_list, told

X = latent_signal(200, 4, 2).round(3)
T = (np.arange(200) * 0.05).round(2)
STEP = np.arange(200)


def table(head, *columns, name="a.csv", separator=","):
    rows = zip(*(c for column in columns for c in np.atleast_2d(np.transpose(column))), strict=True)
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text("\n".join([*head, *(separator.join(map(str, row)) for row in rows)]))
    return name


def taken(data, **options):
    stream = Recording(**options)
    stream.take(InMemory(data))
    stream.open()
    return stream


def test_a_status_row_does_not_name_the_cells():
    for day, statuses in enumerate(["ok,ok,ok,rejected", "rejected,ok,ok,ok"]):
        table([" ,A,B,C,D", f"Time(s)/Status,{statuses}"], T, X, name=f"days/{day}.csv")
    stream = assert_holds(opened("days"), np.vstack([X, X]), "ABCD")
    assert '1.csv marks "A" as "rejected"' in told(stream)


@pytest.mark.parametrize("parts", ["nose,nose,tail,tail", "nose,,tail,"])
def test_the_levels_of_a_header_are_joined_and_matched(parts):
    table(["scorer,n,n,n,n", f"parts,{parts}", "coords,x,y,x,y"], STEP, X, name="f/a.csv")
    table(["parts,tail,tail,nose,nose", "coords,x,y,x,y"], STEP, X[:, [2, 3, 0, 1]], name="f/b.csv")
    assert_holds(opened("f"), np.vstack([X, X]), ["nose_x", "nose_y", "tail_x", "tail_y"])


def test_a_network_keeps_the_names_and_columns_that_it_was_trained_on():
    stream = Recording(path=table(["parts,n,n,t,t", "coords,x,y,x,y"], STEP, X))
    stream.channels = ["coords", "x", "y", "x_2", "y_2"]
    stream.convert()
    assert_holds(stream, np.column_stack([STEP, X]))
    assert 'Matched "x_2", "y_2" by number alone' in " ".join(stream.notes())
    stream = Recording(path=table([], X, STEP % 2 * (STEP > 190), STEP))
    stream.channels = list("012345")
    stream.convert()
    assert stream.data.values.shape == (200, 6)


def test_rows_of_properties_name_the_channels():
    head = ["Interval=\t0.05 s", "Title=\ta\tb\tc\td", "Range=\t2 V\t5 V\t1 V\t9 V"]
    head += ["UnitName=\t*\tmV\tV\tA", "Top=\t*\t56.4\t1.8\t3"]
    assert_holds(opened(table(head, T, X, name="a.txt", separator="\t")), X, "abcd")


@pytest.mark.parametrize(
    ("head", "columns"),
    [
        (["milliSec,a,b,c,d", ",200,200,200,200"], (50 * STEP, 1000 * X)),
        (["a,b,c,d", "200,200,200,200"], (X,)),
        (["a,b,c,d", "1e6,-3e5,2e4,0"], (X,)),
    ],
)
def test_a_first_row_that_is_no_timestep(head, columns):
    assert "first row" in told(assert_holds(opened(table(head, *columns)), columns[-1]))


def test_a_first_row_that_may_be_a_header_gets_a_warning():
    assert "pass --data.header true" in told(opened(table(["42,3,108,17"], X)))
    assert_holds(opened("a.csv", header=True), X, ["42", "3", "108", "17"])


EXTRAS = {
    "counter": STEP % 64,
    "epoch": 1_600_000_000_000 + 4 * STEP,
    "rounded": (STEP * 1000 / 256).round(),
    "jittered": 5000 + T + np.random.default_rng(0).uniform(0, 0.02, 200),
    "marker": STEP % 50 == 7,
    "state": STEP // 60,
}


@given(st.sampled_from(list(EXTRAS)), st.integers(0, 4), st.booleans(), st.booleans())
def test_counters_clocks_and_flags_are_left_out_of_any_column(kind, place, named, as_array):
    values = np.insert(X, place, EXTRAS[kind], axis=1)
    frame = pd.DataFrame(values, columns=np.insert(list("abcd"), place, "q"))
    name = f"{kind}{place}{named}.{'npy' if as_array else 'csv'}"
    np.save(name, values) if as_array else frame.to_csv(name, index=False, header=named)
    assert "Left out" in told(assert_holds(opened(name), X))
    assert_holds(opened(name, columns=list(range(5))), values)


def test_slow_signals_and_sparse_counts_are_channels():
    slow = np.column_stack([X, np.sin(STEP / 2000), np.cumsum(np.abs(X[:, 0])), 20 + STEP // 70])
    assert_holds(opened(table(["a,b,c,d,e,f,g"], slow)), slow)
    counts = np.random.default_rng(0).poisson([0.02, 0.1, 3, 20], (200, 4))
    assert_holds(opened(table(["time,a,neuron,c,d"], T, counts)), counts)


def test_a_last_column_that_only_some_rows_have():
    dates = [f"2020-01-01 12:00:{t:06.3f}" for t in T]
    lines = Path(table(["TimeStamp,a,b,c,d,Remark"], dates, X)).read_text().splitlines()
    assert_holds(opened("a.csv"), X, "abcd")
    Path("b.csv").write_text("\n".join([*lines[:50], f"{dates[48]},,,,,blink", *lines[50:]]))
    assert_holds(opened("b.csv"), X, "abcd")
    rows = (",".join(map(str, [*row, *[0.5, 0.9] * (n % 10 == 0)])) for n, row in enumerate(X))
    Path("c.csv").write_text("\n".join(rows))
    assert_holds(opened("c.csv"), X)


@pytest.mark.parametrize("order", ["time", "cell"])
@pytest.mark.parametrize("labels", [list("pqrs"), [3, 5, 8, 9]])
@pytest.mark.parametrize(
    "columns", [["time", "cell", "dff"], ["cell", "dff"], ["dff", "cell", "time"]]
)
def test_a_long_table_is_pivoted(order, labels, columns):
    wide = pd.DataFrame(X, columns=labels).assign(time=T)
    long = wide.melt("time", var_name="cell", value_name="dff").infer_objects()
    long = long.sort_values(order, kind="stable")[columns]
    long.to_csv("a.csv", index=False)
    names = [label if isinstance(label, str) else f"cell_{label}" for label in labels]
    for stream in opened("a.csv"), taken(long), opened("a.csv", columns=["dff"]):
        assert_holds(stream, X, names)
    assert_holds(opened("a.csv", columns=names[::-2]), X[:, ::-2])
    assert len(opened("a.csv", time_axis=0).data.values) == 800


def test_sources_that_take_turns_are_separated_or_named():
    mixed = np.column_stack([X[:, :2], X[:, 2:] + 50]).reshape(400, 2)
    led = 1 + np.arange(400) % 2
    path = table(["time,q,a,b"], np.arange(401) / 40, np.r_[7, led], np.vstack([[50, 0], mixed]))
    assert_holds(opened(path), mixed.reshape(200, 4), ["a_q_1", "b_q_1", "a_q_2", "b_q_2"])
    assert "cycle of 2" in told(opened(table(["a,b"], mixed)))


@pytest.mark.parametrize(
    ("header", "factor", "options"),
    [
        (["time,unit"], 1, {}),
        (["spike_time (ms),cluster_id"], 1000, {}),
        (["t,neuron"], 10_000, {"sample_rate": 10_000}),
        ([], 1, {}),
    ],
)
@pytest.mark.parametrize("by_unit", [False, True])
def test_a_row_for_each_spike(header, factor, options, by_unit):
    times, units, counts = spike_list()
    order = np.argsort(units, kind="stable") if by_unit else slice(None)
    path = table(header, (times[order] * factor).round(4), units[order])
    assert_holds(opened(path, **options), counts, [f"unit_{n}" for n in range(4)])
    if options:
        with pytest.raises(InputError, match="sample_rate"):
            opened(path)


def test_a_column_for_each_unit_and_spikes_by_trial():
    times, units, counts = spike_list()
    pd.DataFrame({name: pd.Series(times[units == n]) for n, name in enumerate("abcd")}).to_csv(
        "a.csv"
    )
    assert_holds(opened("a.csv"), counts, "abcd")
    path = table(["trial,unit,time"], (times // 2).astype(int), units, (times % 2).round(4))
    assert assert_holds(opened(path), counts).data.trial_starts.tolist() == list(range(0, 500, 100))


def test_workbooks_and_gzip():
    frame = pd.DataFrame(X, columns=list("abcd")).assign(time=T)
    frame.to_csv("a.csv.gz", index=False)
    with pd.ExcelWriter("a.xlsx") as book:
        pd.DataFrame({"notes": ["The rat slept."]}).to_excel(book, sheet_name="notes", index=False)
        frame.to_excel(book, sheet_name="rat", startrow=2)
    for name in "a.csv.gz", "a.xlsx":
        np.testing.assert_allclose(assert_holds(opened(name), X, "abcd").data.times, T)
    with pd.ExcelWriter("a.xlsx", mode="a") as book:
        (2 * frame).to_excel(book, sheet_name="mouse")
    with pytest.raises(InputError, match=r'--data.variable one of "rat", "mouse"'):
        opened("a.xlsx")
    assert_holds(opened("a.xlsx", variable="mouse"), 2 * X)
    Path("b.csv.gz").write_bytes(gzip.compress(b"a,b\n1,2\n" * 99)[:-20])
    Path("b.xlsx").write_bytes(Path("a.xlsx").read_bytes()[:900])
    for name in "b.csv.gz", "b.xlsx":
        with pytest.raises(InputError, match="damaged"):
            opened(name)


@pytest.mark.parametrize(
    "option", [{"variable": "x"}, {"bin_seconds": 0.1}, {"sample_rate": 9.0}, {"files": "*"}]
)
def test_an_option_that_does_not_apply_to_data_in_memory_is_ignored(option):
    stream = assert_holds(taken(X, **option), X)
    assert f"warning: --data.{next(iter(option))} is ignored" in told(stream)


def test_a_long_table_with_repeated_rows_is_read_row_by_row():
    times, keys = np.tile(T[:50].repeat(2), 2), ["a", "b"] * 100
    stream = assert_holds(opened(table(["time,channel,value"], times, keys, X[:, 0])), X[:, :1])
    assert "warning: several rows have one time" in told(stream)


@pytest.mark.parametrize(
    ("name", "values"), [("x", STEP), ("trigger", STEP % 20 // 19), ("trial", STEP // 10)]
)
def test_a_column_that_a_guess_would_leave_out_is_kept_if_it_is_the_only_one(name, values):
    stream = assert_holds(opened(table([name], values)), values[:, None], [name])
    assert "there is no other channel" in told(stream)


def test_running_totals_in_whole_numbers_are_signals():
    totals = np.random.default_rng(0).exponential(300, (200, 3)).cumsum(0).round()
    assert "--data.sample_rate" in told(assert_holds(opened(table(["a,b,c"], totals)), totals))
