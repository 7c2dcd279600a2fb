import gzip
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.ndimage import gaussian_filter

from datamodules.bars import Bars
from datamodules.digits import DigitPatterns
from datamodules.errors import InputError
from datamodules.patterns import mixed
from datamodules.readers.images import read_image
from datamodules.scenes import Scenes, whitened
from datamodules.signals import RecordedSignal, SpeechBands
from tests.support import latent_signal, write_mnist

PHOTO = gaussian_filter(np.random.default_rng(0).normal(size=(96, 160)), 1.5)
PHOTO = np.rint(255 * (PHOTO - PHOTO.min()) / np.ptp(PHOTO)).astype(np.uint8)


def opened(stream):
    stream.open()
    return stream


@given(st.sampled_from([0.1, 0.7, 1, 3, 100]), st.integers(0, 10**9), st.integers(1, 300))
def test_holding_and_fading_is_linear_interpolation(step_ms, start, steps):
    stream = Bars(size=2, step_ms=step_ms)
    chunk = stream.read("train", start, steps)
    first, last = chunk.trials.number[[0, -1]].tolist()
    rows = stream.draw("train", first, last - first + 2)["stimulus"]
    corners = (100 * np.arange(first, last + 2)[:, None] + [0, 70]).ravel()
    for channel, values in zip(chunk.stimulus.T, rows.T, strict=True):
        expected = np.interp(np.arange(start, start + steps) * step_ms, corners, values.repeat(2))
        np.testing.assert_allclose(channel, expected, atol=1e-5)
    assert stream.trial_start(first) == start - chunk.trials.step[0]
    assert chunk.trials.last[:-1].tolist() == np.diff(chunk.trials.number).tolist()


@pytest.mark.parametrize("p", [0, 0.8, 1])
def test_bars_are_two_and_mirrored_as_often_as_asked(p):
    images = Bars(correlation=p).draw("train", 0, 5_000)["stimulus"].reshape(-1, 8, 8)
    assert set(images.all(1).sum(1) + images.all(2).sum(1)) == {2}
    assert (images == images.mT).all((1, 2)).mean() == pytest.approx(p + (1 - p) / 15, abs=0.02)


def test_a_bar_that_repeats_stands_alone():
    images = Bars(4, 0.6, repeats=True).draw("train", 0, 5_000)["stimulus"]
    assert (images.sum(1) == 4).mean() == pytest.approx(0.4 / 8, abs=0.01)


def test_digits_are_shrunk_by_averaging_wherever_the_path_points():
    write_mnist(".")
    mnist = pytest.importorskip("torchvision.datasets").MNIST
    originals = mnist(".", train=False).data[3::10].numpy() / 255
    expected = originals.reshape(-1, 14, 2, 14, 2).mean((2, 4)).reshape(-1, 196)
    for path in ".", "MNIST", "MNIST/raw":
        for image in opened(DigitPatterns([3], 14, path=path)).draw("test", 0, 5)["stimulus"]:
            assert np.abs(expected - image).max(1).min() < 1e-6


