from pathlib import Path

import h5py
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from datamodules.block import Block
from datamodules.errors import InputError
from datamodules.readers.channels import match_channels
from datamodules.readers.gaps import interpolate
from lightning_app.analysis.pca import Stretch, linear_scores
from lightning_app.training.scores import baselines
from tests.support import (
    FEW_VALIDATIONS,
    assert_same_weights,
    latent_signal,
    metrics,
    opened,
    run,
    write_table,
)

SIGNAL = latent_signal(300, 4, 2)


def fit(path, *options):
    run(
        "fit",
        "--config=impression/recording",
        f"--data.path={path}",
        f"--run_dir=on-{path}",
        *options,
    )
    return f"on-{path}"


def test_every_lossless_format_trains_the_same_weights():
    np.save("a.npy", SIGNAL)
    np.save("wide.npy", SIGNAL.T)
    np.savez_compressed("a.npz", lfp=SIGNAL, rate=1000.0)
    savemat("a.mat", {"lfp": SIGNAL})
    with h5py.File("a.h5", "w") as file:
        file["session/lfp"] = SIGNAL
    write_table("a.csv", np.column_stack([np.arange(300) / 1000, SIGNAL]), ["time", *"abcd"])
    np.savetxt("a.tsv", SIGNAL, delimiter="\t")
    first, *others = (
        fit(name, "--data.timesteps=2000", FEW_VALIDATIONS)
        for name in ["a.npy", "wide.npy", "a.npz", "a.mat", "a.h5", "a.csv", "a.tsv"]
    )
    for other in others:
        assert_same_weights(other, first)


def test_lossless_audio_formats_give_the_same_frames():
    samples = np.random.default_rng(0).integers(-9000, 9000, 20_000) / 2**15
    files = {"a.wav": "PCM_16", "b.WAV": "PCM_24", "c.wav": "FLOAT", "d.flac": "PCM_16"}
    for name, depth in files.items():
        soundfile.write(name, samples, 16_000, depth)
    assert len({opened(name).fingerprint() for name in files}) == 1


@pytest.mark.parametrize(
    ("channels", "latents", "unit"), [(30, 20, 1e-6), (100, 20, 1e4), (3, 2, 1)]
)
def test_the_default_config_comes_close_to_pca(channels, latents, unit, capsys):
    signal = unit * (latent_signal(30_000, channels, latents) + 50)
    np.save("a.npy", np.column_stack([signal, np.full(30_000, unit)]) if channels > 3 else signal)
    r2 = metrics(fit("a.npy"))["val/r2"][0]
    pca = baselines(opened("a.npy"), "val", latents)["pca"]["r2"]
    assert r2 > pca - 0.03 > 0.8
    assert f"{pca:.5g}  ({latents} components)" in capsys.readouterr().out


@pytest.mark.parametrize("shape", [(60, 8), (8, 60)])
def test_pca_matches_a_singular_value_decomposition(shape):
    training, held_out = np.random.default_rng(0).normal(2, 1, size=(2, *shape))
    centred = held_out - training.mean(0)
    axes = np.linalg.svd(training - training.mean(0))[2][:3]
    expected = 1 - np.mean((centred - centred @ axes.T @ axes) ** 2) / held_out.var(0).mean()
    first, *rest = (
        Stretch(part, np.zeros(len(part), bool))
        for part in [training, *np.array_split(held_out, 3)]
    )
    assert linear_scores([first], rest, 3)["pca"]["r2"] == pytest.approx(expected)


def test_a_folder_is_joined_by_channel_name_and_its_clutter_is_left_out():
    Path("lab/day2").mkdir(parents=True)
    write_table("lab/a.CSV", SIGNAL[:200], "abcd")
    write_table("lab/day2/b.csv", SIGNAL[200:, ::-1], "dcba")
    Path("lab/._a.CSV").write_bytes(b"\0\5\26\7")
    Path("lab/notes.txt").write_text("The rat slept.")
    stream = opened("lab")
    np.testing.assert_allclose(stream.data.values + stream.data.origin, SIGNAL, atol=1e-6)
    assert stream.channels == list("abcd")
    assert "Left out 1 file: notes.txt." in stream.describe()
    write_table("lab/day2/c.csv", SIGNAL, "abcx")
    with pytest.raises(InputError, match=r'c.csv lacks the channel\(s\) "d"'):
        opened("lab")


def test_the_cache_notices_a_changed_option_or_file():
    write_table("a.csv", SIGNAL, "abcd")
    assert opened("a.csv").channels == list("abcd")
    assert opened("a.csv", columns=["c", 0]).channels == ["c", "a"]
    write_table("a.csv", SIGNAL[:100], "abcd")
    assert opened("a.csv").length("train") == 80


def test_missing_values_are_named_or_interpolated():
    gappy = SIGNAL.copy()
    gappy[5, 1] = np.nan
    write_table("a.csv", gappy, "abcd")
    with pytest.raises(InputError, match='line 7, column "b"'):
        opened("a.csv")
    data = opened("a.csv", missing="interpolate").data
    assert data.values[5, 1] + data.origin[1] == pytest.approx(SIGNAL[[4, 6], 1].mean(), abs=1e-6)


@given(st.integers(0, 1000), st.floats(0, 0.9), st.integers(1, 40))
def test_interpolating_in_blocks_is_interpolating_at_once(seed, share, blocks):
    values = SIGNAL[:40].copy()
    values[np.random.default_rng(seed).random(values.shape) < share] = np.nan
    values[seed % 40] = 1
    pieces = [Block(piece, "abcd") for piece in np.array_split(values, blocks)]
    result = np.vstack([block.values for block in interpolate(pieces, Path("a.csv"))])
    for column, filled in zip(values.T, result.T, strict=True):
        known = np.flatnonzero(~np.isnan(column))
        np.testing.assert_allclose(filled, np.interp(range(40), known, column[known]), atol=1e-12)


def test_an_empty_channel_cannot_be_interpolated():
    with pytest.raises(InputError, match='channel "b" has no values'):
        list(interpolate([Block(np.array([[1.0, np.nan]] * 3), "ab")], Path("a.csv")))


def test_channels_match_by_name_or_else_by_position():
    assert match_channels("cxab", "abc", "f").columns == [2, 3, 0]
    assert match_channels("012", "cba", "f").columns == [0, 1, 2]
    assert match_channels("012", "210", "f").columns == [0, 1, 2]
    assert match_channels("210", "012", "f").columns == [2, 1, 0]
    for found, wanted in ("abx", "abc"), ("0123", "012"), ("01", "abc"), ("01234", "123"):
        with pytest.raises(InputError):
            match_channels(found, wanted, "f")


def test_pieces_in_random_order_keep_the_start_of_a_drifting_recording_from_being_forgotten():
    early, late = (latent_signal(100_000, 12, 2, seed) for seed in (0, 1))
    np.save("a.npy", np.vstack([early[:80_000], late[:80_000], early[80_000:], late[80_000:]]))
    Path("b.npy").symlink_to("a.npy")
    shuffled = metrics(fit("a.npy", "--model.latents=[2]"))["val/r2"][0]
    in_order = metrics(fit("b.npy", "--model.latents=[2]", "--data.piece_steps=null"))["val/r2"][0]
    assert shuffled > in_order + 0.1
