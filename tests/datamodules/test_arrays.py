import io
import pickle
import struct
import subprocess
import sys
import tracemalloc
from datetime import UTC, datetime
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from pynwb import NWBHDF5IO, NWBFile, TimeSeries
from pynwb.ecephys import ElectricalSeries

from datamodules.errors import InputError
from datamodules.readers.arrays import EXTENSIONS, hdf5, read_array, scratch, variable
from datamodules.readers.options import MOST_CHANNELS, ReadingOptions

SIGNAL = np.random.default_rng(0).normal(size=(50, 3))
NAMES = ["Fz", "Cz", "µV 3"]
CELL = np.array(NAMES, dtype=object)


def save_npy(path, **arrays):
    (array,) = arrays.values()
    np.save(path, array)


def save_hdf5(path, storage=(), **arrays):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array, **dict(storage))


def save_mat73(path, **arrays):
    """Laid out as MATLAB does it."""

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, inner in value.items():
                put(node, field, inner)
        elif scipy.sparse.issparse(value):
            node, kind = group.create_group(name), "double"
            node.update(
                data=value.data, ir=value.indices.astype("u8"), jc=value.indptr.astype("u8")
            )
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        elif isinstance(value, str):
            codes = np.frombuffer(value.encode("utf-16-le"), "<u2")
            node, kind = group.create_dataset(name, data=codes[:, None]), "char"
        elif (value := np.atleast_2d(value)).dtype == object:
            refs = group.file.require_group("#refs#")
            cells = [[put(refs, str(len(refs)), cell).ref] for cell in value.flat]
            node, kind = group.create_dataset(name, data=cells, dtype=h5py.ref_dtype), "cell"
        else:
            kinds = {"f": "double", "c": "double", "b": "logical"}
            kind = kinds.get(value.dtype.kind, value.dtype.name)
            stored = {"b": "u1", "c": [("real", "f8"), ("imag", "f8")]}.get(value.dtype.kind)
            value = value.view(stored) if stored else value
            node = group.create_dataset(name, data=value.T, compression="gzip")
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def new_nwb():
    return NWBFile("a session", "id", datetime(2020, 1, 1, tzinfo=UTC))


def write_nwb(path, nwb):
    with NWBHDF5IO(path, "w") as file:
        file.write(nwb)
    return path


def save_nwb(path, **arrays):
    nwb = new_nwb()
    for name, array in arrays.items():
        nwb.add_acquisition(TimeSeries(name=name, data=array, unit="V", rate=10.0))
    write_nwb(path, nwb)


SAVERS = {
    "plain.npy": save_npy,
    "plain.npz": np.savez,
    "packed.npz": np.savez_compressed,
    "v4.mat": lambda path, **arrays: scipy.io.savemat(path, arrays, format="4"),
    "v6.mat": lambda path, **arrays: scipy.io.savemat(path, arrays),
    "v7.mat": lambda path, **arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v73.mat": save_mat73,
    "plain.h5": save_hdf5,
    "packed.HDF5": lambda path, **arrays: save_hdf5(path, {"compression": "gzip"}, **arrays),
    "series.nwb": save_nwb,
}
MATRIX_FILES = [name for name in SAVERS if name != "series.nwb"]
CONTAINERS = ["plain.npz", "v7.mat", "v73.mat", "plain.h5"]
MATLAB = ["v7.mat", "v73.mat"]


def save(name, **arrays):
    SAVERS[name](Path(name), **arrays)
    return Path(name)


def read(path, **options):
    blocks = list(read_array(path, ReadingOptions(**options)))
    assert all(block.values.dtype == np.float64 for block in blocks)
    notes = " ".join(dict.fromkeys(note for block in blocks for note in block.notes))
    return np.vstack([block.values for block in blocks]), list(blocks[0].channels), notes


def assert_reads(path, expected, /, **options):
    values, channels, notes = read(path, **options)
    np.testing.assert_array_equal(values, np.asarray(expected, np.float64), strict=True)
    return channels, notes


def assert_refused(path, *phrases, **options):
    with pytest.raises(InputError) as caught:
        read(path, **options)
    message = str(caught.value)
    assert message.count("\n") == 1, "a cause, and then a fix"
    for phrase in (path.name, *phrases):
        assert phrase in message


