"""Lists and trials with few clues to what they are, and plain signals that resemble them."""

from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io

from datamodules.errors import InputError
from tests.datamodules.test_lab_formats import (
    COUNTS,
    NAMES,
    TIMES,
    TRAINS,
    UNITS,
    cells,
    nwb,
    write_edf,
)
from tests.datamodules.test_lab_tables import STEP, T, X, table
from tests.support import assert_holds, opened, told

RANDOM = np.random.default_rng(0)
NOISE = RANDOM.normal(size=(25, 600)).round(3)
SHAKY = RANDOM.uniform(0.01, 0.05, 200).cumsum()
PACKETS = STEP // 4 / 10 + RANDOM.exponential(1e-4, 200).cumsum()
SCATTERED = RANDOM.integers(0, 5, (200, 1))
AMPLITUDES = RANDOM.normal(50, 5, len(TIMES))
TRIALS = X.reshape(5, 40, 4)


def csv(frame, index=False):
    pd.DataFrame(frame).to_csv("a.csv", index=index)
    return "a.csv"


def mat(**variables):
    scipy.io.savemat("a.mat", variables)
    return "a.mat"


def structs(**fields):
    rows = list(zip(*fields.values(), strict=True))
    return np.array(rows, [(name, object) for name in fields])


def long_form(values, key="cell", text=False):
    steps, channels = np.indices(values.shape).reshape(2, -1)
    labels = [f"c{channel}" for channel in channels] if text else channels
    return pd.DataFrame({"t": steps / 10, key: labels, "dff": values.ravel()})


@pytest.mark.parametrize("width", [40, 510])
@pytest.mark.parametrize(("key", "text"), [("cell", False), ("name", False), ("name", True)])
@pytest.mark.parametrize("by_key", [False, True])
def test_a_long_table_of_many_cells(width, key, text, by_key):
    rows = long_form(NOISE[:, :width], key, text)
    rows = rows.iloc[np.argsort(rows.index % width, kind="stable")] if by_key else rows
    assert_holds(opened(csv(rows)), NOISE[:, :width])


def test_a_long_table_in_no_order_with_an_index_or_with_other_columns():
    rows = long_form(X)
    assert_holds(opened(csv(rows.sample(frac=1, random_state=0))), X)
    assert_holds(opened(csv(rows.sort_values(["cell", "t"], ignore_index=True), index=True)), X)
    rows.insert(0, "channel", 1)
    assert '"depth"' in told(assert_holds(opened(csv(rows.assign(depth=rows.cell * 7.5))), X))


def test_long_frames_of_pandas():
    long_form(X, text=True).set_index(["t", "cell"]).to_hdf("a.h5", key="rows")
    assert_holds(opened("a.h5"), X, ["c0", "c1", "c2", "c3"])
    long_form(X + np.arange(4), text=True).to_hdf("b.h5", key="rows")
    assert "cycle of 4" in told(opened("b.h5"))


@pytest.mark.parametrize(("time", "unit"), [("st", "clu"), ("spk_t", "su"), ("time", "tetrode")])
def test_a_spike_list_with_odd_names(time, unit):
    rows = pd.DataFrame({unit: UNITS, time: TIMES, "amp": AMPLITUDES})
    assert_holds(opened(csv(rows)), COUNTS)
    assert_holds(opened(csv(rows.sort_values([unit, time]))), COUNTS)


def test_spikes_in_no_order_or_in_arrays_with_odd_names():
    rows = pd.DataFrame({"time": TIMES, "unit": UNITS})
    assert_holds(opened(csv(rows.sample(frac=1, random_state=0))), COUNTS)
    rows = pd.concat([rows[:9], rows[:1].assign(time=np.nan), rows[9:]])
    assert "1 row(s) with no time" in told(assert_holds(opened(csv(rows)), COUNTS))
    np.savez("a.npz", t=TIMES, i=UNITS)
    assert_holds(opened("a.npz"), COUNTS)


