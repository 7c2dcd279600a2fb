import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from datamodules import cache
from datamodules.block import Block
from datamodules.cache import convert
from datamodules.errors import InputError
from datamodules.readers.files import list_files
from impression_native.folders import cache_folder

ROWS = np.arange(40.0).reshape(20, 2) ** 2 + 3


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("IMPRESSION_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def file(tmp_path):
    np.save(tmp_path / "a.npy", ROWS)
    return tmp_path / "a.npy"


class Reader:
    def __init__(self, size=7, delay=0.0):
        self.size, self.delay, self.calls = size, delay, 0

    def __call__(self, path):
        self.calls += 1
        time.sleep(self.delay)
        values = np.load(path)
        for start in range(0, len(values), self.size):
            yield Block(values[start : start + self.size], "xyz"[: values.shape[1]], ["a note"])


def converted(*files, read=None, options=None):
    return convert(files[0].parent, files, read or Reader(), options)


def kept(folder):
    return [path for path in folder.iterdir() if path.suffix != ".lock"]


def test_files_are_joined_and_converted_once(file, tmp_path, capfd):
    np.save(tmp_path / "b.npy", -ROWS[:5])
    read = Reader()
    for _ in range(2):
        data = converted(file, tmp_path / "b.npy", read=read)
        assert np.array_equal(data.values + data.origin, np.concatenate([ROWS, -ROWS[:5]]))
        assert (data.rows_per_file, data.channels, data.notes) == ([20, 5], ["x", "y"], ["a note"])
        assert not data.values.flags.writeable
    assert read.calls == 2
    assert capfd.readouterr() == ("", "")


def test_digest_follows_the_content_alone(file, tmp_path):
    other = tmp_path / "b.npy"
    digest = converted(file).digest
    np.save(other, np.asfortranarray(ROWS))
    assert converted(other, read=Reader(size=3)).digest == digest
    for changed in (ROWS + 1, np.concatenate([ROWS[:-1], ROWS[:1]])):
        np.save(other, changed)
        assert converted(other, options=changed.sum()).digest != digest


def test_an_outdated_entry_is_replaced_under_its_readers(file, folder, tmp_path):
    old = converted(file)
    np.save(file, 2 * ROWS)
    os.utime(file, ns=(1, 1))
    new = converted(file)
    assert np.array_equal(new.values + new.origin, 2 * ROWS)
    assert np.array_equal(old.values + old.origin, ROWS)
    np.save(tmp_path / "b.npy", ROWS)
    assert converted(file, tmp_path / "b.npy").rows_per_file == [20, 20]
    assert len(kept(folder)) == 1


def test_options_and_version_are_in_the_key(file, monkeypatch):
    read = Reader()
    for options in (1, 2, 1):
        converted(file, read=read, options=options)
    assert read.calls == 2
    monkeypatch.setattr(cache, "VERSION", cache.VERSION + 1)
    converted(file, read=read, options=1)
    assert read.calls == 3


def test_a_truncated_entry_is_converted_again(file, folder):
    converted(file)
    [entry] = kept(folder)
    whole = entry.read_bytes()
    for damaged in [whole[:size] for size in (0, 5, 8, 160, 200, -8, -1)] + [whole[8:]]:
        entry.write_bytes(damaged)
        converted(file)
        assert entry.read_bytes() == whole


def test_a_killed_conversion_leaves_nothing_in_the_way(file, folder):
    script = """
import os, pathlib, signal, sys, numpy
from datamodules.block import Block
from datamodules.cache import convert
def read(path):
    yield Block(numpy.ones((100_000, 2)), "xy")
    os.kill(os.getpid(), signal.SIGKILL)
file = pathlib.Path(sys.argv[1])
convert(file.parent, [file], read, None)
"""
    child = subprocess.run([sys.executable, "-c", script, file], cwd=Path(__file__).parents[2])
    assert child.returncode == -signal.SIGKILL
    assert converted(file).rows_per_file == [20]
    assert len(kept(folder)) == 1


def test_two_at_once_convert_once(file):
    read = Reader(delay=0.1)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: converted(file, read=read), range(2))
    assert read.calls == 1
    assert np.array_equal(first.values, second.values)


def test_a_full_disk_names_the_folder_and_the_fix(file, folder, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match=r"No space.*\n.*IMPRESSION_CACHE") as error:
        converted(file)
    assert str(folder) in str(error.value)
    assert not kept(folder)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (np.ones((3, 3)), "other channels"),
        (np.ones((0, 2)), "no data"),
        (np.full((3, 2), np.nan), "NaN"),
        (np.full((3, 2), 1e300), "too large"),
    ],
)
def test_a_bad_file_is_named(file, folder, tmp_path, values, cause):
    np.save(tmp_path / "bad.npy", values)
    with pytest.raises(InputError, match=rf"bad\.npy.*{cause}"):
        converted(file, tmp_path / "bad.npy")
    assert not kept(folder)


def test_an_unreadable_file_is_not_blamed_on_the_cache(tmp_path):
    (tmp_path / "folder.npy").mkdir()
    for name in ("folder.npy", "gone.npy"):
        with pytest.raises(InputError, match=f"{name} cannot be read"):
            converted(tmp_path / name)


def test_where_the_cache_is(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache_folder() == folder
    monkeypatch.delenv("IMPRESSION_CACHE")
    assert cache_folder() == tmp_path / "impression"
    monkeypatch.delenv("XDG_CACHE_HOME")
    assert cache_folder() == Path.home() / ".cache" / "impression"


def test_files_are_listed_in_natural_order(tmp_path):
    wanted = ["1.wav", "day2/a.wav", "day10/a.wav", "take.wav", "take2.WAV", "Take10.wav"]
    for name in [*wanted, "notes.txt", "._take2.wav", ".hidden/a.wav"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "day2" / "loop").symlink_to(tmp_path)
    files, left_out = list_files(tmp_path, [".wav"])
    assert files == [tmp_path / name for name in wanted]
    assert left_out == [tmp_path / "notes.txt"]
    assert list_files(files[0], [".wav"]) == ([files[0]], [])


@pytest.mark.parametrize(
    ("name", "cause"), [("gone", "does not exist"), ("", "holds no file"), ("a.npy", "not a file")]
)
def test_a_path_with_nothing_to_read(file, name, cause):
    with pytest.raises(InputError, match=cause):
        list_files(file.parent / name, [".wav"])
