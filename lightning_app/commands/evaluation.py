"""`validate` and `test`."""

from datamodules.errors import InputError
from lightning_app.commands.invocation import Invocation
from lightning_app.runs.checkpoints import Checkpoint
from lightning_app.system.console import console, print_rows
from lightning_app.system.storage import write_json
from lightning_app.training.restoring import restore
from lightning_app.training.scores import score_rows
from lightning_app.training.trainer import build_trainer


def validate(invocation: Invocation) -> None:
    if invocation.out and invocation.out.suffix.lower() != ".json":
        raise InputError(f"--out {invocation.out}: scores are written as JSON.\nEnd it in .json.")
    checkpoint = Checkpoint.read(invocation.checkpoint_path())
    parts = restore(invocation.settings, checkpoint, same_data=False)
    learner, stream, trainer = parts.learner, parts.stream, build_trainer(parts, one_device=True)
    getattr(trainer, invocation.command)(learner, datamodule=stream, verbose=False)
    for note in parts.notes + parts.inactivation.describe():
        console.print(note)
    print_rows(score_rows(learner, stream))
    if invocation.out:
        write_json(
            invocation.out, {"timesteps": parts.engine.clock, **learner._framework.observer.metrics}
        )


test = validate