@pytest.mark.parametrize("units", [UNITS, UNITS % 2])
def test_the_units_of_an_electrode_are_kept_apart(units):
    rows = {"channel": UNITS // 2, "unit": units, "time": TIMES}
    assert_holds(opened(csv(rows)), COUNTS)
    assert_holds(opened(mat(**rows)), COUNTS)


@pytest.mark.parametrize(
    ("header", "beside", "values"),
    [
        ("a,b,c,d", [], np.sort(X, axis=0)),
        ("a,b", [], RANDOM.random((200, 2)).cumsum(0)),
        ("a,b", [], RANDOM.poisson(2, (200, 2)).cumsum(0)),
        ("a,b,c,d,e", [], np.column_stack([X, np.rint(2 * np.sin(STEP / 30))])),
        ("time,id,a,b,c,d", [SHAKY, 0 * STEP + 7], X),
        ("time,sensor,b", [SHAKY], np.column_stack([np.rint(500 + 99 * np.sin(T)), X[:, 0]])),
        ("time,a", [PACKETS], SCATTERED),
        ("time,a", [SHAKY], (STEP[:, None] > 100) * 1),
        ("region,a,b,c,d", [np.repeat(["left", "right"], 100)], X),
        ("LED,a,b,c,d", [STEP // 50 % 2], X),
    ],
)
def test_signals_that_resemble_lists_or_flags(header, beside, values):
    assert_holds(opened(table([header], *beside, values)), values)


def test_a_comment_after_a_row():
    rows = [f"{a},{b}" + ",#* drug on" * (step == 150) for step, (a, b) in enumerate(X[:, :2])]
    assert_holds(opened(table(["a,b"], rows)), X[:, :2])


def test_a_merged_cell_at_the_end_of_a_header():
    book = openpyxl.Workbook()
    for row in ["Time", "L", None, "R"], [None, *"xyxy"], *np.column_stack([T, X]).tolist():
        book.active.append(row)
    book.save("a.xlsx")
    assert_holds(opened("a.xlsx"), X, ["L_x", "L_y", "R_x", "R_y"])


def test_stim_may_be_one_condition_among_others():
    table(["a,b,c,d"], X[:120], name="days/baseline.csv")
    table(["a,b,c,d"], X[120:], name="days/stim.csv")
    assert_holds(opened("days"), X)


def test_a_structs_settings_are_no_rivals_to_its_signal():
    data = {"trial": cells(TRIALS.swapaxes(1, 2)), "label": cells(NAMES)}
    data |= {"elec": {"chanpos": NOISE[:24, :3]}, "cfg": {"previous": {"trl": NOISE[:, :4]}}}
    assert_holds(opened(mat(data=data)), X, NAMES)


def test_names_in_struct_arrays():
    eeg = {"data": TRIALS.T, "chanlocs": structs(labels=NAMES)}
    assert_holds(opened(mat(EEG=eeg)), X, NAMES)
    assert_holds(opened(mat(ch=structs(name=NAMES, values=list(X.T)))), X, NAMES)
    assert_holds(opened(mat(units=structs(name=NAMES, ts=TRAINS))), COUNTS, NAMES)


def test_a_grid_of_signals_and_a_matrix_for_each_unit():
    grid = cells([signal for trial in TRIALS for signal in trial.T]).reshape(5, 4)
    assert len(assert_holds(opened(mat(trials=grid)), X).data.trial_starts) == 5
    with pytest.raises(InputError, match="channels by trials"):
        opened(mat(lfp=grid.T))
    assert_holds(opened("a.mat", time_axis=1), X)
    with pytest.raises(InputError, match="a matrix for each unit"):
        opened(mat(neuron=structs(rate=list(TRIALS.T))))


def test_channels_in_the_place_of_trials_get_a_warning():
    trials = RANDOM.normal(size=(12, 60, 2)) @ RANDOM.normal(size=(2, 8))
    for name, array in ("a.npy", trials), ("b.npy", trials.T):
        np.save(name, array)
        assert ("swapped" in told(opened(name))) == (name == "b.npy")


def test_an_edf_with_two_sampling_rates():
    write_edf("a.edf")
    with Path("a.edf").open("r+b") as file:
        file.seek(256 + 216 * 4)
        file.write(b"".join(str(size).encode().ljust(8) for size in (50, 50, 150, 150)))
    assert '"Fz", "Cz" were sampled more slowly' in told(opened("a.edf"))
    slow = opened("a.edf", columns=["Fz", "Cz"]).data
    assert slow.values.shape == (300, 2)
    assert slow.times[1] == pytest.approx(1 / 50)


def test_spike_waveforms_in_nwb_are_no_signal():
    nwb("a.nwb", **{"snippets/data": TRIALS, "snippets/timestamps": TIMES[:5]})
    with h5py.File("a.nwb", "a") as file:
        file["snippets"].attrs["neurodata_type"] = "SpikeEventSeries"
    with pytest.raises(InputError, match="a waveform for each spike"):
        opened("a.nwb")
