"""Each classic rule shows its textbook result, beside a control that does not."""

import ast
from pathlib import Path

import numpy as np
import pytest

import impression
from lightning_app.commands.scaffolding import classic_rules
from lightning_app.config.files import read_config, shipped_configs
from lightning_app.config.signatures import options_of
from lightning_app.studies.audit.locality import locality
from lightning_app.studies.measuring import scores_of
from tests.support import ROOT, assembled, metrics, refusal, run, saved, write_mnist


def fit(rule, **options):
    given = {name.replace("__", "."): value for name, value in options.items()}
    quiet = {"trainer.enable_progress_bar": False, "trainer.limit_val_batches": 0}
    return impression.fit(f"classic/{rule}", None, quiet | given)


@pytest.mark.parametrize("rule", ["oja", "sanger"])
def test_the_weights_are_the_principal_components_in_order(rule):
    model = fit(rule)
    weight, axes = model.weights()["weight"], np.linalg.svd(model.stream.mixing)[0]
    np.testing.assert_allclose(np.abs(weight @ axes), np.eye(len(weight), 20), atol=0.08)


def test_bcm_makes_each_neuron_answer_one_of_four_patterns_at_the_predicted_height():
    model = fit("bcm")
    answers = np.sort(model.weights()["weight"] @ model.stream.patterns.T)
    np.testing.assert_allclose(answers, [[0, 0, 0, 4]] * 6, atol=0.25)


def test_predictive_coding_explains_its_input_and_its_two_weights_become_transposes():
    model = fit("predictive_coding")
    assert (
        scores_of(model)["loss"] < 0.02 * scores_of(fit("predictive_coding", model__rate=0))["loss"]
    )
    np.testing.assert_allclose(model.weights()["up"], model.weights()["down"].T, atol=1e-3)


def test_stdp_splits_uniform_weights_into_two_modes():
    before, after = (
        np.histogram(fit("stdp", data__timesteps=steps).weights()["weight"], 5, (0, 0.01))[0]
        for steps in (1, 1_000_000)
    )
    assert min(after[0], after[-1]) > 2 * after[2] and before.max() < 1.3 * before.min()


def test_stdp_equals_a_sum_over_all_pairs_of_spikes():
    model = fit("stdp", model__rate=1e-4, trainer__max_epochs=0)
    seen = model.record(["input", "output", "weight"], learn=True, timesteps=3000)
    lags = 0.1 * (np.flatnonzero(seen["output"][:-1])[:, None] - np.arange(2999))
    window = (np.where(lags >= 0, 1, -1.05) * np.exp(-np.abs(lags) / 20)).sum(0)
    expected, (start, end) = 1e-6 * window @ seen["input"][:-1], seen["weight"][[0, -1], 0]
    free = (start > 1e-4) & (start < 0.0099)
    assert len(lags) > 3 and np.abs(expected).max() > 1e-6
    np.testing.assert_allclose((end - start)[free], expected[free], atol=2e-8)


@pytest.mark.parametrize(("rate", "learns"), [(0.003, True), (0, False)])
def test_a_reward_makes_the_neuron_fire_for_one_pattern(rate, learns):
    model = fit("reward_stdp", model__rate=rate)
    spikes = model.record("output", timesteps=6000)["output"]
    rewarded = model.stream.read("val", 0, 6000).targets["pattern"].numpy() == 0
    assert (spikes[rewarded].mean() > 5 * spikes[~rewarded].mean() + 0.02) == learns


def test_force_draws_the_waveform_after_learning_has_stopped():
    assert np.median(scores_of(fit("force", model__replicas=3))["loss"]) < 0.02 * 0.68
    assert scores_of(fit("force", model__rate=0, data__timesteps=100))["loss"] > 0.6


def test_eprop_draws_the_waveform_better_than_its_readout_alone():
    frozen, learned = scores_of(fit("eprop", model__rate=[0, 0.0005]))["loss"]
    assert learned < 0.02 * 0.68 and learned < frozen / 2


@pytest.mark.parametrize("rule", classic_rules())
def test_a_rule_is_public_and_local_if_its_paper_says_so(rule):
    text = (ROOT / f"impression/classic/{rule}.py").read_text(encoding="utf-8")
    imported = (node for node in ast.parse(text).body if isinstance(node, ast.ImportFrom))
    assert {node.module for node in imported} <= {"typing", "torch", "impression"}
    small = {"model__neurons": 12} if rule in ("force", "eprop") else {}
    small = {"model__neurons": 40, "model__inputs": 10} if rule == "balanced" else small
    if rule == "digits":
        brief = {"data__show_ms": 15, "data__rest_ms": 1, "data__norm_hz": 4000}
        small = {"model__neurons": 12, "data__path": str(write_mnist(".")), **brief}
    model = fit(rule, data__timesteps=600, **small)
    assert locality([model]).passed == (rule not in ("sanger", "force"))
    model.save("a.ckpt")
    np.testing.assert_equal(impression.load("a.ckpt").weights(), model.weights())


@pytest.mark.parametrize(("name", "like"), [("my-rule", "bcm"), ("moment", "classic/stdp")])
def test_new_writes_a_rule_that_runs_as_its_template_does(name, like, capsys):
    stem, brief = name.replace("-", "_"), "--data.timesteps=500"
    run("new", name, "--like", like)
    assert f"fit --config {stem}.yaml" in capsys.readouterr().out
    run("fit", f"--config={stem}.yaml", brief, "--run_dir=ours")
    run("fit", f"--config=classic/{like.rpartition('/')[2]}", brief, "--run_dir=theirs")
    assert saved("ours")["config"]["model"]["class_path"].startswith(f"{stem}.")
    assert saved("ours")["state_dict"]["weight"].equal(saved("theirs")["state_dict"]["weight"])
    assert metrics("ours")["timesteps"] == 500
    Path(f"{stem}.py").write_text("mine")
    assert "exists already" in refusal(capsys, "new", name)
    assert Path(f"{stem}.py").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [("../x", "cannot name"), ("class", "cannot name"), ("json", "hide"), ("x --like y", "oja")],
)
def test_new_refuses_what_would_not_run(arguments, message, capsys):
    assert message in refusal(capsys, "new", *arguments.split())
    assert not list(Path.cwd().iterdir())


def test_the_options_in_the_source_include_all_that_the_parser_takes():
    classes = {read_config(p)["model"]["class_path"]: n for n, p in shipped_configs().items()}
    for class_path, name in classes.items():
        taken = assembled(f"--config={name}").description.as_config()["model"]["init_args"]
        assert set(options_of(*class_path.rsplit(".", 1))) >= set(taken), class_path
