"""`python -m benchmarks.recordings [val]`: the table of docs/filter.md. It measures no speed.

It reads `recordings/NAME.npz` under $IMPRESSION_DATA. With `val` it leaves the test rows unseen.
"""

import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np
from scipy.signal import welch
from threadpoolctl import threadpool_limits

import impression
from datamodules.chunk import Split
from datamodules.recording import Recording
from lightning_app.studies.latents.behaviour import read_behaviour
from lightning_app.studies.latents.comparison import FROZEN, OURS, REPEAT, Comparison, fit_scores
from lightning_app.studies.latents.window import Window

SEEDS, LATENTS = range(5), 8
NAMES, WITH_BEHAVIOUR = ("reach", "track", "calcium", "eeg", "fmri"), ("reach", "track")


def compared(config: str, path: Path, seed: int, split: Split, **options: Any) -> Comparison:
    given = {f"model.{name}": value for name, value in options.items()}
    given |= {"data.variable": "activity"} if path.suffix == ".npz" else {}
    given |= {"seed_everything": seed, "trainer.enable_progress_bar": False}
    model = impression.fit(f"impression/{config}", path, given | {"trainer.limit_val_batches": 0})
    window = Window.of(stream := cast(Recording, model.stream), split)
    behaviour = read_behaviour(path, None, stream, window) if path.stem in WITH_BEHAVIOUR else {}
    return Comparison(model, 0, window, behaviour)


def show(label: str, runs: list[Mapping[str, float]]) -> None:
    cells = (
        f"{name} {np.median(values):.3f}" + f" ({min(values):.3f} to {max(values):.3f})" * many
        for name in runs[0]
        for values, many in [([run[name] for run in runs], len(runs) > 1)]
    )
    print(f"  {label:<22}", "; ".join(cells), flush=True)


def alpha(series: np.ndarray) -> dict[str, float]:
    power = welch(series, 128, nperseg=128, axis=0)[1].mean(1)
    return {"power at 10 Hz over 6 Hz": power[10] / power[6], "peak, Hz": 5 + power[5:30].argmax()}


@threadpool_limits.wrap(1)
def main(split: Split, names: list[str]) -> None:
    folder = Path(os.environ["IMPRESSION_DATA"], "recordings")
    for name in (name for name in NAMES if name in names):
        print(name)
        path = folder / f"{name}.npz"
        runs = [compared("filter", path, seed, split, latents=[LATENTS]) for seed in SEEDS]
        show("impression/filter", [run.scores(OURS) for run in runs])
        for method in *list(runs[0].methods())[2:], REPEAT, FROZEN:
            show(method, [runs[0].scores(method)])
        plain = compared("recording", path, 0, split, latents=[LATENTS])
        show("impression/recording", [plain.scores(OURS)])
        if name == "eeg":
            window = plain.window
            show("data", [alpha(window.data[window.rows.train])])
            for label, group in ("samples", runs), ("published rule's", [plain]):
                show(label, [alpha(run.model.sample(20_000) / window.scale) for run in group])
    raw = {"F": "as-published/suite2p_plane0/F.npy", "units": "track_all_units.npz"}
    for file in (file for name, file in raw.items() if name in names):
        print(file)
        runs = [compared("recording", folder / file, seed, split) for seed in SEEDS]
        window, pca = runs[0].window, runs[0].peer("PCA", runs[0].size, runs[0].window)
        for label, codes in ("impression/recording", [run.code for run in runs]), ("PCA", [pca]):
            show(label, [fit_scores(code, window.data, window.rows.scored) for code in codes])


if __name__ == "__main__":
    chosen = [name for name in sys.argv[1:] if name != "val"]
    main("val" if "val" in sys.argv else "test", chosen or [*NAMES, "F", "units"])
