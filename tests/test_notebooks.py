import json
import shutil

import matplotlib
import pytest

from tests.support import ROOT

SHOWS = {
    "first_steps": lambda r2: r2 > 0.98,
    "latents": lambda r2: r2["the filter"] > r2["PCA"] + 0.3,
    "own_rule": lambda share: share < 0.3,
    "lesion": lambda r2: r2["goes on learning"] > 0.98 > r2["plasticity stopped"] + 0.05,
    "from_brian": lambda differing_spikes: differing_spikes == 0,
    "water_maze": lambda strokes: 2 * strokes["intact"] < strokes["no critic"],
    "closed_loop": lambda share: share < 0.3,
}


@pytest.mark.parametrize("path", sorted(ROOT.glob("docs/notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_runs_and_shows_what_it_says(path):
    matplotlib.use("agg")
    shutil.copy(path.with_name("brian_spikes.csv"), ".")
    names = {"__name__": "__main__"}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    names["plt"].close("all")
    assert SHOWS[path.stem](names["result"])
