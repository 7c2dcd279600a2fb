import os
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from scipy.signal import get_window

from datamodules.audio import AudioFolder
from datamodules.errors import InputError
from datamodules.readers import sound


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("IMPRESSION_CACHE", str(tmp_path / ".cache"))


def write(path, samples, rate=22_050, subtype=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples, rate, subtype)
    return path


def noise(samples, seed=0):
    return np.random.default_rng(seed).uniform(-0.5, 0.5, samples)


def tone(hertz, rate):
    return 0.5 * np.sin(2 * np.pi * hertz * np.arange(rate) / rate) * np.hanning(rate)


def frames(path):
    return np.concatenate([block.values for block in sound.read_sound(path)])


def opened(path=None):
    stream = AudioFolder(path and str(path))
    stream.open()
    return stream


def band_edges():
    """Slaney's scale: 15 mels to 1 kHz, then 27 mels to each factor of 6.4."""
    mels = np.linspace(0, 15 + 27 * np.log(11.025) / np.log(6.4), 130)
    return np.where(mels < 15, mels * 1000 / 15, 1000 * 6.4 ** ((mels - 15) / 27))


def reference(samples):
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(samples, 1024, "reflect"), 2048)
    power = np.abs(np.fft.rfft(windows[::512] * get_window("hann", 2048))) ** 2
    hertz, edges = np.fft.rfftfreq(2048, 1 / 22_050), band_edges()
    bank = [
        np.interp(hertz, edges[i : i + 3], [0, 2 / (edges[i + 2] - edges[i]), 0])
        for i in range(128)
    ]
    mel = power @ np.transpose(bank)
    return np.maximum(10 * np.log10(mel / mel.max() + 1e-30), -80) + 80


