"""`import impression`, as a notebook uses it."""

import logging
import os
import pickle
import random
import re
import signal
import warnings
from copy import deepcopy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning import Callback

import impression
from examples.oja import Oja
from impression import InputError
from tests.support import ROOT, assert_identical, latent_signal, refusal, run, saved

DATA = latent_signal(400, 6, 2)
RECORDING = "impression/recording"
BRIEF = {"data.timesteps": 2e3, "model.latents": [3], "trainer.val_check_interval": 0.5}
FLAGS = "--data.timesteps=2000", "--model.latents=[3]", "--trainer.val_check_interval=0.5"


@pytest.fixture(scope="module")
def trained():
    return impression.fit(RECORDING, DATA, BRIEF)


@pytest.fixture
def model(trained):
    return deepcopy(trained)


def assert_same(one, other):
    assert one.keys() == other.keys()
    for key in one:
        np.testing.assert_array_equal(one[key], other[key], err_msg=key)


def stacked(rows):
    return {key: np.stack([row[key] for row in rows]) for key in rows[0]}


def test_an_array_gives_the_weights_of_the_command_on_its_file(trained):
    np.save("data.npy", DATA)
    run("fit", f"--config={RECORDING}", "--data.path=data.npy", "--run_dir=run", *FLAGS)
    loaded = impression.load("run/last.ckpt")
    assert type(loaded) is type(trained) is impression.Model
    assert_same(loaded.weights(), trained.weights())
    assert_same(loaded.history, trained.history)
    assert loaded.history["val/r2"].shape == (1, 3)
    for data in Path("data.npy"), torch.tensor(DATA), DATA.tolist():
        assert_same(impression.fit(RECORDING, data, BRIEF).weights(), trained.weights())
    assert {path.name for path in Path().iterdir()} == {"data.npy", "run"}  # Python wrote nothing.


def test_a_data_frame_names_its_channels_and_leaves_out_what_is_no_signal(trained):
    frame = pd.DataFrame(DATA, columns=list("abcdef")).assign(rat="R3", time=np.arange(400) / 50)
    model = impression.fit(RECORDING, frame, BRIEF)
    assert model.channels == list("abcdef")
    assert_same(model.weights(), trained.weights())
    assert_same(model.encode(frame[frame.columns[::-1]]), trained.encode(DATA))
    assert_same(model.step(frame.iloc[0]), {k: v[0] for k, v in trained.encode(DATA).items()})


def test_a_list_of_trials_is_a_table_with_a_trial_column_and_each_starts_from_rest():
    trials = np.split(DATA, [90, 200, 310])
    numbers = np.repeat(np.arange(4), [len(trial) for trial in trials])
    np.savez("trials.npz", activity=DATA, trial=numbers)
    model = impression.fit(RECORDING, trials, BRIEF)
    assert_same(model.weights(), impression.fit(RECORDING, "trials.npz", BRIEF).weights())
    together = model.encode(trials)
    second = {key: values[together["trial"] == 1] for key, values in together.items()}
    assert_same({k: v for k, v in second.items() if k != "trial"}, model.encode(trials[1]))


def test_data_replaces_a_generated_stream():
    model = impression.fit("impression/synthetic", DATA, BRIEF)
    assert model.weights()["basal_weight1"].shape == (3, 6)


def test_a_run_folder_is_never_overwritten_and_can_be_resumed(capsys):
    impression.fit(RECORDING, DATA, BRIEF, "run")
    with pytest.raises(InputError, match="already holds a run"):
        impression.fit(RECORDING, DATA, BRIEF, "run")
    longer = BRIEF | {"trainer.max_epochs": 2}
    resumed = impression.fit(RECORDING, DATA, longer | {"ckpt_path": "last"}, "run")
    whole = impression.fit(RECORDING, DATA, longer)
    assert_same(resumed.weights(), whole.weights())
    assert_same(resumed.history, whole.history)
    assert "--data.path" in refusal(capsys, "validate", "--ckpt_path=run/last.ckpt")


def test_nothing_global_changes():
    def everything():
        loggers = [logging.getLogger(name).level for name in ("pytorch_lightning", "")]
        generators = (
            random.getstate(),
            np.random.get_state()[1].tolist(),
            torch.get_rng_state().tolist(),
        )
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        seeds = {name: value for name, value in os.environ.items() if name.startswith("PL_")}
        return loggers, generators, handlers, seeds, torch.get_num_threads(), warnings.filters[:]

    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    before = everything()
    impression.fit(RECORDING, DATA, BRIEF).save("model.ckpt")
    impression.load("model.ckpt")
    assert everything() == before
    torch.set_num_threads(threads)


