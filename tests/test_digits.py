"""The network of Diehl and Cook, and its stream, on made-up images in MNIST's format."""

from pathlib import Path

import numpy as np
import pytest

import impression
from datamodules.digits import DigitRates
from lightning_app.studies.measuring import scores_of
from tests.support import refusal, write_mnist

IMAGES, VALIDATING, TRIAL_STEPS = 600, 50, 300
PATTERNS = np.random.default_rng(0).random((10, 784)) < 0.15
CLASSES = np.random.default_rng(1).integers(0, 10, IMAGES)


def write_patterns(folder, labels=CLASSES):
    """Each image has a random four fifths of its class's pixels."""
    raw = Path(write_mnist(folder, IMAGES), "MNIST", "raw")
    images = 255 * PATTERNS[CLASSES] * (np.random.default_rng(2).random((IMAGES, 784)) < 0.8)
    for name, values in ("train-images-idx3-ubyte", images), ("train-labels-idx1-ubyte", labels):
        header = (raw / name).read_bytes()[: -values.size]
        (raw / name).write_bytes(header + values.astype("u1").tobytes())
    return str(folder)


def fit(path, **options):
    small = {
        "model.neurons": 30,
        "model.rate": 0.05,
        "model.theta_rate": 0.2,
        "data.path": path,
        "data.images": 400,
        "data.show_ms": 100,
        "data.rest_ms": 50,
        "trainer.limit_val_batches": 0,
        "trainer.enable_progress_bar": False,
    }
    given = {name.replace("__", "."): value for name, value in options.items()}
    return impression.fit("classic/digits", None, small | given)


def test_stdp_learns_the_patterns_and_fixed_weights_do_not():
    model = fit(write_patterns("data"), model__rate=[0, 0.05])
    fixed, learned = scores_of(model, "val")["accuracy"]
    assert learned > 0.9 and fixed < 0.6
    for replica, learns in enumerate([False, True]):
        likeness = np.corrcoef(PATTERNS, model.weights(replica=replica)["weight"])[:10, 10:]
        assert (likeness.max(1) > 0.8).tolist() == [learns] * 10


def test_labels_reach_only_the_readout():
    right, wrong = (
        fit(write_patterns(name, labels), data__images=40).weights()
        for name, labels in {"right": CLASSES, "wrong": CLASSES[::-1]}.items()
    )
    changed = {name for name in right if not np.array_equal(right[name], wrong[name])}
    assert changed == {"answers"}


def test_the_accuracy_is_the_share_of_images_that_the_neurons_vote_for():
    model = fit(write_patterns("data"), data__images=60)
    spikes = model.record("e", timesteps=VALIDATING * TRIAL_STEPS)["e"]
    counts, answers = spikes.reshape(VALIDATING, TRIAL_STEPS, -1).sum(1), model.weights()["answers"]
    labels = np.where(answers.any(0), answers.argmax(0), -1)
    votes = [counts[:, labels == k].sum(1) / max(1, (labels == k).sum()) for k in range(10)]
    expected = np.mean(np.argmax(votes, 0) == CLASSES[-VALIDATING:])
    assert 0.2 < expected < 1
    assert scores_of(model, "val")["accuracy"] == pytest.approx(expected)


def test_a_spike_changes_its_neurons_weights_by_the_traces_of_earlier_inputs():
    model = fit(write_patterns("data"), model__neurons=3, trainer__max_epochs=0)
    seen = model.record(["input", "e", "weight"], learn=True, timesteps=200)
    expected = seen["weight"][1].astype(float)  # The first timestep has scaled them.
    for step, neuron in np.argwhere(seen["e"][:-1]):
        trace = np.exp(-0.5 * np.arange(step, -1, -1) / 20) @ seen["input"][: step + 1]
        change = 0.05 * (trace - 0.4) * (1 - expected[neuron])
        expected[neuron] = (expected[neuron] + change).clip(0, 1)
    assert seen["e"][:-1].any()
    np.testing.assert_allclose(seen["weight"][1].mean(1), 0.1, rtol=1e-5)
    np.testing.assert_allclose(seen["weight"][-1], expected, atol=1e-5)


def test_the_stream_shows_each_image_then_rests_and_then_names_it():
    stream = DigitRates(step_ms=1, show_ms=3, rest_ms=2, norm_hz=50, path=write_patterns("data"))
    stream.open()
    training = IMAGES - VALIDATING
    whole = stream.read("train", 0, 5 * (training + 10))
    rates = whole.stimulus.numpy().reshape(-1, 5, 784)
    labels = whole.targets["label"].numpy().reshape(-1, 5, 10)
    assert (rates[:, :3] == rates[:, :1]).all() and not rates[:, 3:].any()
    np.testing.assert_allclose(np.linalg.norm(rates[:, 0], axis=1), 50, rtol=1e-5)
    assert not labels[:, :4].any()
    np.testing.assert_array_equal(labels[:, 4], np.eye(10)[(rates[:, 0] @ PATTERNS.T).argmax(1)])
    assert len(np.unique(rates[:training, 0], axis=0)) == training

    for start, steps in (7, 1), (9, 1), (5 * training - 8, 21):
        part = stream.read("train", start, steps)
        assert part.stimulus.equal(whole.stimulus[start : start + steps])
        assert part.targets["label"].equal(whole.targets["label"][start : start + steps])
    assert (stream.length("val"), stream.length("test")) == (5 * VALIDATING, 5 * IMAGES)


@pytest.mark.parametrize(
    "option", ["data.step_ms=2", "data.show_ms=0", "data.val_images=0", "model.neurons=0"]
)
def test_a_bad_option_is_named(option, capsys):
    command = "fit", "--config=classic/digits", f"--data.path={write_mnist('.')}"
    assert option.partition("=")[0] in refusal(capsys, *command, f"--{option}")
