"""Wherever a new run fails, its folder can be resumed or used again."""

import errno
import os
import shutil
from pathlib import Path

import pytest

from tests.support import SMALL, assert_same_weights, fit, refusal, saved

TWICE = "--trainer.val_check_interval=0.5"


@pytest.mark.parametrize("untrained_validation", [2, 0])
def test_the_job_script_recovers_from_a_disk_that_fills_at_any_write(
    untrained_validation, monkeypatch
):
    """Each folder is copied as it stands before a write, which is also what a kill leaves."""
    options = TWICE, f"--trainer.num_sanity_val_steps={untrained_validation}"
    folders = []

    def copy(descriptor):
        if Path("whole").exists() and not Path("whole/best.ckpt").exists():
            folders.append(shutil.copytree("whole", Path(f"run{len(folders)}")))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", copy)
        fit("whole", *options)
    assert len(folders) >= 5
    for folder in folders:
        fit(folder, *options, *["--ckpt_path=last"] * (folder / "last.ckpt").exists())
        assert_same_weights(folder, "whole")
        assert saved(folder, "best")["clock"] == saved("whole", "best")["clock"]
        assert (folder / "validation.csv").read_text() == Path("whole/validation.csv").read_text()


def test_after_a_full_disk_or_a_mistake_the_same_folder_serves(monkeypatch, capsys):
    def full(descriptor):
        if list(Path("run").glob(".*.ckpt.partial")):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    command = "fit", *SMALL, TWICE, "--run_dir=run"
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert "No space left" in refusal(capsys, *command)
    assert "is no metric" in refusal(capsys, *command, "--checkpoint.best_by=nothing")
    assert saved(fit("run", TWICE))["clock"] == 2000


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("metrics.json", '{"timesteps": 100}', "another --run_dir."),
        ("metrics.json", "[]", "another --run_dir."),
        ("best.ckpt", "", "--ckpt_path run/best.ckpt"),
    ],
)
def test_what_may_be_work_is_not_overwritten(name, content, advice, capsys):
    Path("run").mkdir()
    Path("run", name).write_text(content)
    assert advice in refusal(capsys, "fit", *SMALL, "--run_dir=run")
    assert Path("run", name).read_text() == content
