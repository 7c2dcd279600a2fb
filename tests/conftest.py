import os
from pathlib import Path

import pytest
from hypothesis import Phase, settings

from lit_models.engine.compiled_backend import Compiled

os.environ["IMPRESSION_VERIFY"] = "1"  # The verifier runs after every pass of the compiler.

pytest_plugins = ["tests.frugal"]

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    phases=[Phase.explicit, Phase.generate],  # Shrinking would compile for minutes.
)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["IMPRESSION_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    """Runs that take the default folder must not land in the checkout."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def no_quiet_fallback(request, monkeypatch):
    """Outside the compiler's own tests, a rule that falls back to PyTorch is a failure."""
    if request.path.parent.name != "compiler" and "may_fall_back" not in request.keywords:
        monkeypatch.setattr(Compiled, "tell", lambda _, line: pytest.fail(line))


@pytest.fixture(scope="session")
def spoken_digits():
    folder = Path(os.environ.get("IMPRESSION_DATA", "nowhere"), "fsdd", "recordings").absolute()
    if not folder.is_dir():
        pytest.skip("needs the spoken digits in $IMPRESSION_DATA/fsdd/recordings")
    return folder
