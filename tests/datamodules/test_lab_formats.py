"""Vendors' formats, sorters' folders, MATLAB's cells, and the objects of MNE and pynapple."""

import json
import os
import subprocess
import sys
from pathlib import Path

import h5py
import mne
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import soundfile

import impression
from datamodules.errors import InputError
from tests.datamodules.test_arrays import save_mat73
from tests.datamodules.test_lab_tables import taken
from tests.support import ROOT, assert_holds, latent_signal, opened, refusal, run, spike_list, told

X = latent_signal(600, 4, 2).round(2)
WHOLE = (100 * X).round().astype("<i2")
NAMES = ["Fz", "Cz", "Pz", "Oz"]
TIMES, UNITS, COUNTS = spike_list()
TRAINS = [TIMES[unit == UNITS] for unit in range(4)]
MATLAB = pytest.mark.parametrize("save", [lambda p, **v: scipy.io.savemat(p, v), save_mat73])


def cells(items):
    array = np.empty(len(items), object)
    for number, item in enumerate(items):
        array[number] = item
    return array


def write_edf(path):
    def fields(width, *values):
        return "".join(str(value).ljust(width) for value in values)

    head = fields(8, 0) + fields(80, "X", "X") + fields(8, "01.01.20", "00.00.00", 1280)
    head += fields(44, "") + fields(8, 6, 1) + fields(4, 4) + fields(16, *NAMES) + " " * 320
    head += "".join(fields(8, *[value] * 4) for value in ("uV", -327.68, 327.67, -32768, 32767))
    head += " " * 320 + fields(8, *[100] * 4) + " " * 128
    Path(path).write_bytes(head.encode() + WHOLE.reshape(6, 100, 4).swapaxes(1, 2).tobytes())


def test_an_edf_wins_over_its_sidecars_and_says_when_it_is_cut_short():
    Path("bids").mkdir()
    write_edf("bids/sub-01_eeg.edf")
    pd.DataFrame({"onset": TIMES, "value": UNITS}).to_csv("bids/sub-01_events.tsv", sep="\t")
    stream = assert_holds(opened("bids"), 1e-6 * X, NAMES)
    assert stream.data.times[-1] == pytest.approx(5.99)
    Path("cut.edf").write_bytes(Path("bids/sub-01_eeg.edf").read_bytes()[:-900])
    assert "file size" in told(assert_holds(opened("cut.edf"), 1e-6 * X[:400]))
    Path("bad.edf").write_bytes(b"0       nonsense")
    with pytest.raises(InputError, match="damaged"):
        opened("bad.edf")
    stream = assert_holds(opened("cut.edf", time_axis=1), 1e-6 * X[:400])
    assert "warning: --data.time_axis is ignored" in told(stream)
    np.save("cut", X)
    Path("both").mkdir()
    for name in "cut.edf", "cut.npy":
        Path(name).rename(f"both/{name}")
    assert "--data.files '*.edf'" in told(assert_holds(opened("both"), X))


def test_brainvision_from_any_of_its_files_and_afresh_when_one_changes():
    lines = [
        "Brain Vision Data Exchange Header File Version 1.0",
        "[Common Infos]",
        "DataFile=a.eeg",
    ]
    lines += ["DataFormat=BINARY", "DataOrientation=MULTIPLEXED", "NumberOfChannels=4"]
    lines += ["SamplingInterval=10000", "[Binary Infos]", "BinaryFormat=INT_16", "[Channel Infos]"]
    Path("a.vhdr").write_text(
        "\n".join(lines + [f"Ch{n + 1}={c},,0.01,µV" for n, c in enumerate(NAMES)])
    )
    for rows, name in (600, "a.vhdr"), (300, "a.vhdr"), (300, "a.eeg"):
        WHOLE[:rows].tofile("a.eeg")
        assert_holds(opened(name), 1e-6 * X[:rows], NAMES)