@pytest.mark.parametrize("length", [1, 2, 100, 511, 512, 1024, 1025, 20_000])
def test_frames_match_a_numpy_spectrogram(tmp_path, length):
    samples = noise(length) * np.geomspace(1, 1e-5, length)
    found = frames(write(tmp_path / "a.wav", samples, subtype="FLOAT"))
    assert found.shape == (1 + length // 512, 128)
    np.testing.assert_allclose(found, reference(samples), atol=0.02)


@pytest.mark.parametrize("rate", [8000, 11_025, 16_000, 44_100, 48_000, 96_000])
def test_every_rate_gives_the_frames_of_the_same_sound(tmp_path, rate):
    found = frames(write(tmp_path / "a.wav", tone(1000, rate), rate, "FLOAT"))
    # Above 4 kHz, the resampler leaves a faint image of a tone from a low rate.
    below = band_edges()[2:] < 4000
    np.testing.assert_allclose(found[:, below], reference(tone(1000, 22_050))[:, below], atol=0.2)


@pytest.mark.parametrize(
    ("name", "rate", "subtype"),
    [
        ("a.wav", 8000, "PCM_U8"),
        ("a.wav", 44_101, "PCM_24"),
        ("a.flac", 48_000, None),
        ("a.ogg", 16_000, None),
        ("a.mp3", 44_100, None),
    ],
)
def test_a_tone_lands_in_its_band(tmp_path, name, rate, subtype):
    found = frames(write(tmp_path / name, tone(band_edges()[51], rate), rate, subtype))
    assert found.mean(axis=0).argmax() == 50
    assert found.max() == pytest.approx(80)


def test_channels_are_averaged(tmp_path):
    samples = noise((5000, 3))
    found = frames(write(tmp_path / "a.wav", samples, subtype="DOUBLE"))
    np.testing.assert_allclose(found, reference(samples.mean(axis=1)), atol=0.02)


@pytest.mark.parametrize(
    ("name", "rate", "length"),
    [
        ("a.wav", 22_050, 8 * 2048),
        ("a.wav", 22_050, 8 * 2048 + 1),
        ("a.wav", 8000, 9001),
        ("a.wav", 48_000, 50_000),
        ("a.ogg", 44_100, 50_000),
        ("a.mp3", 16_000, 50_000),
    ],
)
def test_blocks_give_the_frames_of_one_piece(tmp_path, monkeypatch, name, rate, length):
    path = write(tmp_path / name, noise(length) * np.linspace(0.1, 1, length), rate)
    whole = frames(path)
    monkeypatch.setattr(sound, "BLOCK_FRAMES", 4)
    monkeypatch.setattr(sound, "KEPT_BLOCKS", 2)
    np.testing.assert_allclose(frames(path), whole, atol=0.02)


def test_threads_change_nothing_and_are_left_as_they_were(tmp_path):
    path = write(tmp_path / "a.wav", noise(4000), 8000)
    before, found = torch.get_num_threads(), []
    for threads in (1, 2, before):
        torch.set_num_threads(threads)
        found.append(frames(path))
        assert torch.get_num_threads() == threads
    assert np.array_equal(found[0], found[1])


def test_memory_does_not_grow_with_the_recording(tmp_path, monkeypatch):
    monkeypatch.setattr(sound, "BLOCK_FRAMES", 16)
    monkeypatch.setattr(sound, "KEPT_BLOCKS", 2)
    peaks = []
    for length in (100_000, 100_000, 500_000):
        path = write(tmp_path / "a.wav", noise(length))
        tracemalloc.start()
        for _ in sound.read_sound(path):
            pass
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_silence_lies_on_the_floor_and_is_reported(tmp_path):
    stream = AudioFolder(str(write(tmp_path / "quiet.wav", np.zeros(22_050))))
    stream.convert()
    assert not (stream.data.values + stream.data.origin).any()
    assert "quiet.wav is silent." in stream.notes()


@pytest.mark.parametrize(
    ("samples", "rate", "cause"),
    [
        ([], 8000, "no samples"),
        ([0, np.nan, 0], 8000, "NaN"),
        ([0, np.inf, 0], 22_050, "infinite"),
        ([0, 1e30, 0], 22_050, "too large"),
        ([0, 1, 0], 1, "sample rate of 1 Hz"),
    ],
)
def test_bad_samples_are_refused(tmp_path, samples, rate, cause):
    write(tmp_path / "bad.wav", np.array(samples, float), rate, "FLOAT")
    with pytest.raises(InputError, match=rf"bad\.wav .*{cause}.*\n."):
        opened(tmp_path)


@pytest.mark.parametrize(
    ("name", "size"), [("a.wav", 0), ("a.wav", 20), ("a.flac", 9000), ("a.ogg", 100), ("a.mp3", 9)]
)
def test_a_damaged_file_is_refused(tmp_path, name, size):
    path = write(tmp_path / name, noise(20_000))
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(InputError, match=f"{name} is damaged"):
        opened(tmp_path)


def write_digits(folder, indices, seed=0):
    """A file of index i has i + 1 frames."""
    for digit in range(3):
        for index in indices:
            samples = noise(512 * index + 300, [seed, digit, index])
            write(folder / f"{digit}_ann_{index}.wav", samples)


def lengths(stream):
    return [stream.length(split) for split in ("train", "val", "test")]


def test_spoken_digits_get_the_official_split(tmp_path):
    write_digits(tmp_path, range(9))
    (tmp_path / "notes.txt").touch()
    stream = opened(tmp_path)
    assert stream.describe() == [
        f"Read 27 files with 128 channels from {tmp_path}.",
        "Split as spoken digits: index 0-4 tests, 5-6 validates, 7 on trains.",
        "Timesteps: 51 to train, 39 to validate, 45 to test.",
        "Left out 1 file: notes.txt.",
    ]
    test = stream.read("test", 0, 45).stimulus
    in_order = np.concatenate([frames(f) for f in sorted(tmp_path.glob("*_[0-4].wav"))])
    in_order /= stream.scale
    np.testing.assert_allclose(np.sort(test, axis=0), np.sort(in_order, axis=0), atol=1e-4)
    assert not np.allclose(test, in_order, atol=1e-4)
    stream.seed = 1
    assert torch.equal(stream.read("test", 0, 45).stimulus, test)


def test_other_folders_get_the_default_split(tmp_path):
    write_digits(tmp_path, [0, 8])
    assert lengths(opened(tmp_path)) == [24, 3, 3]
    write_digits(tmp_path, [5])
    write(tmp_path / "other.wav", noise(512))
    assert lengths(opened(tmp_path)) == [40, 5, 5]


def test_held_out_files_leave_no_trace_in_training(tmp_path):
    write_digits(tmp_path, range(9))
    before = opened(tmp_path)
    write_digits(tmp_path, range(7), seed=1)
    after = opened(tmp_path)
    assert after.fingerprint() != before.fingerprint()
    assert np.array_equal(after.scale, before.scale)
    assert torch.equal(after.read("train", 0, 200).stimulus, before.read("train", 0, 200).stimulus)


def test_the_default_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("IMPRESSION_DATA", "data")
    with pytest.raises(InputError, match=r"--data\.path.*Jakobovski/free-spoken-digit-dataset"):
        opened()
    recordings = tmp_path / "data" / "fsdd" / "recordings"
    write_digits(recordings, [0, 5, 7])
    assert opened().path == str(recordings)


def test_the_real_spoken_digits():
    root = os.environ.get("IMPRESSION_DATA")
    if not root or not Path(root, "fsdd", "recordings").is_dir():
        pytest.skip("needs $IMPRESSION_DATA/fsdd/recordings")
    stream = opened()
    train, val, test = lengths(stream)
    assert train + val == pytest.approx(52_300, rel=0.01)
    assert test == pytest.approx(5_700, rel=0.01)
    assert stream.scale == pytest.approx(21.4, abs=0.1)
