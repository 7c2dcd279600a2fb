from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from datamodules import corpus
from datamodules.block import Block
from datamodules.cache import convert
from datamodules.corpus import Corpus
from datamodules.errors import InputError
from datamodules.readers.files import list_files

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
file_lengths = st.lists(st.integers(1, 30), min_size=1, max_size=8).filter(lambda n: sum(n) >= 20)
seeds = st.integers(0, 2**32 - 1)


class Arrays(Corpus):
    def load(self, path):
        def read(file):
            values = np.load(file)
            yield Block(values, "xyz"[: values.shape[1]])

        self.files, self.left_out = list_files(path, [".npy"])
        return convert(path, self.files, read, None)


@pytest.fixture
def make(tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.setenv("IMPRESSION_CACHE", str(tmp_path))

    def make(*arrays, seed=0, state=None, **options):
        folder = tmp_path_factory.mktemp("arrays")
        for number, values in enumerate(arrays):
            np.save(folder / f"{number}.npy", values)
        stream = Arrays(str(folder), **options)
        stream.seed = seed
        if state:
            stream.load_state_dict(state)
        stream.open()
        return stream

    return make


@pytest.fixture
def counting(make):
    """Makes a stream whose value is the number of its row."""
    unscaled = {"channels": ["x"], "offset": torch.zeros(1), "scale": torch.ones(1)}

    def counting(lengths, seed=0):
        rows = np.arange(sum(lengths))[:, None]
        return make(*np.split(rows, np.cumsum(lengths)[:-1]), seed=seed, state=unscaled)

    return counting


def rows_of(chunk):
    return chunk.stimulus[:, 0].int().tolist()


def noise(seed=0):
    return np.random.default_rng(seed).normal([5, -2, 40], [1, 3, 9], size=(200, 3))


@seeded
@given(file_lengths, seeds, st.integers(0, 10**15), st.lists(st.integers(0, 300)), st.booleans())
def test_any_cut_gives_the_same_timesteps(counting, lengths, seed, start, cuts, each_segment):
    stream = counting(lengths, seed)
    stream.resets_each_segment = each_segment
    whole = stream.read("train", start, 300)
    for first, last in reversed(list(pairwise(sorted([0, *cuts, 300])))):
        part = stream.read("train", start + first, last - first)
        assert torch.equal(part.stimulus, whole.stimulus[first:last])
        assert torch.equal(part.resets, whole.resets[first:last])


@seeded
@given(file_lengths, seeds, st.integers(0, 10**12))
def test_each_cycle_holds_each_frame_once_and_each_file_whole(counting, lengths, seed, cycle):
    stream = counting(lengths, seed)
    steps = sum(lengths) * 8 // 10
    chunk = stream.read("train", cycle * steps, steps)
    rows = rows_of(chunk)
    assert sorted(rows) == list(range(steps))
    assert chunk.resets.tolist() == [True] + [False] * (steps - 1)

    firsts = {0, *np.cumsum(lengths)}
    assert all(row in firsts or row == before + 1 for before, row in pairwise(rows))
    stream.resets_each_segment = True
    assert stream.read("train", cycle * steps, steps).resets.tolist() == [r in firsts for r in rows]


def test_the_order_follows_the_seed_and_the_cycle(counting):
    stream = counting([2] * 25, seed=7)
    for seed, cycle in [(7, 0), (7, 1), (8, 1)]:
        stream.seed = seed
        order = np.random.RandomState([0, seed, 0, cycle]).permutation(20)
        assert rows_of(stream.read("train", 40 * cycle, 40))[::2] == (2 * order).tolist()


def test_held_out_splits_follow_in_order_and_end(counting):
    stream = counting([50, 35, 15])
    for split, first in [("val", 80), ("test", 90)]:
        [chunk] = stream.chunks(split)
        assert rows_of(chunk) == list(range(first, first + 10))
        assert chunk.resets.tolist() == [True] + [False] * 9
        with pytest.raises(IndexError):
            stream.read(split, 5, 6)


def test_a_chunk_is_its_readers_own(counting):
    stream = counting([30])
    stimulus = stream.read("train", 0, 5).stimulus
    assert stimulus.dtype == torch.float32 and stimulus.is_contiguous()
    stimulus.zero_()
    assert rows_of(stream.read("train", 0, 5)) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("scaling", ["channel", "overall"])
def test_scaling_is_fitted_in_blocks_to_the_training_part(make, monkeypatch, scaling):
    monkeypatch.setattr(corpus, "MOST_CHUNK_VALUES", 1000)
    values = noise()
    values[160:] *= 100
    train = values[:160]
    offset, scale = (train.mean(0), train.std(0)) if scaling == "channel" else (0, train.std())
    stream = make(values[:70], values[70:], scaling=scaling)
    np.testing.assert_allclose(stream.offset, offset, rtol=1e-6)
    np.testing.assert_allclose(stream.scale, scale, rtol=1e-6)
    expected = (values[180:] - offset) / scale
    np.testing.assert_allclose(stream.read("test", 0, 20).stimulus, expected, rtol=1e-5, atol=1e-5)


def test_a_tiny_signal_on_a_large_offset_and_a_constant_channel(make):
    signal = noise()[:, 0]
    stream = make(np.stack([1e6 + 1e-4 * signal, np.full(200, 0.1)], axis=1))
    stimulus = stream.read("train", 0, 160).stimulus
    expected = (signal[:160] - signal[:160].mean()) / signal[:160].std()
    np.testing.assert_allclose(stimulus[:, 0], expected, atol=1e-4)
    assert stream.scale[1] == stream.scale[0] and not stimulus[:, 1].any()
    with pytest.raises(InputError, match=r"no channel .* varies"):
        make(np.full((30, 3), 0.1), scaling="overall")


def test_restored_scaling_is_kept_on_other_data(make, tmp_path):
    first = make(noise())
    torch.save(first.state_dict(), tmp_path / "state.pt")
    state = torch.load(tmp_path / "state.pt", weights_only=True)
    values = 3 * noise(1)
    before_open, after_open = make(values, state=state), make(values)
    after_open.load_state_dict(state)
    expected = (values[:160] - first.offset) / first.scale
    for stream in (before_open, after_open):
        np.testing.assert_allclose(stream.read("train", 0, 160).stimulus, expected, atol=1e-5)
    with pytest.raises(InputError, match="other channels"):
        make(values[:, :2], state=state)
    with pytest.raises(InputError, match="other channels"):
        make(values[:, :2]).load_state_dict(state)


def test_the_fingerprint_follows_content_and_split_but_not_the_path(make):
    stream = make(noise())
    fingerprint = stream.fingerprint()
    assert "path" in stream.free_on_resume
    assert make(noise(), seed=1).fingerprint() == fingerprint
    assert make(noise(1)).fingerprint() != fingerprint
    stream.segments["val"] = stream.segments["test"]
    assert stream.fingerprint() != fingerprint


def test_mistakes_are_named(make):
    with pytest.raises(InputError, match="19 timesteps, too few"):
        make(noise()[:19])
    with pytest.raises(InputError, match=r"--data\.scaling"):
        Arrays(scaling="robust")
    for path in (None, ""):
        with pytest.raises(InputError, match=r"--data\.path"):
            Arrays(path).open()
