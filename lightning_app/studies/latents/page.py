"""`index.html` and `report.json`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib

from lightning_app.studies.latents.comparison import FROZEN, OURS, Comparison, Scores
from lightning_app.studies.latents.figures import figures
from lightning_app.studies.latents.modes import Modes
from lightning_app.studies.pages import as_png, write_page
from lightning_app.system.storage import write_json

_HEADINGS = {
    "r2": "reconstruction, R²",
    "next_r2": "next row, R²",
    "cosmoothing_bits": "co-smoothing, bits per spike",
    "cosmoothing_r2": "co-smoothing, R²",
    "decoding_r2": "decoding {}, R²",
    "decoding_accuracy": "decoding {}, accuracy",
}


def heading(score: str) -> str:
    kind, _, column = score.partition("/")
    return _HEADINGS[kind].format(column)


def cautions(scores: Mapping[str, Scores], headline: str) -> list[str]:
    ours, found = scores[OURS][headline], []
    remedy = (
        "Try more --data.timesteps, another number of --model.latents, or a lower --model.rate."
    )
    if ours < scores["PCA"][headline] - 0.1:
        found.append(f"By {heading(headline)}, this network is far below PCA. {remedy}")
    if FROZEN in scores and ours <= scores[FROZEN][headline]:
        found.append(f"By {heading(headline)}, learning the basal weights gained nothing. {remedy}")
    return found


def write_findings(
    found: Comparison, scores: Mapping[str, Scores], curve: dict[str, Any], out: Path
) -> None:
    model, window = found.model, found.window
    modes, rows = Modes.of(found.code.latents, window), window.rows
    summary = {
        "data": model.stream._framework.settled_options()["path"],
        "learner": type(model.learner).__name__,
        "timesteps": model.timesteps,
        "replica": found.replica,
        "channels": model.channels,
        "latents": found.size,
        "rows": {
            k: v.stop - v.start for k, v in zip(("train", "val", "test"), rows[:3], strict=True)
        },
        "seconds_per_row": window.step,
        "warnings": cautions(scores, model.observer.headline),
        "scores": dict(scores),
        "curve": curve,
        "ordered": {
            "mean": modes.mean,
            "rotation": modes.rotation,
            "loadings": modes.loadings,
            "variance_explained": modes.shares,
            "time_constant_rows": modes.time_constants,
        },
    }
    write_json(out / "report.json", summary)
    with matplotlib.rc_context({"text.parse_math": False}):  # A channel may be called $x$.
        drawn = [
            (title, as_png(figure), text) for title, figure, text in figures(found, modes, curve)
        ]
    columns = {score: heading(score) for score in scores[OURS]}
    notes = model.stream._framework.describe()
    write_page(out, "latents.html", summary=summary, columns=columns, figures=drawn, notes=notes)
