"""`reproduce`."""

import importlib
import os
import sys
import time
from collections import Counter
from pathlib import Path

from datamodules.errors import InputError, check_range
from lightning_app.callbacks.divergence import DivergedError
from lightning_app.studies.claims import Experiment, Findings, Outcome, Paper, Verdict
from lightning_app.studies.lab import Lab
from lightning_app.studies.report import write_report
from lightning_app.system.console import console, print_rows, shown
from lightning_app.system.signals import Stopped
from lightning_app.system.storage import writing

_LEFT_OUT = "Left out by --only."


def reproduce(
    paper: str,
    out: Path,
    full: bool,
    data: Path | None,
    only: list[str] | None,
    seed_everything: int,
) -> None:
    module = importlib.import_module(f"lightning_app.studies.experiments.{paper.replace('-', '_')}")
    check_range("seed_everything", seed_everything, least=0, most=2**31)
    if data and not data.is_dir():
        raise InputError(
            f"--data {data} is not a folder.\nGive the folder that holds the data sets."
        )
    if not data and os.environ.get("IMPRESSION_DATA"):
        data = Path(os.environ["IMPRESSION_DATA"]).expanduser()
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
    try:
        verdicts = check(module.PAPER, Lab(out / "runs", full, data, seed_everything), out, only)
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
    verdicts: dict[str, Verdict] = {}
    for number, experiment in enumerate(paper.experiments, 1):
        console.print(f"[{number}/{len(paper.experiments)}] {experiment.title}")
        started = time.monotonic()
        findings = _findings(experiment, lab, skipped[experiment.title])
        results.append((experiment, findings))
        verdicts |= findings.verdicts
        rows = {
            c.id: f"{verdicts[c.id].outcome or 'not run'}: {c.claim}" for c in experiment.claims
        }
        print_rows(rows | {"": skipped[experiment.title] or f"{time.monotonic() - started:.0f} s"})
    write_report(paper, results, lab.full, lab.seed, out)
    outcomes = Counter(verdict.outcome for verdict in verdicts.values())
    counts = ", ".join(f"{outcomes[k]} {k or 'not run'}" for k in (*Outcome, None) if outcomes[k])
    minutes = (time.monotonic() - began) / 60
    console.print(f"{counts}, in {minutes:.1f} minutes. The report is {shown(out / 'index.html')}.")
    return {name: verdict.met for name, verdict in verdicts.items()}


def _reason_to_skip(experiment: Experiment, lab: Lab, only: list[str] | None) -> str:
    if only and not any(claim.id in only for claim in experiment.claims):
        return _LEFT_OUT
    if experiment.needs and not (lab.data and (lab.data / experiment.needs).is_dir()):
        return f"Needs --data FOLDER, with {experiment.needs} in it."
    return ""


def _findings(experiment: Experiment, lab: Lab, reason_to_skip: str) -> Findings:
    def for_all(verdict: Verdict) -> Findings:
        return Findings({claim.id: verdict for claim in experiment.claims}, "none")

    if reason_to_skip:
        lacks_data = reason_to_skip != _LEFT_OUT
        return for_all(
            Verdict(None, {}, reason_to_skip, called=Outcome.NOT_TESTABLE if lacks_data else None)
        )
    try:
        return experiment.run(lab)
    except DivergedError as error:
        return for_all(
            Verdict(
                False, {}, f"A run failed: {str(error).splitlines()[0]}", called=Outcome.RUN_FAILED
            )
        )
