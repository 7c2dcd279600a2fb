import json
import signal
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import soundfile

from lightning_app.analysis.statistics import interval
from lightning_app.commands.reproduction import check
from lightning_app.studies.claims import Claim, Control, Experiment, Findings, Paper, Verdict
from lightning_app.studies.experiments.impression import PAPER
from lightning_app.studies.experiments.impression.common import sized
from lightning_app.studies.lab import Lab
from lightning_app.system.signals import Stopped
from lit_models.engine.runner import Engine
from lit_models.impression import Impression
from tests.support import assert_same_weights, refusal, reproduced, run
from tools.claim_tables import pages

TINY = sized(6, 2, 40_000) | {"data.held_out_steps": 500}


class Flipped(Impression):
    def prepare(self, channels):
        super().prepare(channels)
        self.rate.neg_()


def claims(folder="out"):
    return {claim["id"]: claim for claim in json.loads(Path(folder, "claims.json").read_text())}


@pytest.mark.parametrize(
    ("options", "outcome"),
    [
        ({"model.rate": 1e-3}, "run failed"),
        ({"model.rate": 1e-6, "data.timesteps": 200_000}, "not reproduced"),
    ],
    ids=["diverges", "stays finite"],
)
def test_a_learner_with_its_sign_flipped_fails_the_claims(options, outcome, monkeypatch):
    fit = Lab.fit
    flipped = {"model": f"{__name__}.Flipped", "model.replicas": 2} | options
    monkeypatch.setattr(
        Lab, "fit", lambda self, name, config, options: fit(self, name, config, options | flipped)
    )
    with pytest.raises(SystemExit) as stop:
        run("reproduce", "impression", "--only", "1b", "--out=out")
    assert stop.value.code == 1
    assert [claims()[name]["passed"] for name in ("1b", "1c", "1d")] == [False] * 3
    assert claims()["1b"]["outcome"] == outcome


def test_the_true_rule_passes_them_and_what_lacks_data_is_not_testable(monkeypatch):
    monkeypatch.delenv("IMPRESSION_DATA", raising=False)
    fit, few = Lab.fit, {"model.replicas": 2}
    monkeypatch.setattr(Lab, "fit", lambda lab, *names: fit(lab, *names[:2], names[2] | few))
    run("reproduce", "impression", "--only", "1b", "4a", "S2", "--out=out", "--seed_everything=3")
    found = claims()
    assert {name for name, claim in found.items() if claim["passed"]} == {"1b", "1c", "1d", "S2"}
    controls = {name: c["control"]["passed"] for name, c in found.items() if c["control"]}
    assert controls == dict.fromkeys(["1b", "1c", "1d", "S2"], False)
    assert list(found) == [c.id for experiment in PAPER.experiments for c in experiment.claims]
    assert [found[name]["outcome"] for name in ("1b", "S2", "4a", "2a")] == [
        "reproduced",
        "corrected",
        "not testable",
        None,
    ]
    assert [found[name]["verdict"] for name in ("S2", "4a")] == ["passed", "not run"]
    assert "fsdd" in found["4a"]["finding"] and len(found["1c"]["measured"]["R²"]) == 2
    page = Path("out/index.html").read_text(encoding="utf-8")
    assert page.count("data:image/png") == 2 == page.count("src=")
    assert Path("out/figure1.png").exists()


def test_every_experiment_runs_and_too_short_a_run_reproduces_little():
    (folder := Path("data/fsdd/recordings")).mkdir(parents=True)
    for number, samples in enumerate(np.random.default_rng(0).uniform(-0.5, 0.5, (8, 30_000))):
        soundfile.write(folder / f"{number}.wav", samples, 8000)
    found = reproduced("impression", Path("data"))
    assert not any(found[name]["passed"] for name in ("1b", "1c", "4a", "4b", "X1", "X4"))


def test_a_criterion_that_its_control_meets_is_only_partly_reproduced():
    outcomes = [Verdict(True, {}, control=Control("", met, "")).outcome for met in (False, True)]
    assert outcomes == ["reproduced", "partly"]


def test_an_interval_is_scipys():
    values = np.random.default_rng(0).normal(size=7)
    expected = scipy.stats.ttest_1samp(values, 0).confidence_interval()
    assert interval([*values, np.nan])[1:] == pytest.approx(expected)


def test_the_manuals_tables_are_those_of_the_claims():
    assert [path.name for path, text in pages().items() if text != path.read_text("utf-8")] == []


def test_an_interrupted_run_is_resumed_and_a_finished_one_reused(monkeypatch):
    whole, learn = Lab(Path("a")).fit("tiny", "impression/synthetic", TINY), Engine.learn
    starts = []

    def interrupted_once(self, chunk, probes):
        starts.append(chunk.start)
        if len(starts) == 5:
            signal.raise_signal(signal.SIGINT)
        return learn(self, chunk, probes)

    monkeypatch.setattr(Engine, "learn", interrupted_once)
    with pytest.raises(Stopped):
        Lab(Path("b")).fit("tiny", "impression/synthetic", TINY)
    for _ in range(2):
        again = Lab(Path("b")).fit("tiny", "impression/synthetic", TINY)
    assert_same_weights(again.folder, whole.folder)
    assert starts == list(range(0, 40_000, 2_000))


def test_a_search_takes_the_lowest_validation_loss():
    grid = {"model.rate": [1e-6, 0.03, 1000]}
    assert Lab(Path("a")).search("tiny", "impression/synthetic", TINY, grid) == {"model.rate": 0.03}


def test_text_in_the_report_stays_text():
    findings = Findings({"a": Verdict(np.True_, {"<b>": np.array([1.0, 3.0])})}, "small")
    experiment = Experiment("<script>", [Claim("a", "x < y", "", "")], lambda lab: findings, 1)
    assert check(Paper("", "", [experiment]), Lab(Path("runs")), Path("out")) == {"a": True}
    page = Path("out/index.html").read_text(encoding="utf-8")
    assert "<script>" not in page and "&lt;b&gt;: <b>2 ± 1.4 (n = 2)</b>" in page


def test_mistakes_are_named(capsys):
    assert "1b" in refusal(capsys, "reproduce", "impression", "--only", "9z", "--out=out")
    assert "nowhere" in refusal(capsys, "reproduce", "impression", "--data=nowhere", "--out=out")
