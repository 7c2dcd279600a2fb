"""A stream may use any undocumented name of ours for something of its own."""

import pytest
import torch

import impression
from impression import Chunk, Noise, Stream
from tests.support import run

DOCUMENTED = {"channels", "seed", "open", "length", "read", "timesteps", "chunk_steps"}
LIGHTNINGS = Stream.__base__()
NAMES = [
    name
    for name in dir(Stream())
    if name not in DOCUMENTED and not name.startswith("_framework") and name not in dir(LIGHTNINGS)
]


class Plain(Stream):
    def open(self):
        self.channels = ["a", "b"]

    def length(self, split):
        return 8

    def read(self, split, start, steps):
        stimulus = torch.as_tensor(Noise(self.seed, split).normal(start, steps, 2)).float()
        return Chunk(split, start, stimulus, torch.zeros(steps, dtype=torch.bool))


class Untouchable:
    def __bool__(self):
        raise AssertionError("the framework has used a member of the stream's own")


def helper(self, one, two, three):
    raise AssertionError("the framework has called a helper of the stream's own")


MINE = Untouchable()
Constants = type("Constants", (Plain,), dict.fromkeys(NAMES, MINE))
Helpers = type("Helpers", (Plain,), dict.fromkeys(NAMES, helper))
Properties = type("Properties", (Plain,), dict.fromkeys(NAMES, property(lambda self: MINE)))


class Attributes(Plain):
    def __init__(self):
        super().__init__()
        for name in NAMES:
            setattr(self, name, MINE)

    def read(self, split, start, steps):
        assert all(getattr(self, name) is MINE for name in NAMES)
        return super().read(split, start, steps)


class OnPurpose(Plain):
    step_ms = 5.0
    free_on_resume = Stream.free_on_resume | {"path"}

    def describe(self):
        return [*super().describe(), "Two channels of noise."]

    @property
    def pass_steps(self):
        return 2 * super().pass_steps

    def fingerprint(self):
        return "mine"


def fitted(kind):
    config = {
        "model": {
            "class_path": "impression.classic.oja.Oja",
            "init_args": {"backend": "torch", "replicas": 2, "own_streams": True},
        },
        "data": {"class_path": f"{__name__}.{kind}"},
        "trainer": {"val_check_interval": 1.0, "max_epochs": 1},
    }
    return impression.fit(config, overrides={"run_dir": kind})


@pytest.mark.parametrize("kind", ["Attributes", "Constants", "Helpers", "Properties"])
def test_a_stream_that_uses_every_name_of_ours_gives_the_same_run(kind):
    assert {"has_gaps", "take", "count_units", "open_for", "own_chunks", "cursor"} <= {*NAMES}
    torch.testing.assert_close(fitted(kind).weights(replica=1), fitted("Plain").weights(replica=1))
    saved = f"--config={kind}/config.yaml", f"--ckpt_path={kind}/last.ckpt"
    run("fit", *saved, "--trainer.max_epochs=2")
    run("test", *saved)
    run("predict", *saved, "--out=a.npz")


def test_a_stream_still_overrides_our_members_on_purpose():
    model = fitted("OnPurpose")
    assert (model.timesteps, model.learner.step_ms) == (16, 5)
    ours = model.stream._framework
    assert (ours.describe(), ours.fingerprint()) == (["Two channels of noise."], "mine")
    assert "path" in ours.free_on_resume
