import errno
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import datamodules
from impression_native import jit as native
from impression_native.assembly import FLOAT, INDEX, POINTER, Assembly, Type


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("IMPRESSION_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def assembled(monkeypatch):
    """The texts that were not found on disk."""
    texts, assemble = [], native.assemble
    monkeypatch.setattr(native, "assemble", lambda text: texts.append(text) or assemble(text))
    return texts


def files(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def returned(number):
    """Load a function that stores this number, as a new process would, and call it."""
    code, out = Assembly(out=POINTER), np.zeros(1, np.int64)
    code.arguments[0].store(code.constant(INDEX, number))
    native.compile_native.__wrapped__(str(code))(out.ctypes.data)
    return out[0]


def run(code, *arguments):
    numbers = (a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments)
    native.compile_native(str(code))(*numbers)


def test_a_second_load_comes_from_the_disk(folder, assembled):
    assert [returned(3), returned(3)] == [3, 3]
    assert len(assembled) == len(files(folder)) == 1


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[:20],
        lambda content: content[:-1],
        lambda content: bytes(len(content)),
        lambda content: content[:100] + bytes([content[100] ^ 1]) + content[101:],
    ],
    ids=["empty", "no seal", "truncated", "zeroed", "one bit"],
)
def test_a_damaged_file_is_replaced(folder, assembled, damage):
    returned(3)
    (path,) = files(folder)
    path.write_bytes(damage(path.read_bytes()))
    assert [returned(3), returned(3)] == [3, 3]
    assert len(assembled) == 2


def test_the_file_of_another_function_is_not_run(folder):
    returned(3)
    (path,) = files(folder)
    content = path.read_bytes()
    path.unlink()
    returned(4)
    (path,) = files(folder)
    path.write_bytes(content)
    assert returned(4) == 4


def test_a_full_disk_leaves_no_partial_file(folder, monkeypatch):
    write = Path.write_bytes

    def write_half(path, content):
        write(path, content[: len(content) // 2])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_half)
    assert returned(3) == 3
    assert not files(folder)


def test_an_unwritable_folder_costs_only_compilations(folder, assembled):
    folder.write_text("A file in the way stops even root, whom permissions do not.")
    assert [returned(3), returned(3)] == [3, 3]
    assert len(assembled) == 2


@pytest.mark.parametrize("count", [-1, 0, 1, 5])
def test_a_loop_carries_its_values(count):
    code, floats = Assembly(rows=POINTER, count=INDEX, out=POINTER), Type("float", 8)
    rows, steps, out = code.arguments

    def body(i, total, product):
        row = rows.at(i * 8).load(floats)
        return total + row, product * row

    results = code.loop(steps, body, [code.constant(floats, 0), code.constant(floats, 1)])
    for i, result in enumerate(results):
        out.at(i * 8).store(result)
    x, found = np.random.default_rng(0).random((5, 8), np.float32), np.empty((2, 8), np.float32)
    run(code, x, count, found)
    used = x[: max(count, 0)]
    np.testing.assert_allclose(found, [used.sum(0), used.prod(0)], rtol=1e-6)


def test_when_skips_side_effects():
    code = Assembly(x=POINTER, count=INDEX)
    array, count = code.arguments

    def body(i):
        value = array.at(i).load(FLOAT)
        code.when(value < 0, lambda: array.at(i).store(-value))

    code.loop(count, body)
    x = np.random.default_rng(0).standard_normal(50, np.float32)
    expected = np.abs(x)
    run(code, x, len(x))
    np.testing.assert_array_equal(x, expected)


def test_an_instruction_is_written_once_in_the_outermost_loop_that_has_its_operands():
    code = Assembly(x=POINTER, y=POINTER, out=POINTER)
    xs, ys, out = code.arguments

    def element(i, j):
        roots = [xs.at(i).load(FLOAT, steady=True).intrinsic("sqrt") for _ in range(2)]
        out.at(i * 4 + j).store(roots[0] * ys.at(j).load(FLOAT) + roots[1])

    code.loop(3, lambda i: code.loop(4, lambda j: element(i, j)))
    before, after = str(code).split("call float @llvm.sqrt")
    assert before.count("phi") == after.count("phi") == 1
    rng, found = np.random.default_rng(0), np.empty((3, 4), np.float32)
    x, y = rng.random((3, 1), np.float32), rng.random(4, np.float32)
    run(code, x, y, found)
    np.testing.assert_array_equal(found, np.sqrt(x) * y + np.sqrt(x))


def test_streams_do_not_import_numba():
    script = """
import importlib, pkgutil, sys
import datamodules
for module in pkgutil.walk_packages(datamodules.__path__, "datamodules."):
    if ".primitives." not in module.name:
        importlib.import_module(module.name)
for kind in (
    datamodules.synthetic.LatentProcess, datamodules.angle.DriftingAngle, datamodules.bars.Bars
):
    stream = kind()
    stream.open()
    stream.read("train", 0, 10)
assert "numba" not in sys.modules
"""
    subprocess.run(
        [sys.executable, "-c", script], cwd=Path(*datamodules.__path__).parent, check=True
    )
