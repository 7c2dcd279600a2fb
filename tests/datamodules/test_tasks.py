import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import vonmises

from datamodules.angle import DriftingAngle
from datamodules.errors import InputError
from datamodules.tones import Tones

STREAMS = [
    DriftingAngle(trial_steps=70, held_out_steps=20),
    Tones(development_trials=50, stage_trials=[40, 30, 20]),
]


@given(
    st.sampled_from(STREAMS),
    st.sampled_from(["train", "val"]),
    st.integers(0, 200),
    st.integers(1, 200),
)
def test_any_part_is_the_same_as_in_the_whole(stream, split, start, steps):
    whole, part = (
        stream.read(split, 0, 400).part(start, start + steps),
        stream.read(split, start, steps),
    )
    for name in "stimulus", "targets", "resets":
        torch.testing.assert_close(getattr(part, name), getattr(whole, name), rtol=0, atol=0)


@pytest.mark.parametrize("trial_steps", [1, 400_000])
def test_the_angle_starts_from_its_prior_and_keeps_to_it(trial_steps):
    stream = DriftingAngle(concentration=2.0, centre=2.5, diffusion=0.1, trial_steps=trial_steps)
    angles = stream.read("train", 0, max(trial_steps, 2_000)).targets["angle"][:, 0].numpy()
    concentration, centre, _ = vonmises.fit(angles.astype(float), fscale=1)
    assert concentration == pytest.approx(2.0, rel=0.12)
    assert centre == pytest.approx(2.5, abs=0.1)


def test_the_grid_weighs_angles_by_the_prior():
    stream = DriftingAngle(held_out_steps=8)
    targets = stream.read("val", 0, stream.length("val")).targets
    weighted = (targets["importance"] * targets["angle"].cos()).mean()
    assert float(weighted) == pytest.approx(vonmises(0.75).expect(np.cos), rel=1e-4)


def test_the_curriculum():
    stream = Tones(development_trials=2_000, stage_trials=[1_000, 1_000, 1_000])
    tones = stream.read("train", 0, 6_000).targets["frequency"][:, 0].numpy()
    development, *stages = np.split(tones, [2_000, 3_000, 4_000])
    assert set(development) == set(range(8, 25))
    assert [set(s) - {16} for s in stages] == [{24}, {8, 24}, {8, 12, 14, 15, 17, 18, 20, 24}]
    assert [(stage == 16).mean() for stage in stages] == pytest.approx([0.5] * 3, abs=0.05)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"stage_trials": [5]}, "stage_foils"),
        ({"stage_trials": [5], "stage_foils": [[16]]}, "the target"),
        ({"stage_trials": [5], "stage_foils": [[]]}, "stage_foils"),
        ({"development_tones": (9, 3)}, "development_tones"),
    ],
)
def test_a_wrong_curriculum_is_named(options, named):
    with pytest.raises(InputError, match=named):
        Tones(**options)
