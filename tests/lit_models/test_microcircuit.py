from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits

from datamodules.associations import Association, RandomPatterns, TeacherNetwork
from datamodules.digits import Digits
from lightning_app.studies.experiments.microcircuit.theory import cosines, settled
from lit_models import Moment
from lit_models.microcircuit import Backpropagation, Continuous, TwoStep
from tests.support import events, refusal, run, write_mnist

BACKENDS = pytest.mark.parametrize("backend", ["torch", "numba"])
LAYERS = [19, 7, 3]
PATTERNS = RandomPatterns(inputs=5, outputs=3, pattern_ms=2, smoothing_ms=0.2)
ALL_PLASTIC = {f"{kind}_rates": 0.05 for kind in ("basal", "to_inter", "from_inter", "top_down")}


def built(form, **options):
    learner = form(**{"layers": LAYERS, "basal_scale": 0.5} | options)
    learner.step_ms = 0.1
    learner.prepare(5)
    return learner


def test_with_weak_feedback_the_circuit_settles_where_the_two_step_form_puts_it():
    generator = torch.Generator().manual_seed(0)
    stimulus, target = (torch.rand(1, n, generator=generator).double() for n in (5, 3))
    taught, untaught = (
        Moment(stimulus, torch.full((1, 1), gate).double(), {}, True, {"target": target})
        for gate in (1.0, 0.0)
    )
    apart = []
    for g in 0.1, 0.01:
        circuit = built(Continuous, apical=g, nudging=g, self_predicting=True)
        circuit.step_ms, mixing = 0.5, g / (1.1 + g)
        circuit.double().make_self_predicting()
        mixings = dict.fromkeys(["output_mixing", "inter_mixing", "apical_mixing"], mixing)
        short = built(TwoStep, **mixings).double()
        for k in 1, 2, 3:
            short.weights[f"basal{k}"].mul_(circuit.attenuation(k))
        short.make_self_predicting()
        nudged, free = (
            short.respond(now, short.engine.resting_state()) for now in (taught, untaught)
        )
        fixed = settled(circuit, stimulus, target)
        # Against the teacher's effect on that layer, which is far smaller than the rates.
        layers = {f"pyramidal{k}": k for k in (1, 2, 3)} | {"inter1": 2, "inter2": 3}
        effects = {k: (free[f"pyramidal{k}"] - nudged[f"pyramidal{k}"]).norm() for k in (1, 2, 3)}
        apart.append(max((fixed[c] - nudged[c]).norm() / effects[k] for c, k in layers.items()))
    assert apart[1] < 0.05 and apart[1] < apart[0] / 5


def test_weak_feedback_gives_backpropagations_updates():
    strong, weak = cosines(0.8), cosines(0.01)
    assert weak.min() >= 0.99 > strong.min()
    assert (weak.mean(0) > strong.mean(0)).all()


@BACKENDS
def test_the_baseline_descends_autograds_gradient(backend):
    learner = built(Backpropagation, backend=backend, basal_rates=0.5, batch=7)
    chunk = PATTERNS.read("train", 14, 7)
    weights = {name: w[0].clone().requires_grad_() for name, w in learner.weights.items()}
    rates = chunk.stimulus
    for k in 1, 2, 3:
        potential = rates @ weights[f"basal{k}"].T + weights[f"basal{k}_bias"]
        rates = potential.sigmoid()
    target = chunk.targets["target"].sigmoid()
    binary_cross_entropy_with_logits(potential, target, reduction="sum").div(7).backward()
    learner.engine.learn(chunk)
    for name, weight in weights.items():
        torch.testing.assert_close(learner.weights[name][0], weight - 0.5 * weight.grad)


