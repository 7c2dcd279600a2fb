"""Trials, clocks and channels that hardly vary."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from datamodules.errors import InputError
from datamodules.readers.memory import InMemory
from datamodules.recording import Recording
from tests.support import latent_signal, metrics, opened, run, saved, values_of, write_table

SIGNAL = latent_signal(600, 4, 2)
BRIEF = "--config=impression/recording", "--data.timesteps=20000", "--run_dir=run"


@given(st.lists(st.integers(7, 40), min_size=3, max_size=14))
def test_splits_never_cut_a_trial_and_each_trial_starts_from_rest(lengths):
    edges = np.cumsum([0, *lengths])
    stream = Recording()
    stream.take(InMemory([SIGNAL[a:b] for a, b in pairwise(edges)]))
    stream.open()
    sizes = [stream.length(split) for split in ("train", "val", "test")]
    assert min(sizes) > 0 and set(np.cumsum(sizes)) <= set(edges) and sum(sizes) == edges[-1]
    for split, first in ("val", sizes[0]), ("test", sizes[0] + sizes[1]):
        resets = stream.read(split, 0, stream.length(split)).resets.numpy()
        assert resets.tolist() == np.isin(first + np.arange(len(resets)), edges).tolist()


def test_three_axes_are_trials_in_any_order_that_is_named():
    trials = SIGNAL.reshape(10, 60, 4)
    np.save("a.npy", trials)
    np.save("b.npy", trials.transpose(0, 2, 1))
    for stream in opened("a.npy"), opened("b.npy", time_axis=2):
        np.testing.assert_allclose(values_of(stream), SIGNAL, atol=1e-6)
        assert stream.data.trial_starts.tolist() == list(range(0, 600, 60))
    with pytest.raises(InputError, match="most smoothly along axis 2"):
        opened("b.npy")


def test_nan_that_pads_a_short_trial_is_no_gap():
    trials = SIGNAL.reshape(10, 60, 4).copy()
    trials[2, 45:] = np.nan
    np.save("a.npy", trials)
    assert np.diff(opened("a.npy").data.trial_starts)[:4].tolist() == [60, 60, 45, 60]


def test_predict_gives_each_rows_trial_and_time_in_seconds():
    trial, ms = 7 + np.arange(600) // 50, 20 * (np.arange(600) % 50) - 200
    write_table("a.csv", np.column_stack([trial, ms, SIGNAL]), ["trial", "time (ms)", *"abcd"])
    run("fit", *BRIEF, "--data.path=a.csv")
    run("predict", "--ckpt_path=run/last.ckpt", "--out=out.csv")
    table = pd.read_csv("out.csv")
    np.testing.assert_array_equal(table["trial"], trial)
    np.testing.assert_allclose(table["time"], ms / 1000)


@pytest.mark.parametrize("beside", [{"fs": 50.0}, {"dt": 0.02}, {"t": np.arange(600) / 50}])
def test_an_array_takes_its_clock_from_beside_it(beside):
    np.savez("a.npz", lfp=SIGNAL, **beside)
    np.testing.assert_allclose(opened("a.npz").data.times, np.arange(600) / 50)


def test_a_jump_in_time_starts_a_segment():
    time = np.arange(600) / 20 + 600 * (np.arange(600) >= 300)
    stream = opened(write_table("a.csv", np.column_stack([time, SIGNAL]), ["time", *"abcd"]))
    assert stream.data.segments.starts.tolist() == [0, 300]
    assert "Time jumps 1 time(s) in a.csv, first from 14.95 to 615 s" in " ".join(stream.describe())


def test_a_flat_validation_part_has_no_score_and_does_not_keep_the_untrained_network(capsys):
    write_table("a.csv", np.where(np.arange(600)[:, None] < 480, SIGNAL, 187.5), "abcd")
    run("fit", *BRIEF, "--data.path=a.csv")
    assert "held-out part is flat" in " ".join(capsys.readouterr().out.split())
    assert metrics("run")["val/r2"] == [None]
    assert saved("run", "best")["clock"] == 20_000


def test_a_nearly_silent_channel_is_named_and_cannot_dominate(capsys):
    signal, rare = latent_signal(6000, 4, 2), np.zeros(6000)
    rare[[10, 5000, 5100]] = 1e-3, 3, 3
    write_table("a.csv", np.column_stack([signal, rare, 0 * rare]), [*"abcd", "rare", "dead"])
    run("fit", *BRIEF, "--data.path=a.csv", "--model.latents=[2]", "--data.timesteps=200000")
    printed = capsys.readouterr().out
    assert 'Nearly silent in the training part, so scaled like the others: "rare"' in printed
    assert 'Constant in the training part, so scaled like the others: "dead"' in printed
    assert metrics("run")["val/r2"][0] > 0.8


def test_a_result_far_below_pca_is_a_warning_with_a_remedy(capsys):
    np.save("a.npy", latent_signal(3000, 4, 2))
    run("fit", *BRIEF, "--data.path=a.npy", "--model.rate=1e-9")
    printed = " ".join(capsys.readouterr().out.split())
    assert "r2 is far below PCA's. Try" in printed and "val/next_r2" in printed
