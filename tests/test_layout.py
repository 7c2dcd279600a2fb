import re
import subprocess
import sys

import pytest

from tests.support import ROOT

FAMILIES = [path.parent.name for path in (ROOT / "lit_models").glob("*/__init__.py")]
FAMILIES = sorted(set(FAMILIES) - {"compiler", "engine", "vectors"})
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


@pytest.mark.parametrize(
    ("arguments", "shown"),
    [
        ("--help", "reproduce"),
        ("fit --help", "--init_from"),
        ("fit --config impression/synthetic --modle.rate 1", "Did you mean --model.rate?"),
        ("predict --ckpt_pth x", "Did you mean --ckpt_path?"),
    ],
)
def test_help_and_typos_are_answered_without_torch(arguments, shown):
    code = "import sys; sys.modules['torch'] = None; from lightning_app.cli import main; main()"
    command = [sys.executable, "-c", code, *arguments.split()]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert shown in result.stdout + result.stderr and "Traceback" not in result.stderr
