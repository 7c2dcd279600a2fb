"""`reproduce`."""

import importlib
import os
import sys
import time
from pathlib import Path

from datamodules.errors import InputError
from lightning_app.callbacks.divergence import DivergedError
from lightning_app.studies.claims import Experiment, Findings, Paper, Verdict
from lightning_app.studies.lab import Lab
from lightning_app.studies.report import VERDICTS, write_report
from lightning_app.system.console import console, print_rows, shown
from lightning_app.system.signals import Stopped
from lightning_app.system.storage import writing


def reproduce(paper: str, out: Path, full: bool, data: Path | None, only: list[str] | None) -> None:
    module = importlib.import_module(f"lightning_app.studies.experiments.{paper.replace('-', '_')}")
    if data and not data.is_dir():
        raise InputError(
            f"--data {data} is not a folder.\nGive the folder that holds the data sets."
        )
    if not data and os.environ.get("IMPRESSION_DATA"):
        data = Path(os.environ["IMPRESSION_DATA"]).expanduser()
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
    try:
        verdicts = check(module.PAPER, Lab(out / "runs", full, data), out, only)
    except Stopped:
        console.print("Stopped. The same command carries on from here.")
        raise
    if False in verdicts.values():
        sys.exit(1)


def check(
    paper: Paper, lab: Lab, out: Path, only: list[str] | None = None
) -> dict[str, bool | None]:
    """Run the experiments and write the report."""
    ids = [claim.id for experiment in paper.experiments for claim in experiment.claims]
    for unknown in set(only or ()) - set(ids):
        raise InputError(
            f"--only {unknown}: there is no such claim.\nChoose from: {', '.join(ids)}."
        )
    skipped = {e.title: _reason_to_skip(e, lab, only) for e in paper.experiments}
    if lab.full:
        minutes = sum(e.full_minutes for e in paper.experiments if not skipped[e.title])
        console.print(f"The full scale takes about {minutes:.0f} minutes on two cores.")

    began, results = time.monotonic(), []
    verdicts: dict[str, bool | None] = {}
    for number, experiment in enumerate(paper.experiments, 1):
        console.print(f"[{number}/{len(paper.experiments)}] {experiment.title}")
        started = time.monotonic()
        findings = _findings(experiment, lab, skipped[experiment.title])
        results.append((experiment, findings))
        found = {name: verdict.outcome for name, verdict in findings.verdicts.items()}
        rows = {c.id: f"{VERDICTS[found[c.id]]}: {c.claim}" for c in experiment.claims}
        print_rows(rows | {"": skipped[experiment.title] or f"{time.monotonic() - started:.0f} s"})
        verdicts |= found
    write_report(paper, results, lab.full, out)
    counts = ", ".join(f"{list(verdicts.values()).count(k)} {name}" for k, name in VERDICTS.items())
    minutes = (time.monotonic() - began) / 60
    console.print(f"{counts}, in {minutes:.1f} minutes. The report is {shown(out / 'index.html')}.")
    return verdicts


def _reason_to_skip(experiment: Experiment, lab: Lab, only: list[str] | None) -> str:
    if only and not any(claim.id in only for claim in experiment.claims):
        return "Left out by --only."
    if experiment.needs and not (lab.data and (lab.data / experiment.needs).is_dir()):
        return f"Needs --data FOLDER, with {experiment.needs} in it."
    return ""


def _findings(experiment: Experiment, lab: Lab, reason_to_skip: str) -> Findings:
    def for_all(verdict: Verdict) -> Findings:
        return Findings({claim.id: verdict for claim in experiment.claims}, "none")

    if reason_to_skip:
        return for_all(Verdict(None, {}, reason_to_skip))
    try:
        return experiment.run(lab)
    except DivergedError as error:
        return for_all(Verdict(False, {}, f"A run failed: {str(error).splitlines()[0]}"))