def test_mnist_is_downloaded_or_else_the_error_says_where_to_put_it(monkeypatch, tmp_path):
    mirror = Path(write_mnist(tmp_path / "mirror"), "MNIST", "raw")
    mnist = pytest.importorskip("torchvision.datasets").MNIST
    monkeypatch.setattr(mnist, "mirrors", [f"{mirror.as_uri()}/"])
    monkeypatch.setenv("IMPRESSION_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("IMPRESSION_DATA", raising=False)
    with pytest.raises(InputError, match=r"cache/MNIST/raw.*\n.*train-images-idx3-ubyte"):
        DigitPatterns().open()
    for file in list(mirror.iterdir()):
        Path(f"{file}.gz").write_bytes(gzip.compress(file.read_bytes()))
    assert opened(DigitPatterns()).path == str(tmp_path / "cache")


@pytest.mark.parametrize("size", [0, 3, 10, 500])
def test_damaged_mnist_is_named(size):
    file = Path(write_mnist("."), "MNIST/raw/train-images-idx3-ubyte")
    file.write_bytes(file.read_bytes()[:size])
    with pytest.raises(InputError, match="damaged"):
        DigitPatterns(path=".").open()


def saved_as(kind):
    image = Image.fromarray(PHOTO)
    if kind == "turned.png":
        exif = Image.Exif()
        exif[0x0112] = 6
        image.transpose(Image.Transpose.ROTATE_90).save(kind, exif=exif)
    elif kind.startswith("deep"):
        Image.fromarray(PHOTO.astype(np.uint16) * 13 + 900).save(kind)
    elif kind == "float.tif":
        Image.fromarray(PHOTO / np.float32(255)).save(kind)
    else:
        image.convert(kind.partition(".")[0]).save(kind)
    return kind


@pytest.mark.parametrize(
    "kind",
    [
        "RGB.PNG",
        "RGBA.png",
        "LA.png",
        "P.png",
        "P.gif",
        "CMYK.tif",
        "RGB.bmp",
        "I.tiff",
        "deep.png",
        "deep.tif",
        "deep.pgm",
        "float.tif",
        "turned.png",
    ],
)
def test_a_photograph_gives_the_same_patches_however_it_was_saved(kind):
    plain, other = (opened(Scenes(saved_as(name))).draw("train", 0, 50) for name in ("L.png", kind))
    assert plain["stimulus"].std() > 0.2
    np.testing.assert_allclose(other["stimulus"], plain["stimulus"], atol=1e-3)


def test_photographs_of_any_size_join_and_bad_ones_are_named():
    folder = Path("photos")
    folder.mkdir()
    for name, size in ("dot.png", (1, 1)), ("strip.jpg", (3_000, 5)), ("large.jpg", (2_400, 1_500)):
        Image.fromarray(PHOTO).resize(size).save(folder / name)
    assert read_image(folder / "large.jpg", 32, 1024).shape == (640, 1024)
    stream = opened(Scenes("photos"))
    assert "dot.png is blank." in stream.describe()
    assert stream.read("val", 0, 1_000).stimulus.isfinite().all()
    (folder / "cut.jpg").write_bytes((folder / "large.jpg").read_bytes()[:5_000])
    with pytest.raises(InputError, match=r"cut\.jpg is damaged"):
        Scenes("photos").open()


def test_whitening_follows_olshausen_and_fields_filter():
    x, frequencies = np.arange(200) + 0.5, np.array([0.05, 0.2, 0.45])
    waves = np.cos(2 * np.pi * frequencies[:, None] * x)
    image = whitened(np.tile(waves.sum(0) + 7, (10, 1)))
    gains, expected = waves @ image[0], frequencies * np.exp(-((frequencies / 0.4) ** 4))
    np.testing.assert_allclose(gains / gains[0], expected / expected[0])
    assert image.var() == pytest.approx(0.1)


def test_a_recording_is_whitened_split_and_addressable():
    np.save("a.npy", latent_signal(1_000, 5, 2) * 1e3 + 5e4)
    stream = opened(RecordedSignal(path="a.npy", whiten=True, frame_ms=3))
    positive, negative = np.hsplit(stream.draw("train", 0, 800)["stimulus"], 2)
    assert not (positive * negative).any() and min(positive.min(), negative.min()) == 0
    np.testing.assert_allclose(np.cov((positive - negative).T, ddof=0), np.eye(5), atol=1e-3)
    pieces = [stream.read("val", start, 4).stimulus for start in range(0, 300, 4)]
    assert torch.equal(torch.cat(pieces), next(stream.chunks("val")).stimulus)


@pytest.mark.parametrize("rate", [8_000, 44_100])
def test_speech_has_200_frames_a_second_and_a_tone_lands_in_its_band(rate):
    time = np.arange(rate) / rate
    soundfile.write("tone.flac", 0.5 * time * np.sin(2 * np.pi * 1_000 * time), rate)
    shutil.copy("tone.flac", "again.flac")
    data = opened(SpeechBands(".")).source.data
    assert data.rows_per_file == [201, 201]
    assert (data.values[150] + data.origin).argmax() == 10  # 15 of 35.2 mels, in 26 steps


@given(st.integers(0, 5), st.integers(1, 40), st.integers(1, 40))
def test_mixing_adds_its_terms_in_order(count, inner, width):
    rng = np.random.default_rng(0)
    rows, matrix = rng.normal(size=(inner, count)).T, rng.normal(size=(inner, width))
    terms = (rows[:, k, None] * matrix[k] for k in range(inner))
    np.testing.assert_array_equal(mixed(rows, matrix), sum(terms))
