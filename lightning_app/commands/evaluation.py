"""`validate` and `test`."""

from lightning_app.application import Application
from lightning_app.checkpoints import Checkpoint
from lightning_app.console import console, metric_rows, print_rows
from lightning_app.invocation import Invocation
from lightning_app.restoring import restore
from lightning_app.run_folder import require_checkpoint
from lightning_app.storage import write_json


def validate(invocation: Invocation) -> Application:
    app = restore(invocation, Checkpoint.read(require_checkpoint(invocation)), same_data=False)
    learner = app.model
    app.trainer = app.build_trainer(one_device=True)
    app.datamodule.chunk_steps = min(app.datamodule.chunk_steps, learner.most_chunk_steps)
    getattr(app.trainer, invocation.command)(learner, datamodule=app.datamodule, verbose=False)
    for note in app.notes:
        console.print(note)
    print_rows(metric_rows(learner.metrics, learner.ensemble.groups()))
    if invocation.out:
        write_json(invocation.out, {"timesteps": learner.clock, **learner.metrics})
    return app


test = validate