@pytest.fixture
def small_blocks(monkeypatch):
    """Takes small files down the paths of large ones."""
    monkeypatch.setattr(variable, "BLOCK_VALUES", 24)
    monkeypatch.setattr(scratch, "MOST_BYTES_IN_MEMORY", 256)
    monkeypatch.setattr(hdf5, "MOST_BYTES_IN_MEMORY", 256)
    monkeypatch.setattr(hdf5, "_MOST_CHUNKS_PER_READ", 4)


@pytest.mark.parametrize("name", SAVERS)
def test_every_format_gives_the_same_values(name, small_blocks):
    path = save(name, x=SIGNAL)
    assert path.suffix.lower() in EXTENSIONS
    assert assert_reads(path, SIGNAL)[0] == ["0", "1", "2"]


@pytest.mark.usefixtures("small_blocks")
@settings(max_examples=200)
@given(
    name=st.sampled_from([name for name in MATRIX_FILES if name != "v4.mat"]),
    shape=st.tuples(st.integers(2, 40), st.integers(1, 9)),
    dtype=st.sampled_from(["?", "u1", "<i2", ">i2", ">u4", "i8", "f2", "<f4", ">f4", "f8", ">f8"]),
    order=st.sampled_from("CF"),
    time_axis=st.sampled_from([0, 1]),
)
def test_any_shape_type_and_orientation(name, shape, dtype, order, time_axis):
    signal = np.random.default_rng(shape).uniform(0, 100, shape)
    signal = (signal > 50 if dtype == "?" else signal).astype(dtype)
    path = save(name, x=np.array(signal.T if time_axis else signal, order=order))
    assert_reads(path, signal, time_axis=time_axis)


@pytest.mark.parametrize("compression", [None, "gzip"])
@pytest.mark.parametrize("chunks", [(1, 1), (1, 3), (7, 2), (50, 1), (50, 3)])
def test_any_chunks(chunks, compression, small_blocks):
    for step in 1, -1:
        storage = {"chunks": chunks[::step], "compression": compression}
        save_hdf5("x.h5", storage, x=SIGNAL if step == 1 else SIGNAL.T)
        assert_reads(Path("x.h5"), SIGNAL)


@pytest.mark.parametrize("name", ["plain.npy", "plain.npz", "plain.h5"])
def test_memory_does_not_grow_with_the_file(name, monkeypatch):
    monkeypatch.setattr(variable, "BLOCK_VALUES", 2**14)
    monkeypatch.setattr(scratch, "MOST_BYTES_IN_MEMORY", 2**16)
    signal = np.zeros((16, 2**18))
    path = save(name, x=signal)
    tracemalloc.start()
    sizes = [block.values.size for block in read_array(path, ReadingOptions())]
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (sum(sizes), max(sizes)) == (signal.size, 2**14)
    assert peak < signal.nbytes / 2


def test_heavy_libraries_wait_until_needed():
    code = (
        "import sys, pathlib; from datamodules.readers import arrays, options;"
        "list(arrays.read_array(pathlib.Path(sys.argv[1]), options.ReadingOptions()));"
        "assert not {'torch', 'scipy', 'h5py'} & set(sys.modules)"
    )
    path = save("plain.npz", x=SIGNAL).absolute()
    subprocess.run([sys.executable, "-c", code, path], cwd=Path(__file__).parents[2], check=True)


@pytest.mark.filterwarnings("ignore:Stored array in format")
@pytest.mark.parametrize("name", ["plain.npy", "packed.npz", "plain.h5"])
def test_fields_are_channels(name):
    records = np.zeros(50, [("time", "f8"), ("α", ">f8"), ("mark", "S3"), ("xy", "f8", 2)])
    records["time"], records["α"], records["xy"] = np.arange(50) ** 2, SIGNAL[:, 0], SIGNAL[:, 1:]
    channels, notes = assert_reads(save(name, x=records), SIGNAL)
    assert channels == ["α", "xy_0", "xy_1"]
    assert '"mark"' in notes and '"time"' in notes


@pytest.mark.parametrize("name", CONTAINERS)
def test_the_one_plausible_variable_is_taken_with_its_names(name):
    names = np.array(NAMES) if name.endswith("npz") else CELL
    extras = {"fs": 250.0, "clock": np.arange(50) / 250, "gain": np.ones(3), "who": "rat 3"}
    channels, notes = assert_reads(save(name, sample=SIGNAL, channels=names, **extras), SIGNAL)
    assert channels == NAMES
    assert 'Read the variable "sample"' in notes


