import json
import shutil
import sys
from contextlib import suppress
from copy import deepcopy
from functools import reduce
from operator import getitem
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from impression import InputError, load
from tests.support import ROOT, fit, refusal, resume, run, saved

STORED = sorted((ROOT / "tests" / "stored").glob("*/*/last.ckpt"))


@pytest.mark.parametrize("checkpoint", STORED, ids=lambda path: "/".join(path.parts[-3:-1]))
def test_what_was_stored_still_scores_and_resumes_the_same(checkpoint):
    """These files are never regenerated: they stand for users' own."""
    shutil.copytree(checkpoint.parent, "run")
    expected = json.loads(Path("run/expected.json").read_text())
    run("validate", "--ckpt_path=run/last.ckpt", "--out=now.json")
    resume("run", "--trainer.max_epochs=2")
    for stage, file in ("stored", "now.json"), ("after_two_passes", "run/metrics.json"):
        for name, values in expected[stage].items():
            assert json.loads(Path(file).read_text())[name] == pytest.approx(values, rel=1e-3)


def test_there_are_stored_checkpoints():
    assert STORED


@pytest.fixture(scope="module")
def small_run(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("small"), "--trainer.val_check_interval=1.0")


@pytest.fixture
def finished(small_run):
    """A finished run, in the folder `run`."""
    return shutil.copytree(small_run, Path("run"))


class Payload:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def flipped(content):
    at = content.index(saved("run")["state_dict"]["basal_weight1"].numpy().tobytes())
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda raw: raw[: len(raw) // 2], "truncated"),
        (lambda raw: b"", "truncated"),
        (flipped, "damaged"),
        (lambda raw: b"model: {}", "not a checkpoint"),
        (lambda raw: {"state_dict": {}}, "not a checkpoint"),
        (lambda raw: saved("run") | {"extra": Payload()}, "not a checkpoint"),
        (lambda raw: saved("run") | {"format_version": 2}, "Upgrade"),
        (lambda raw: saved("run") | {"config": {}}, "damaged"),
    ],
)
def test_a_bad_file_is_named(spoil, cause, finished, capsys):
    content = spoil((finished / "last.ckpt").read_bytes())
    if isinstance(content, bytes):
        Path("bad.ckpt").write_bytes(content)
    else:
        torch.save(content, "bad.ckpt")
    error = refusal(capsys, "validate", "--ckpt_path=bad.ckpt")
    assert "bad.ckpt" in error and cause in error
    assert not Path("ran").exists()


@pytest.fixture
def own_module(monkeypatch, tmp_path):
    source = "from lit_models.impression import Impression\nclass Mine(Impression): pass\n"
    Path("my_own_rule.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("my_own_rule", None)


@pytest.mark.parametrize("section", ["model", "data", "trainer", "gate", "nested"])
def test_a_checkpoint_cannot_import_what_it_names(section, own_module, finished, capsys):
    content = saved(finished)
    config, named = content["config"], {"class_path": "my_own_rule.Mine", "init_args": {}}
    if section == "trainer":
        config["trainer"] |= {"callbacks": [named], "logger": "my_own_rule.Mine"}
    elif section == "nested":
        config["model"]["init_args"]["rate"] = named
    else:
        config[section] = named
    torch.save(content, "other.ckpt")
    if section == "trainer":
        run("validate", "--ckpt_path=other.ckpt")
    else:
        refusal(capsys, "validate", "--ckpt_path=other.ckpt")
    assert "my_own_rule" not in sys.modules


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_users_own_config_may_ask_for_their_class(own_module, capsys):
    fit(
        "run",
        "--model=my_own_rule.Mine",
        "--data.timesteps=20",
        "--trainer.check_val_every_n_epoch=2",
    )
    assert "--config" in refusal(capsys, "test", "--ckpt_path=run/last.ckpt")
    run("test", "--ckpt_path=last", "--config=run/config.yaml")
    assert "test/r2" in capsys.readouterr().out


def places(value, path=()):
    yield path
    items = (
        value.items()
        if isinstance(value, dict)
        else enumerate(value)
        if isinstance(value, list)
        else ()
    )
    for key, item in items:
        yield from places(item, (*path, key))


@pytest.fixture(scope="module")
def lesioned(tmp_path_factory):
    events = '--inactivation.events=[{"population": "layer1", "neurons": [0]}]'
    return saved(fit(tmp_path_factory.mktemp("run"), events, "--trainer.max_time=00:01:00:00"))


EVIL = {"class_path": "evil.X"}
DISGUISES = [EVIL, [EVIL], "evil.X", ["evil.X"], json.dumps(EVIL), json.dumps([EVIL]), "evil.yaml"]
KEYS = [None, "class_path", "dict_kwargs", "events+", "events.class_path", "config", "callbacks"]


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(data=st.data())
def test_a_foreign_class_at_any_place_is_never_imported(lesioned, monkeypatch, data):
    Path("evil.py").write_text("open('ran', 'w').close()\nclass X: pass\n")
    Path("evil.yaml").write_text(json.dumps({"events": [EVIL], **EVIL}))
    monkeypatch.syspath_prepend(Path.cwd())
    content = deepcopy(lesioned)
    every = list(places(content["config"], ("config",)))
    containers = [path for path in every if len(path) < 3 or "events" in path]
    *route, last = data.draw(st.sampled_from(every) | st.sampled_from(containers))
    holder, evil = reduce(getitem, route, content), data.draw(st.sampled_from(DISGUISES))
    if (key := data.draw(st.sampled_from(KEYS))) and isinstance(holder[last], dict):
        holder, last = holder[last], key
    holder[last] = evil
    torch.save(content, "evil.ckpt")
    with suppress(InputError):
        load("evil.ckpt")
    assert not Path("ran").exists() and "evil" not in sys.modules