def test_mne_objects_and_fif_files_with_bad_channels_and_bad_times():
    info = mne.create_info([*NAMES, "STI"], 100.0, ["eeg"] * 4 + ["stim"])
    raw = mne.io.RawArray(np.vstack([X.T, np.zeros(600)]), info, first_samp=50, verbose="error")
    epochs = mne.make_fixed_length_epochs(raw, 1.0, preload=True, verbose="error")
    raw.info["bads"] = ["Oz"]
    raw.set_annotations(mne.Annotations([1, 4], [0.5, 0], ["BAD_blink", "boundary"]))
    raw.save("a_raw.fif", verbose="error")
    epochs.save("a-epo.fif", verbose="error")
    for stream in opened("a_raw.fif"), taken(raw):
        assert_holds(stream, np.delete(X, slice(100, 150), 0)[:, :3], NAMES[:3])
        assert stream.data.segments.starts.tolist() == [0, 100, 350]
    for stream in opened("a-epo.fif"), taken(epochs):
        assert len(assert_holds(stream, X, NAMES).data.trial_starts) == 6
    brief = {"data.timesteps": 500, "trainer.enable_progress_bar": False}
    model = impression.fit("impression/recording", epochs, brief)
    expected = model.encode(X.reshape(6, 100, 4))["latents"]
    np.testing.assert_allclose(model.encode(epochs)["latents"], expected, atol=1e-4)


def test_pynapple_objects():
    import pynapple as nap

    frame = nap.TsdFrame(np.arange(600) / 50, X, columns=NAMES)
    assert assert_holds(taken(frame), X, NAMES).data.times[50] == 1
    group = nap.TsGroup(
        {n: nap.Ts(t) for n, t in enumerate(TRAINS)}, nap.IntervalSet([0, 6], [4, 10])
    )
    assert_holds(taken(group), np.delete(COUNTS, slice(200, 300), 0))


def test_open_ephys():
    recording = Path("day/Record Node 1/experiment1/recording1")
    (folder := recording / "continuous/probe").mkdir(parents=True)
    WHOLE.tofile(folder / "continuous.dat")
    np.save(folder / "sample_numbers.npy", 3000 + np.arange(600))
    np.save(folder / "timestamps.npy", 3 + np.arange(600) / 1000)
    with pytest.raises(InputError, match="binary data"):
        opened("day")
    channels = [{"channel_name": name, "bit_volts": 0.01, "units": "uV"} for name in NAMES]
    stream = {
        "folder_name": "probe/",
        "sample_rate": 1000.0,
        "num_channels": 4,
        "channels": channels,
    }
    layout = {"GUI version": "0.6.7", "continuous": [stream], "events": [], "spikes": []}
    (recording / "structure.oebin").write_text(json.dumps(layout))
    assert assert_holds(opened("day"), X, NAMES).data.times[0] == 3


def test_spikeglx():
    Path("run_g0").mkdir()
    WHOLE.tofile("run_g0/run_g0_t0.nidq.bin")
    meta = {"fileName": "run_g0_t0.nidq.bin", "fileSizeBytes": WHOLE.nbytes, "nSavedChans": 4}
    meta |= {"typeThis": "nidq", "niSampRate": 1000, "snsMnMaXaDw": "0,0,4,0", "niAiRangeMax": 5}
    meta |= {
        "niMNGain": 200,
        "niMAGain": 1,
        "firstSample": 0,
        "niXDChans1": "",
        "snsSaveChanSubset": "all",
    }
    meta |= {"~snsChanMap": "(0,0,1,4,0)" + "".join(f"(XA{n};{n}:{n})" for n in range(4))}
    Path("run_g0/run_g0_t0.nidq.meta").write_text("".join(f"{k}={v}\n" for k, v in meta.items()))
    assert_holds(opened("run_g0"), WHOLE / 32768 * 5, [f"XA{n}" for n in range(4)])


class Trap:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


def test_a_suite2p_plane_gives_its_cells_and_nothing_is_unpickled():
    (plane := Path("suite2p/plane0")).mkdir(parents=True)
    for name, array in {
        "F": X.T,
        "Fneu": X.T / 3,
        "iscell": np.c_[[1, 0, 1, 1], [0.9] * 4],
    }.items():
        np.save(plane / name, array)
    np.save(plane / "stat", cells([Trap()]))
    assert_holds(opened("suite2p"), X[:, [0, 2, 3]], ["roi_0", "roi_2", "roi_3"])
    assert_holds(opened(plane, variable="Fneu", columns=["roi_1"]), X[:, 1:2] / 3)
    assert not Path("unpickled").exists()
    Path("suite2p/plane1").mkdir()
    for name in "F", "spks":
        np.save(f"suite2p/plane1/{name}", X.T)
    with pytest.raises(InputError, match="several recordings"):
        opened("suite2p")


