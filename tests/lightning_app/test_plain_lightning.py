"""A Trainer that the user builds."""

import csv
import json
import re
from pathlib import Path

import pytest
from pytorch_lightning import Trainer, seed_everything
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger

from datamodules.synthetic import LatentProcess
from impression import Inactivation, InputError, PhaseGating, load
from lightning_app.system.lightning import contained
from lit_models.impression import Impression
from tests.support import ROOT, assert_identical, fit, metrics, saved

LESION = [{"population": "layer1", "share": 0.5, "start": 700, "stop": 2_900}]
STORED = sorted((ROOT / "tests" / "stored").glob("*/*/last.ckpt"))
QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}


@pytest.fixture(autouse=True)
def no_global_seed(monkeypatch):
    monkeypatch.delenv("PL_GLOBAL_SEED", raising=False)
    with contained():
        yield


def parts():
    stream = LatentProcess(6, 2, held_out_steps=100, timesteps=2_000, chunk_steps=700)
    return Impression([3], biases="none"), stream


def test_without_callbacks_it_has_the_papers_gate_and_each_pass_goes_on():
    learner, stream = parts()
    trainer = Trainer(max_epochs=2, **QUIET | {"logger": CSVLogger(".")})
    trainer.fit(learner, stream)
    command = fit(
        "run",
        "--trainer.max_epochs=2",
        "--model.top_noise=0.15811388300841897",
        "--data.innovation=0.15811388300841897",
    )
    assert_identical(dict(learner.state_dict()), saved(command)["state_dict"])
    (scores,) = trainer.validate(learner, stream, verbose=False)
    assert scores["val/r2"] == pytest.approx(metrics(command)["val/r2"][0])
    logs = Path(trainer.logger.log_dir)
    rows = csv.DictReader((logs / "metrics.csv").read_text().splitlines())
    assert [row["step"] for row in rows][:2] == ["2000", "4000"]
    assert "biases: none" in (logs / "hparams.yaml").read_text()


@pytest.mark.parametrize(
    "when", [{}, {"every_n_train_steps": 1}, {"save_on_train_epoch_end": False}]
)
def test_with_our_callbacks_it_is_the_command_also_across_any_resume(when):
    def trained(passes, keep=(), **resume):
        learner, stream = parts()
        callbacks = [PhaseGating(open_steps=[3, 5]), Inactivation(LESION), *keep]
        trainer = Trainer(
            max_epochs=passes, callbacks=callbacks, enable_checkpointing=bool(keep), **QUIET
        )
        trainer.fit(learner, stream, **resume)
        return dict(learner.state_dict())

    options = "--seed_everything=7", "--gate.open_steps=[3,5]", "--trainer.max_epochs=3"
    wanted = saved(fit("run", *options, f"--inactivation.events={json.dumps(LESION)}"))[
        "state_dict"
    ]
    seed_everything(7)
    assert_identical(trained(3, [ModelCheckpoint("kept", save_top_k=-1, **when)]), wanted)
    seed_everything(8)  # The checkpoint's counts.
    checkpoints = sorted(Path("kept").iterdir())
    assert len(checkpoints) == (9 if "every_n_train_steps" in when else 3)
    for checkpoint in checkpoints:
        assert_identical(trained(3, ckpt_path=checkpoint), wanted)
    opened = Impression.load_from_checkpoint(checkpoints[-1])
    assert_identical(dict(opened.state_dict()), wanted)
    assert (opened.engine.clock, opened.biases) == (6_000, "none")
    with pytest.raises(InputError, match="load_from_checkpoint"):
        load(checkpoints[-1])


@pytest.mark.parametrize("checkpoint", STORED, ids=lambda path: path.parent.name)
def test_load_from_checkpoint_opens_a_runs(checkpoint):
    model = load(checkpoint)
    learner = type(model.learner).load_from_checkpoint(checkpoint)
    assert_identical(learner.state_dict(), model.learner.state_dict())
    assert (learner.engine.clock, learner.step_ms) == (model.timesteps, model.learner.step_ms)
    trainer = Trainer(callbacks=[Inactivation(model.parts.inactivation.events)], **QUIET)
    (scores,) = trainer.validate(learner, model.stream, verbose=False)
    for name, values in json.loads(checkpoint.with_name("expected.json").read_text())[
        "stored"
    ].items():
        if name in scores:
            assert scores[name] == pytest.approx(sum(values) / len(values), rel=1e-3)
    assert "val/loss" in scores


def test_the_manuals_example_runs():
    page = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    code = re.search(r"## A Trainer of your own.*?```python\n(.*?)```", page, re.DOTALL)[1]
    exec(code, cells := {})
    assert cells["learner"].engine.clock == 200_000
