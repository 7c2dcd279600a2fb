"""`validate` and `test`."""

from datamodules.errors import InputError
from lightning_app.application import Application
from lightning_app.checkpoints import Checkpoint
from lightning_app.console import console, print_rows
from lightning_app.invocation import Invocation
from lightning_app.restoring import restore
from lightning_app.run_folder import require_checkpoint
from lightning_app.scores import score_rows
from lightning_app.storage import write_json


def validate(invocation: Invocation) -> Application:
    if invocation.out and invocation.out.suffix.lower() != ".json":
        raise InputError(f"--out {invocation.out}: scores are written as JSON.\nEnd it in .json.")
    app = restore(invocation, Checkpoint.read(require_checkpoint(invocation)), same_data=False)
    learner = app.model
    app.trainer = app.build_trainer(one_device=True)
    app.datamodule.chunk_steps = min(app.datamodule.chunk_steps, learner.most_chunk_steps)
    getattr(app.trainer, invocation.command)(learner, datamodule=app.datamodule, verbose=False)
    for note in app.notes + app.config_init.inactivation.describe():
        console.print(note)
    print_rows(score_rows(learner, app.datamodule))
    if invocation.out:
        write_json(invocation.out, {"timesteps": learner.clock, **learner.metrics})
    return app


test = validate