def test_kilosort_gives_counts_without_noise_and_its_script_is_not_run():
    Path("ks").mkdir()
    np.save("ks/spike_times", np.rint(TIMES * 30_000).astype("u8")[:, None])
    np.save("ks/spike_clusters", UNITS)
    np.save("ks/amplitudes", TIMES % 1)
    with pytest.raises(InputError, match=r"sorted spikes.*\n.*--data.sample_rate"):
        opened("ks")
    assert_holds(opened("ks", sample_rate=30_000), COUNTS)
    Path("ks/params.py").write_text("raise SystemExit\nsample_rate = 30000.\n")
    Path("ks/cluster_group.tsv").write_text("cluster_id\tgroup\n0\tgood\n1\tnoise\n")
    for path in "ks", "ks/spike_times.npy":
        assert_holds(opened(path), COUNTS[:, [0, 2, 3]], ["unit_0", "unit_2", "unit_3"])


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"lfp": X, "emg": X[::-1]}, "named as different"),
        ({"green": X, "red": X + 0.1 * X[::-1]}, "same time"),
        ({"ch1": X[:, 0], "ch2": X[:, 1]}, "a channel each"),
    ],
)
def test_different_signals_that_are_joined_in_time_get_a_warning(files, cause):
    Path("f").mkdir()
    for name, values in files.items():
        np.save(f"f/{name}", values)
    warned, asked = opened("f"), opened("f", files="*")
    assert cause in told(warned) and "--data.files" in told(warned) and cause not in told(asked)
    assert len(warned.data.values) == len(asked.data.values) == 1200
    assert len(opened("f", files=f"{name}*").data.values) == 600


def test_spike_times_in_arrays():
    np.savez("a", times=TIMES, clusters=UNITS, amplitudes=TIMES % 1)
    np.savez("b", spike_samples=np.rint(TIMES * 1e4), unit_id=UNITS, fs=1e4)
    np.savez("c", **{f"n{unit}": train for unit, train in enumerate(TRAINS)})
    np.save("d", np.column_stack([TIMES, UNITS]))
    np.save("e", [np.pad(t, (0, 300 - len(t)), constant_values=np.nan) for t in TRAINS])
    scipy.sparse.save_npz("f", sparse := scipy.sparse.csr_matrix(COUNTS))
    for name in "a.npz", "b.npz", "c.npz", "d.npy", "e.npy", "f.npz":
        assert_holds(opened(name), COUNTS)
    assert_holds(taken(sparse), COUNTS)


@MATLAB
def test_a_cell_for_each_unit(save):
    save(Path("a.mat"), spikes=cells(TRAINS), position=X[:, :2])
    note = told(assert_holds(opened("a.mat"), X[:, :2]))
    assert "warning:" in note and '"spikes"' in note and 'Read "position"' in note
    assert_holds(opened("a.mat", variable="spikes"), COUNTS, [f"unit_{n}" for n in (1, 2, 3, 4)])