@pytest.mark.parametrize("how", ["signal", "exception"])
def test_an_interrupt_returns_what_was_learned(how):
    class Interrupt(Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == 3:
                if how == "exception":
                    raise KeyboardInterrupt
                signal.raise_signal(signal.SIGINT)

    options = BRIEF | {"data.chunk_steps": 100}
    stopped = impression.fit(RECORDING, DATA, options | {"trainer.callbacks": [Interrupt()]})
    assert stopped.timesteps == 300
    wanted = impression.fit(RECORDING, DATA, options | {"trainer.max_steps": 3})
    assert_same(stopped.weights(), wanted.weights())


def notebook_rule():
    cell = {}
    exec((ROOT / "examples/oja.py").read_text(encoding="utf-8"), cell)
    return cell["Oja"]


@pytest.mark.parametrize("as_instance", [False, True])
def test_a_rule_of_a_notebook_stands_in_for_the_configs(as_instance):
    rule, options = notebook_rule(), {"data.timesteps": 20_000}
    given = {"model": rule(0.002)} if as_instance else {"model": rule, "model.rate": 0.002}
    model = impression.fit(RECORDING, DATA, options | given)
    assert model.engine.is_compiled and model.learner.rates == {"rate": 0.002}
    weight = model.weights()["weight"][0]
    component = np.linalg.eigh(np.corrcoef(DATA[:320].T)).eigenvectors[:, -1]
    assert abs(weight @ component) > 0.95

    model.save("mine.ckpt")
    with pytest.raises(InputError, match="not part of impression"):
        impression.load("mine.ckpt")
    again = impression.load("mine.ckpt", {"model": notebook_rule()})
    assert again.learner.rates == {"rate": 0.002}
    assert_same(again.encode(DATA), model.encode(DATA))


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_stepping_equals_encode_and_learn(model, backend):
    model.save("start.ckpt")
    stepped, whole = (impression.load("start.ckpt", {"model.backend": backend}) for _ in range(2))
    data = latent_signal(2_500 if backend == "auto" else 30, 6, 2, seed=1)
    for _ in range(2):
        assert_same(stacked([stepped.step(row) for row in data]), whole.encode(data))
        stepped.reset()
    for number, row in enumerate(data):
        stepped.step(row, learn=True)
        if number == 20:
            assert stepped.timesteps == 2_021
            stepped.weights()
            stepped.step(row)
    whole.learn(data)
    assert stepped.timesteps == whole.timesteps
    assert_same(stepped.weights(), whole.weights())
    assert not np.array_equal(stepped.weights()["leak"], model.weights()["leak"])


def test_a_step_that_diverges_is_undone(model):
    model.save("start.ckpt")
    reckless = impression.load("start.ckpt", {"model.rate": 1e6, "model.normalise": False})
    with pytest.raises(InputError, match=r"diverged.*timestep 2,000"):
        for row in DATA:
            reckless.step(row, learn=True)
        reckless.weights()
    assert_same(reckless.weights(), model.weights())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda m: m.step(DATA[:2]), "one row"),
        (lambda m: m.step(DATA[0, :5]), "5 channel"),
        (lambda m: m.step(DATA[0] * np.nan), "not a finite number"),
        (lambda m: m.step(DATA[0], True, {"reward": 1}), '"reward" is not one of'),
        (lambda m: m.step(DATA[0], replica=1), "replica"),
        (lambda m: m.record("basal", DATA), "basal_weight1"),
        (lambda m: m.record("leak", DATA, every=2.5), "whole number"),
        (lambda m: m.encode("rat3.csv"), "is a path"),
        (lambda m: m.learn(DATA, targets=DATA), "no names"),
        (lambda m: m.step(DATA[0], True, DATA[0]), "no names"),
        (lambda m: m.learn([DATA, DATA], targets={"goal": 1}), "each trial"),
        (lambda m: impression.fit(DATA, RECORDING), "the config is a ndarray"),
        (lambda m: impression.fit(RECORDING, DATA[:5]), "too few"),
        (lambda m: impression.fit(RECORDING, {"a": 1}), "not an array"),
        (lambda m: impression.fit(RECORDING, [DATA, DATA[:, :3]]), "trial 1"),
        (lambda m: impression.fit(RECORDING, DATA, {"model.rat": 1}), "--model.rate"),
        (lambda m: impression.fit(RECORDING, DATA, {"model": 3}), "no learner"),
    ],
)
def test_a_mistake_is_named(trained, call, words):
    with pytest.raises(InputError, match=words):
        call(trained)


