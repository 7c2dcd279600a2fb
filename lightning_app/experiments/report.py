"""`claims.json`, the figures, and a page that holds both."""

import base64
import io
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, FileSystemLoader

from lightning_app.experiments.claims import Experiment, Findings, Paper, Verdict
from lightning_app.storage import write_bytes, write_json

VERDICTS = {True: "passed", False: "not reproduced", None: "not run"}

Results = list[tuple[Experiment, Findings]]


def write_report(paper: Paper, results: Results, full: bool, out: Path) -> None:
    claims, sections = [], []
    for experiment, findings in results:
        rows = [
            asdict(claim) | _row(findings.verdicts[claim.id]) | {"scale": findings.scale}
            for claim in experiment.claims
        ]
        images = {}
        for name, figure in findings.figures.items():
            image = io.BytesIO()
            figure.savefig(image, format="png", dpi=110)
            write_bytes(out / f"{name}.png", image.getvalue())
            images[name] = base64.b64encode(image.getvalue()).decode()
        claims += rows
        sections.append(
            {"title": experiment.title, "scale": findings.scale, "claims": rows, "images": images}
        )
    write_json(out / "claims.json", claims)
    templates = Environment(loader=FileSystemLoader(Path(__file__).parent), autoescape=True)
    templates.filters["describe"] = describe
    page = templates.get_template("report.html").render(
        paper=paper, full=full, claims=claims, sections=sections
    )
    write_bytes(out / "index.html", page.encode())


def describe(value: Any) -> str:
    """A number, or the mean and standard deviation of one over seeds."""
    if isinstance(value, str):
        return value
    values = np.asarray(value, float)
    if (lost := int((~np.isfinite(values)).sum())) and values.size > lost:
        return f"{describe(values[np.isfinite(values)])}, and {lost} diverged"
    if values.size == 1:
        return _number(values.item(), 4)
    return f"{_number(values.mean(), 4)} ± {_number(values.std(ddof=1), 2)} (n = {values.size})"


def _number(value: float, digits: int) -> str:
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"


def _row(verdict: Verdict) -> dict[str, Any]:
    return {
        "measured": verdict.measured,
        "passed": verdict.outcome,
        "verdict": VERDICTS[verdict.outcome],
        "finding": verdict.finding,
    }
