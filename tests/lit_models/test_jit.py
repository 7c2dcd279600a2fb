import importlib
import sys
from pathlib import Path

import pytest
from numba.core.caching import IndexDataCacheFile

SOURCE = """
from lit_models.vectors.jit import kernel

@kernel
def double(x):
    return 2 * x
"""


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    Path("doubling.py").write_text(SOURCE)
    Path(".#doubling.py").symlink_to("an editor's lock")
    monkeypatch.syspath_prepend(tmp_path)

    def imported():
        sys.modules.pop("doubling", None)
        return importlib.import_module("doubling").double

    return imported


@pytest.mark.parametrize("damaged", ["*.nbc", "*.nbi"])
def test_a_damaged_cache_is_compiled_again_and_mended(fresh_kernel, damaged):
    first = fresh_kernel()
    assert first(2) == 4
    (file,) = Path(first.stats.cache_path).glob(damaged)
    file.write_bytes(b"")
    assert fresh_kernel()(3) == 6
    mended = fresh_kernel()
    assert mended(4) == 8 and mended.stats.cache_hits


def test_a_full_disk_does_not_stop_a_kernel(fresh_kernel, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "save", full)
    assert fresh_kernel()(2) == 4