@pytest.mark.parametrize("name", CONTAINERS)
def test_several_variables_need_a_choice(name):
    path = save(name, lfp=SIGNAL, emg=SIGNAL[:, :2])
    assert_refused(path, '"lfp" [50, 3]', '"emg" [50, 2]', "--data.variable")
    assert_refused(path, 'no variable "eeg"', '"lfp" [50, 3]', variable="eeg")
    assert_reads(path, SIGNAL[:, :2], variable="emg")
    assert_refused(save(name, position=SIGNAL, lfp=SIGNAL[:, 0]), "several arrays")
    assert_reads(save(name, t=np.arange(50), v=SIGNAL[:, 0]), SIGNAL[:, :1])


def test_a_variable_is_chosen_by_its_path_or_a_unique_end():
    arrays = {"a/lfp": SIGNAL, "b/lfp": -SIGNAL, "b/emg": 2 * SIGNAL, "a/channels": CELL}
    path = save("plain.h5", **arrays)
    assert assert_reads(path, SIGNAL, variable="/a/lfp")[0] == NAMES
    assert assert_reads(path, 2 * SIGNAL, variable="emg")[0] == ["0", "1", "2"]
    assert_refused(path, '"a/lfp"', '"b/lfp"', variable="lfp")


@pytest.mark.parametrize("name", MATLAB)
def test_matlab_structs_cells_and_sparse_matrices(name, small_blocks):
    path = save(name, s={"fs": 1.0, "labels": CELL, "raw": {"eeg": SIGNAL.T}}, note="text")
    for wanted in None, "s.raw.eeg", "eeg":
        assert assert_reads(path, SIGNAL, variable=wanted)[0] == NAMES
    spikes = np.where(SIGNAL > 1, SIGNAL, 0)
    for stored in spikes, spikes.T:
        assert_reads(save(name, x=scipy.sparse.csc_array(stored)), spikes)
    trials = np.empty(2, object)
    trials[:] = SIGNAL, SIGNAL[:9]
    assert_reads(save(name, trials=trials), np.vstack(trials))


