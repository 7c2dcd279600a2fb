import re
import subprocess
import sys

import pytest

from tests.support import ROOT

FAMILIES = [path.parent.name for path in (ROOT / "lit_models").glob("*/__init__.py")]
FAMILY = rf"lit_models\.({'|'.join(FAMILIES)})"


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("datamodules", r"lit_models|lightning_app"),
        ("lit_models", r"lightning_app"),
        ("lightning_app/callbacks", FAMILY),
        ("lightning_app/analysis", r"torch|lit_models"),
        *((f"lit_models/{name}", rf"(?!lit_models\.{name}){FAMILY}") for name in FAMILIES),
    ],
)
def test_imports_run_one_way(folder, forbidden):
    pattern = re.compile(rf"^\s*(from|import) ({forbidden})\b", re.MULTILINE)
    files = list((ROOT / folder).rglob("*.py"))
    assert files
    assert [path for path in files if pattern.search(path.read_text(encoding="utf-8"))] == []


def test_the_command_line_starts_without_torch():
    code = "import sys, lightning_app.cli; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0