@pytest.mark.parametrize(
    ("form", "options"),
    [
        (Continuous, {"filter_ms": 2.0, "gain": 0.5, "threshold": 0.3}),
        (
            Continuous,
            {
                "filter_ms": 2.0,
                "gain": 3.0,
                "threshold": 1.0,
                "rate": 0.1,
                "basal_scale": 0.1,
                "top_down_scale": 0.1,
            },
        ),
        (
            TwoStep,
            {
                "batch": 7,
                "gain": 3.0,
                "threshold": 1.0,
                "rate": 0.1,
                "basal_scale": 0.1,
                "top_down_scale": 0.1,
            },
        ),
        (TwoStep, {"batch": 7, "half_life": 50, "transfer": "logistic"}),
    ],
)
def test_backends_agree_with_every_synapse_plastic(form, options):
    chunk = PATTERNS.read("train", 0, 150)
    chunk.resets[45] = True
    chunk.gate = (torch.arange(150) % 30 < 20).float()[None, :, None]
    results = []
    for backend in "torch", "numba":
        learner = built(form, backend=backend, **ALL_PLASTIC, **options)
        start = {name: learner.weights[name].clone() for name in learner.relative_rates}
        measures = learner.engine.learn(chunk)
        assert all((learner.weights[k] - start[k]).abs().max() > 1e-4 * learner.rate for k in start)
        results.append(learner.state_dict() | measures)
    torch.testing.assert_close(*results, rtol=1e-3, atol=1e-5)


@BACKENDS
@pytest.mark.parametrize("form", [Continuous, TwoStep])
def test_held_out_data_is_never_taught(backend, form):
    learner, chunk = built(form, backend=backend), PATTERNS.read("val", 0, 20)
    other = replace(chunk, targets={"target": chunk.targets["target"] + 5})
    one, two = (
        learner.engine.run(c, learner.engine.resting_state(), record=["pyramidal3"])
        for c in (chunk, other)
    )
    assert torch.equal(one["pyramidal3"], two["pyramidal3"])


def test_silencing_interneurons_unmasks_the_feedback_and_tensorboard_shows_it():
    silence = "--inactivation.events=[{population: inter1, start: 3000, plasticity: false}]"
    short = ["--data.patterns=4", "--trainer.val_check_interval=0.5", "--run_dir=run"]
    run("fit", "--config=microcircuit/association", silence, *short, "--model.rate=0")
    log = events("run")
    *_, intact, silenced = (point.value for point in log.Scalars("val/apical"))
    assert intact < 0.05 < 1 < silenced
    assert {"val/loss", "val/mismatch", "val/angle1"} <= set(log.Tags()["scalars"])


def test_patterns_relax_exponentially_to_the_teachers_answers():
    stream = TeacherNetwork(inputs=4, outputs=2)
    stream.open()
    chunk, rows = stream.read("train", 3_000, 1_000), stream.draw("train", 3, 2)
    for name, series in ("stimulus", chunk.stimulus), ("target", chunk.targets["target"]):
        old, new = rows[name]
        np.testing.assert_allclose(series[30], new + (old - new) / np.e, atol=1e-6)
    assert len(Association().read("val", 0, 2_500).stimulus.unique(dim=0)) == 1


def test_a_pass_shows_each_digit_once_with_its_label():
    stream = Digits(path=str(write_mnist(".")))
    stream.open()
    chunk = stream.read("train", 0, 220)
    images = stream.data.images["train"].reshape(110, -1) / 255
    shown = np.abs(chunk.stimulus.numpy()[:, None] - images).sum(2).argmin(1)
    assert sorted(shown[:110]) == sorted(shown[110:]) == list(range(110))
    assert shown[:110].tolist() != shown[110:].tolist()
    expected = np.where(np.eye(10)[shown % 10], 0.8, 0.1)
    np.testing.assert_allclose(chunk.targets["target"].sigmoid(), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("option", "named"),
    [
        ("--model.layers=[5,5,10]", "--model.basal_rates has 2 values"),
        ("--model.layers=[5,3]", "of size 3"),
        ("--data.step_ms=2", "--data.step_ms"),
    ],
)
def test_mistakes_are_named(capsys, option, named):
    assert named in refusal(capsys, "fit", "--config=microcircuit/regression", option)