def test_a_matlab_object_does_not_hide_the_rest():
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    ids = io.BytesIO()
    scipy.io.savemat(ids, {"ids": np.ones((6, 1), "u4")})
    texts = b"".join(element(1, text) for text in (b"when", b"MCOS", b"datetime"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + texts + ids.getvalue()[128:])
    path = save("v7.mat", x=SIGNAL)
    content = path.read_bytes()
    path.write_bytes(content[:128] + opaque + content[128:])
    assert_reads(path, SIGNAL)


@pytest.mark.parametrize("name", CONTAINERS)
def test_the_time_axis(name):
    assert "--data.time_axis" in assert_reads(save(name, x=SIGNAL[:12].T), SIGNAL[:12])[1]
    path = save(name, x=SIGNAL[:11].T)
    assert_refused(path, "3 timesteps of 11", "11 timesteps of 3", "--data.time_axis")
    assert_reads(path, SIGNAL[:11], expected=tuple("012"))
    assert_reads(path, SIGNAL[:11].T, expected=tuple(map(str, range(11))))
    assert_reads(path, SIGNAL[:11].T, expected=tuple("012"), time_axis=0)
    for shape in (50,), (1, 50), (50, 1), (1, 50, 1):
        assert_reads(save(name, x=SIGNAL[:, 0].reshape(shape)), SIGNAL[:, :1])
    assert_reads(save(name, x=SIGNAL[None, :, None]), SIGNAL)
    assert_refused(save(name, x=np.ones((9, 3, 2, 2))), "[9, 3, 2, 2]", "more than 3 axes")


def test_channel_names_settle_the_time_axis_but_labels_do_not():
    names = np.array([f"c{i}" for i in range(50)])
    assert_reads(save("plain.npz", sample=SIGNAL.T, channels=names), SIGNAL.T)
    assert assert_reads(save("plain.npz", x=SIGNAL, labels=names), SIGNAL)[0] == ["0", "1", "2"]


def test_a_leading_clock_is_left_out_unless_asked_for():
    timed = np.column_stack([np.arange(50, dtype="f4") / 30_000, SIGNAL])
    path = save("plain.npy", x=timed)
    channels, notes = assert_reads(path, SIGNAL)
    assert channels == ["0", "1", "2"] and "index" in notes
    assert assert_reads(path, timed[:, [2, 0]], columns=("2", "0"))[0] == ["0", "1"]


def test_columns_by_name_or_position():
    path = save("plain.npz", x=SIGNAL, channel_names=NAMES)
    assert assert_reads(path, SIGNAL[:, [1, 0]], columns=("Cz", "0"))[0] == ["Cz", "Fz"]
    assert_refused(path, '"Pz"', '"Fz", "Cz"', "0 to 2", columns=("Pz",))
    assert_refused(path, "twice", columns=("Fz", "0"))


def test_too_many_channels():
    path = save("plain.npy", x=np.zeros((2, MOST_CHANNELS + 1), bool))
    assert_refused(path, "100,001 channels", time_axis=0)


@pytest.mark.parametrize("bad", [np.nan, -np.inf])
def test_missing_values(bad, small_blocks):
    signal = SIGNAL.copy()
    signal[41, 1] = bad
    path = save("plain.npz", lfp=signal, channels=NAMES)
    assert_refused(path, '"lfp", row 41', 'channel "Cz"', "--data.missing interpolate")
    assert_reads(path, SIGNAL[:, :1], columns=("Fz",))
    signal[41, 1] = np.nan
    assert_reads(path, signal, missing="interpolate")


@pytest.mark.parametrize("name", ["plain.npy", *CONTAINERS])
def test_arrays_that_are_no_series(name):
    assert_refused(save(name, x=SIGNAL * 1j), "complex")
    assert_refused(save(name, x=np.zeros((0, 3))), "is empty")
    assert_refused(save(name, x=np.float64(3)), "no array")


class Tripwire:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_nothing_is_unpickled():
    objects = np.array([Tripwire(), Tripwire(), Tripwire()])
    for name in "plain.npy", "plain.npz":
        assert_refused(save(name, x=objects), "Python objects", "dtype=float")
    assert_reads(save("plain.npz", x=SIGNAL, channels=objects), SIGNAL)
    Path("pickle.npy").write_bytes(pickle.dumps(objects))
    assert_refused(Path("pickle.npy"), "not the .npy file")
    assert not Path("unpickled").exists()


def test_other_files_are_not_opened():
    source = save("plain.h5", x=SIGNAL)
    SIGNAL.tofile("raw.bin")
    with h5py.File("links.h5", "w") as file:
        file["linked"] = h5py.ExternalLink(source.name, "x")
        file.create_dataset("stored", (50, 3), "f8", external="raw.bin")
        layout = h5py.VirtualLayout((50, 3), "f8")
        layout[:] = h5py.VirtualSource(source.name, "x", (50, 3))
        file.create_virtual_dataset("virtual", layout)
        file["loop"] = file["/"]
    for wanted in None, "linked", "stored", "virtual":
        assert_refused(Path("links.h5"), "not followed", variable=wanted)

    path = save("series.nwb", x=SIGNAL)
    with h5py.File(path, "a") as file:
        del file["acquisition/x/data"]
        file["outside"] = h5py.ExternalLink(source.name, "/")
        file["acquisition/x/data"] = h5py.SoftLink("/outside/x")
    assert_refused(path, "not followed", variable="x")


@pytest.mark.parametrize("name", SAVERS)
def test_files_that_are_cut_short_or_something_else(name):
    path = save(name, x=SIGNAL)
    content = path.read_bytes()
    for broken in content[:5], content[:140], content[:-40], b"a,b\n1,2\n":
        path.write_bytes(broken)
        assert_refused(path, "damaged")
    path.write_bytes(b"")
    assert_refused(path, "is empty")
    path.unlink()
    assert_refused(path, "cannot be read")


@pytest.mark.parametrize("name", ["plain.npz", "packed.npz", "v7.mat", "v73.mat", "packed.HDF5"])
def test_damage_in_the_middle(name):
    path = save(name, x=np.random.default_rng(0).normal(size=(5000, 3)))
    with path.open("r+b") as file:
        file.seek(path.stat().st_size // 2)
        file.write(bytes(64))
    assert_refused(path, "damaged")


def test_a_bad_tag_does_not_reach_scipy():
    path = save("v6.mat", x=SIGNAL)
    tag = struct.pack("<II", 9, SIGNAL.nbytes)
    path.write_bytes(path.read_bytes().replace(tag, b"\xc8" + tag[1:]))
    assert_refused(path, "damaged", "bad or incomplete element")


@pytest.mark.parametrize(
    ("name", "wrong", "right"),
    [("plain.npz", ".npy", ".npz"), ("v73.mat", ".h5", ".mat"), ("plain.h5", ".nwb", ".h5")],
)
def test_a_wrong_extension(name, wrong, right):
    assert_refused(save(name, x=SIGNAL).rename(f"x{wrong}"), f"end in {right}")


@pytest.mark.parametrize("labelled", [False, True])
def test_nwb_conversion_and_electrodes(labelled, small_blocks):
    nwb = new_nwb()
    group = nwb.create_electrode_group("shank", "a shank", "CA1", nwb.create_device("probe"))
    if labelled:
        nwb.add_electrode_column("label", "a label")
    for i in range(4):
        label = {"label": f"e{i}"} if labelled else {}
        nwb.add_electrode(id=10 + i, group=group, location="CA1", **label)
    counts = (SIGNAL * 1000).astype("i2")
    series = ElectricalSeries(
        name="lfp",
        data=counts,
        electrodes=nwb.create_electrode_table_region([3, 0, 1], "some"),
        rate=1000.0,
        conversion=0.25,
        offset=-3.0,
        channel_conversion=[1.0, 2.0, 4.0],
    )
    nwb.add_acquisition(series)
    channels, _ = assert_reads(write_nwb(Path("x.nwb"), nwb), counts * [0.25, 0.5, 1] - 3)
    assert channels == (
        ["e3", "e0", "e1"] if labelled else [f"electrode_{n}" for n in (13, 10, 11)]
    )


def test_nwb_time_is_first_and_irregular_times_are_noted(small_blocks):
    nwb, frames, times = new_nwb(), SIGNAL.reshape(5, 10, 3), np.arange(50.0)
    gappy = TimeSeries(name="gappy", data=SIGNAL, unit="m", timestamps=times + (times >= 24))
    for series in (
        gappy,
        TimeSeries(name="linked", data=SIGNAL[:, 0], unit="m", timestamps=gappy),
        TimeSeries(name="frames", data=frames, unit="m", timestamps=times[:5]),
    ):
        nwb.add_acquisition(series)
    path = write_nwb(Path("x.nwb"), nwb)
    assert_refused(path, '"acquisition/frames" [5, 10, 3]', '"acquisition/linked" [50]')
    assert assert_reads(path, frames.reshape(5, 30), variable="frames")[1] == ""
    assert "irregular" in assert_reads(path, SIGNAL, variable="gappy")[1]
    assert "irregular" in assert_reads(path, SIGNAL[:, :1], variable="linked")[1]


@pytest.mark.parametrize(("start", "silent_bins"), [(0, 0), (1, 50), (-1, 0), (1000, 0)])
def test_nwb_spikes_are_binned(start, silent_bins, small_blocks):
    nwb = new_nwb()
    for unit, times in {7: [0.001, 0.015, 0.06], 3: [], 12: [0.085, 0.03]}.items():
        nwb.add_unit(id=unit, spike_times=start + np.array(times))
    path = write_nwb(Path("x.nwb"), nwb)
    counts = [[0, 0, 0]] * silent_bins + [[2, 0, 0], [0, 0, 1], [0, 0, 0], [1, 0, 0], [0, 0, 1]]
    channels, notes = assert_reads(path, counts)
    assert channels == ["unit_7", "unit_3", "unit_12"] and "bins of 0.02 s" in notes
    assert read(path, variable="units", bin_seconds=10)[0].tolist() == [[3, 0, 2]]
    assert_refused(path, "--data.bin_seconds", bin_seconds=1e-12)


def test_chunks_that_were_never_written_are_noted():
    with h5py.File("cut.h5", "w") as file:
        file.create_dataset("eeg", (250, 3), float, chunks=(10, 3))[:50] = SIGNAL
    notes = assert_reads(Path("cut.h5"), np.pad(SIGNAL, ((0, 200), (0, 0))))[1]
    assert '80% of "eeg" was never written' in notes
