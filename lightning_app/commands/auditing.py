"""`audit`."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import torch

from datamodules.errors import InputError
from lightning_app.commands.invocation import Invocation
from lightning_app.studies.audit import training, updates
from lightning_app.studies.audit.locality import locality
from lightning_app.studies.audit.subject import Subject, train
from lightning_app.studies.claims import Verdict
from lightning_app.studies.pages import in_words, write_page
from lightning_app.system.console import console, print_rows, shown
from lightning_app.system.storage import write_json, writing
from lightning_app.training.assembly import Parts, describe

CRITERIA = {
    "locality": "Each change depends only on the synapse's own two neurons and their compartments, "
    "on one-to-one partners, and on declared global signals.",
    "improvement": f"The validation objective falls in each of {training.SEEDS} seeds.",
    "alignment": "At the start and a twentieth of the way in, the mean update points down the "
    f"gradient, by {updates.RESOLVED:g} standard errors or more.",
    "noise": f"At one of those times, {updates.SEGMENTS * updates.STEPS:,} timesteps tell the mean "
    f"update from zero, by {updates.RESOLVED:g} standard errors or more.",
    "online": "The learner's memory grows by less than a byte per timestep.",
    "scaling": "At half, once and twice the size, with the same rates, the objective falls by at "
    "least half the share by which it does in the smallest network.",
}
_VERDICTS = {True: "passed", False: "failed", None: "not applicable"}


def audit(invocation: Invocation) -> None:
    if (out := invocation.out) is None:
        raise InputError("--out is missing.\nGive the folder for the report.")
    parts = Parts(describe(invocation.settings)).prepare()
    for name in parts.engine.ensemble.scanned:
        raise InputError(f"--{name} is a scan, and an audit is of one rule.\nGive it one value.")
    config = parts.saved_config()
    passes = config["trainer"]["max_epochs"] or 0
    config |= {"inactivation": {"events": []}, "trainer": {"max_epochs": passes}}
    if passes < 1:
        raise InputError("an audit trains for whole passes.\nPass --trainer.max_epochs 1 or more.")
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)

    results = {}
    torch.set_num_threads(1)  # So that an undisturbed number is the same in every replay.
    with tempfile.TemporaryDirectory() as scratch:
        steps = parts.stream._framework.pass_steps * passes
        for name, verdict in _checks(Subject(config, Path(scratch)), steps):
            word = _VERDICTS[verdict.met]
            print_rows({name: f"{word}. {verdict.finding}" if verdict.finding else word})
            if verdict.met is False:
                print_rows({f"  {label}": in_words(v) for label, v in verdict.measured.items()})
            results[name] = {
                "measured": verdict.measured,
                "passed": verdict.met,
                "verdict": word,
                "criterion": CRITERIA[name],
                "finding": verdict.finding,
            }
    results = {name: results[name] for name in CRITERIA}
    write_json(out / "audit.json", results)
    write_page(out, "audit.html", config=config, results=results)
    console.print(f"The report is {shown(out / 'index.html')}.")


def _checks(subject: Subject, steps: int) -> Iterator[tuple[str, Verdict]]:
    seeds = {"model.replicas": training.SEEDS}
    trained = subject.trained(seeds)
    yield "improvement", training.improvement(subject.untrained(seeds), trained)

    if trained:
        trained.engine.keep_replicas(range(1))
    yield "locality", locality([run for run in (subject.untrained({}), trained) if run])

    early = subject.untrained({})
    samples = {"at the start": updates.Sample(early)}
    train(early, steps // 20)
    if early.engine.finite_replicas.all():
        samples[f"at timestep {early.engine.clock:,}"] = updates.Sample(early)
    yield "alignment", updates.alignment(samples)
    yield "noise", updates.noise(samples)
    yield "online", training.online(subject)
    yield "scaling", training.scaling(subject)
