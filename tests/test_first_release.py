"""What ran with the first release still runs, and gives the same."""

import numpy as np
import pytest
import scipy.io

from tests.first_release import PROGRAMS, learned, write_recordings
from tests.support import opened, told, values_of

# Recorded from d8ed6de. Every program on the three channels gave the first.
FROM_CHANNELS = [1.2908262, -0.0633132, 0.0436118, -0.0318362, 1.2978522, 0.1017096]
FROM_SOUND = [1.2034308, 0.2088080, 0.2150868, 0.2034666, 1.2089661, 0.2153979]
SAID = {
    "a sparse attribute": ["self.wiring is a sparse tensor"],
    "a weight named observer": [],
    "silence with no population": ['warning: now.silence names "retina"'],
}


@pytest.mark.may_fall_back
@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_learns_what_it_did(name, capsys):
    write_recordings()
    backend = [] if name in SAID else ["--model.backend=torch"]  # Compiling takes longer.
    weights = learned("run", *PROGRAMS[name], *backend)
    assert weights == pytest.approx(FROM_SOUND if "sound" in name else FROM_CHANNELS, abs=1e-5)
    printed = "".join(capsys.readouterr())
    for line in SAID.get(name, [f"warning: --data.{name.split()[0]} is ignored"]):
        assert printed.count(line) == 1


OPTIONS = {"variable": "signal", "encoding": "utf-16", "separator": ";", "decimal": ","}
OPTIONS |= {"header": False, "bin_seconds": 0.1, "sample_rate": 9.0, "files": "none*"}
OPTIONS |= {"columns": [1], "time_axis": 1}
OF_SERIES = {"columns", "time_axis"}
APPLY = {
    "a.csv": OF_SERIES | {"encoding", "separator", "decimal", "header"},
    "a.npy": OF_SERIES,
    **dict.fromkeys(["a.npz", "a.mat", "a.h5"], OF_SERIES | {"variable"}),
    "a.wav": set(),
}


@pytest.mark.parametrize("file", APPLY)
def test_every_option_that_does_not_apply_is_ignored_with_a_warning(file):
    write_recordings()
    np.savez("a.npz", signal=np.load("a.npy"))
    scipy.io.savemat("a.mat", {"signal": np.load("a.npy")})
    plain = opened(file)
    assert "ignored" not in told(plain)
    for name in OPTIONS.keys() - APPLY[file]:
        stream = opened(file, **{name: OPTIONS[name]})
        assert np.array_equal(values_of(stream), values_of(plain))
        assert told(stream).count(f"warning: --data.{name} is ignored") == 1