def test_recording_shows_the_rule_at_work(model):
    start, names = model.weights(), ["apical_weight0", "layer0", "layer1", "apical0", "gate"]
    still = model.record(["latents", "leak"], DATA, every=7)
    np.testing.assert_array_equal(still["latents"], model.encode(DATA)["latents"][::7])
    assert (still["leak"] == start["leak"]).all()

    twin, seen = deepcopy(model), model.record(names, DATA, learn=True)
    twin.learn(DATA)
    assert_same(model.weights(), twin.weights())
    error, pre = seen["layer0"] - seen["apical0"], seen["layer1"]
    size = 0.01 * seen["gate"][:, 0] / (1 + (pre**2).sum(1))
    changes = np.einsum("t,ti,tj->tij", size, error, pre)
    np.testing.assert_allclose(np.diff(seen["apical_weight0"], axis=0), changes[:-1], atol=5e-7)


def test_without_data_it_records_on_the_runs_own(trained):
    model = impression.fit(RECORDING, DATA, BRIEF)
    assert model.record("layer1")["layer1"].shape == (40, 3)
    model.record("leak", learn=True, timesteps=2_000)
    longer = impression.fit(RECORDING, DATA, BRIEF | {"trainer.max_epochs": 2})
    assert_same(model.weights(), longer.weights())


def test_a_model_shows_itself_and_survives_pickling(trained):
    page = trained._repr_html_()
    assert "val/r2" in repr(trained) and "receptive fields" in page and page.count("<img") == 4
    again = pickle.loads(pickle.dumps(trained))
    assert_same(again.encode(DATA), trained.encode(DATA))
    assert_same(again.history, trained.history)
    assert "basal weight1" in again._repr_html_()
    again.save("again.ckpt")
    assert_identical(saved(".", "again")["state_dict"], dict(trained.learner.state_dict()))


def test_the_manuals_page_runs():
    page, cells = (ROOT / "docs/python.md").read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", page.partition("## A Trainer")[0], re.DOTALL):
        exec(code, cells)
    assert cells["model"].history["val/r2"][0, -1] > 0.95
    assert cells["search"].best_params_ == {"estimator__latents": 2}


def test_numbers_that_name_a_frames_columns_are_names():
    frame = pd.DataFrame(DATA, columns=[5, 4, 3, 1, 2, 0])
    ordered = frame.sort_index(axis=1)
    model = impression.fit(RECORDING, [frame[:200], ordered[200:]], BRIEF)
    assert_same(model.weights(), impression.fit(RECORDING, np.split(DATA, 2), BRIEF).weights())
    assert_same(model.encode(ordered), model.encode(DATA))
    assert_same(model.encode(pd.DataFrame(DATA)), model.encode(DATA))
    assert_same(model.step(ordered.iloc[0]), {k: v[0] for k, v in model.encode(DATA).items()})


class Masked(Oja):
    def __init__(self, shape=torch.tanh, mask=None, **options):
        super().__init__(**options)
        self.shape, self.mask = shape, mask

    def respond(self, now, before):
        seen = now.stimulus if self.mask is None else now.stimulus * self.mask
        return {"output": self.shape(impression.drive(self.weight, seen))}


@pytest.mark.filterwarnings("ignore:(?s).*Unable to serialize")
@pytest.mark.parametrize("options", [{"shape": torch.relu}, {"mask": torch.arange(6.0) % 2}])
def test_an_argument_that_no_checkpoint_gives_back_is_asked_for(options):
    model = impression.fit(RECORDING, DATA, {"data.timesteps": 500, "model": Masked(**options)})
    model.save("mine.ckpt")
    with pytest.raises(InputError, match="Give it as an override"):
        impression.load("mine.ckpt", {"model": Masked})
    for again in deepcopy(model), impression.load("mine.ckpt", {"model": Masked(**options)}):
        assert_same(again.encode(DATA), model.encode(DATA))
