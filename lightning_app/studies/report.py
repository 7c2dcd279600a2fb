"""`claims.json`, the figures, and a page that holds both."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from lightning_app.studies.claims import MEANINGS, Experiment, Findings, Paper, Verdict
from lightning_app.studies.pages import as_png, write_page
from lightning_app.system.storage import write_bytes, write_json

VERDICTS = {True: "passed", False: "not reproduced", None: "not run"}

Results = list[tuple[Experiment, Findings]]


def write_report(paper: Paper, results: Results, full: bool, seed: int, out: Path) -> None:
    claims, sections = [], []
    for experiment, findings in results:
        rows = [
            asdict(claim)
            | _row(findings.verdicts[claim.id])
            | {"scale": findings.scale, "seed": seed}
            for claim in experiment.claims
        ]
        images = {name: as_png(figure) for name, figure in findings.figures.items()}
        for name, image in images.items():
            write_bytes(out / f"{name}.png", image)
        claims += rows
        sections.append(
            {"title": experiment.title, "scale": findings.scale, "claims": rows, "images": images}
        )
    write_json(out / "claims.json", claims)
    write_page(
        out,
        "claims.html",
        paper=paper,
        full=full,
        seed=seed,
        meanings=MEANINGS,
        claims=claims,
        sections=sections,
    )


def _row(verdict: Verdict) -> dict[str, Any]:
    control = verdict.control
    return {
        "measured": verdict.measured,
        "passed": verdict.met,
        "verdict": VERDICTS[verdict.met],
        "finding": verdict.finding,
        "outcome": verdict.outcome and verdict.outcome.value,
        "summary": verdict.summary,
        "control": control and asdict(control) | {"passed": bool(control.passed)},
    }