def test_a_grid_of_spike_times_is_a_question():
    grid = cells([t[t // 2 == k] - 2 * k for t in TRAINS for k in range(5)]).reshape(4, 5)
    scipy.io.savemat("a.mat", {"raster": grid})
    with pytest.raises(InputError, match="units by trials"):
        opened("a.mat")
    assert len(assert_holds(opened("a.mat", time_axis=1), COUNTS).data.trial_starts) == 5


@MATLAB
@pytest.mark.parametrize("cuts", [[], [150, 300, 450], [100, 103, 400]])
def test_fieldtrip_trials(save, cuts):
    trials = np.split(X, cuts)
    data = {"trial": cells([t.T for t in trials]), "label": cells(NAMES), "fsample": 100.0}
    data |= {"time": cells([np.arange(len(t))[None] / 100 - 1 for t in trials])}
    save(Path("a.mat"), data=data | {"sampleinfo": np.ones((len(trials), 2))})
    stream = assert_holds(opened("a.mat"), X, NAMES)
    assert stream.data.segments.starts.tolist() == [0, *cuts] and stream.data.times[0] == -1


def test_a_struct_array_of_trials():
    trials = np.array([(t.T, "left") for t in np.split(X, 6)], [("rates", "O"), ("side", "O")])
    scipy.io.savemat("a.mat", {"D": trials, "axes": np.ones((2, 6))})
    assert len(assert_holds(opened("a.mat"), X).data.trial_starts) == 6


def test_what_a_file_says_of_its_axes_wins_and_a_doubtful_guess_is_a_question():
    wide = latent_signal(40, 64, 2)
    scipy.io.savemat("a.mat", {"erp": {"avg": wide.T, "time": np.arange(40) / 100}})
    assert_holds(opened("a.mat"), wide)
    np.save("a", wide.T)
    assert "warning: the values change more smoothly" in told(assert_holds(opened("a.npy"), wide.T))


def test_a_small_array_that_is_taken_for_want_of_the_large_one_gets_a_warning():
    np.savez("a", trials=cells([X, X[:9]]), sizes=X[:30, 0])
    assert '"sizes", is far smaller' in told(assert_holds(opened("a.npz"), X[:30, :1]))


@pytest.mark.parametrize("layout", ["fixed", "table"])
def test_pandas_frames_keep_their_names(layout):
    Path("f").mkdir()
    frame = pd.DataFrame(X, pd.to_timedelta(20 * np.arange(600), "ms"), NAMES).astype({"Cz": "f4"})
    frame.assign(note="x").to_hdf("f/a.h5", key="df", format=layout)
    frame[NAMES[::-1]].to_hdf("f/b.h5", key="df", format=layout)
    assert assert_holds(opened("f"), np.vstack([X, X]), NAMES).data.times[50] == pytest.approx(1)
    levels = pd.MultiIndex.from_product([["net"], ["nose", "tail"], ["x", "y"]])
    pd.DataFrame(X, columns=levels).to_hdf("c.h5", key="df", format=layout)
    assert_holds(opened("c.h5"), X, ["nose_x", "nose_y", "tail_x", "tail_y"])


def nwb(name, **datasets):
    with h5py.File(name, "w") as file:
        file.attrs["nwb_version"] = "2.7.0"
        file.update({key.replace("__", "/"): value for key, value in datasets.items()})
        for region in {"s/rois", "s/electrodes"} & {f"s/{key}" for key in file.get("s", ())}:
            file[region].attrs["table"] = file["table"].ref
    return name


def test_nwb_names_axes_and_intervals():
    series = {"s__timestamps": np.arange(600) / 100, "table__id": [4, 5, 6, 7]}
    assert_holds(
        opened(nwb("a.nwb", s__data=X, s__rois=[3, 2, 1, 0], **series)),
        X,
        ["roi_7", "roi_6", "roi_5", "roi_4"],
    )
    path = nwb("b.nwb", s__data=X.T, s__electrodes=[0, 1, 2, 3], **series)
    assert "against the standard" in told(assert_holds(opened(path), X))
    assert_holds(opened(path, time_axis=1), X)
    invalid = {
        "intervals__invalid_times__start_time": [1.0],
        "intervals__invalid_times__stop_time": [2.0],
    }
    assert_holds(
        opened(nwb("c.nwb", s__data=X, **series, **invalid)), np.delete(X, slice(100, 200), 0)
    )

    units = {"units__id": range(4), "units__spike_times_index": np.cumsum(list(map(len, TRAINS)))}
    seen = {
        "units__obs_intervals": [[0, 10.0]] * 3 + [[0, 4]],
        "units__obs_intervals_index": [1, 2, 3, 4],
    }
    path = nwb("d.nwb", units__spike_times=np.concatenate(TRAINS), **units, **seen)
    assert_holds(opened(path), COUNTS[:200])
    assert np.isnan(opened(path, missing="mask").data.values).sum(0).tolist() == [0, 0, 0, 300]
    path = nwb("e.nwb", units__spike_times=1000 * np.concatenate(TRAINS), **units)
    assert "not in seconds" in told(opened(path))
    assert_holds(opened(path, sample_rate=1000), COUNTS)


def test_electrodes_saved_as_sound_get_a_warning():
    soundfile.write("a.wav", X / 10, 1000)
    assert "warning: Averaged the 4 channels" in told(opened("a.wav"))


def test_inspect_lists_every_channel_without_pytorch(capsys):
    frame = (
        pd.DataFrame(latent_signal(300, 30, 2)).add_prefix("$c").assign(time=np.arange(300) / 50)
    )
    frame.to_csv("a.csv", index=False)
    code = "import sys; sys.modules['torch'] = None; from lightning_app.cli import main; main()"
    command = sys.executable, "-c", code, "inspect", "--data.path", Path("a.csv").absolute()
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert all(f"  $c{n} " in printed for n in range(30)) and "lasts 0.02 s" in printed
    run(
        "inspect",
        "--config=impression/filter",
        "--data.path=a.csv",
        "--data.columns=[1,$c7]",
        "--out=a.png",
    )
    assert "300 timesteps of 2 channel" in capsys.readouterr().out and Path("a.png").exists()
    assert "0 or 1 or 2" in refusal(capsys, "inspect", "--data.path=a.csv", "--data.time_axis=x")
    assert "not an option" in refusal(capsys, "inspect", "--data.pth=a.csv")
