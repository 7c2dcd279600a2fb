"""`validate` and `test`."""

from datamodules.errors import InputError
from lightning_app.application import Application
from lightning_app.checkpoints import Checkpoint
from lightning_app.console import mean_and_spread, print_rows
from lightning_app.invocation import Invocation
from lightning_app.run_folder import find_checkpoint
from lightning_app.storage import write_json


def validate(invocation: Invocation) -> Application:
    path = find_checkpoint(invocation)
    if path is None:
        raise InputError(f"{invocation.command} needs a checkpoint.\nPass --ckpt_path.")
    checkpoint = Checkpoint.read(path)
    app = Application(invocation, checkpoint.config)
    app.datamodule.load_state_dict(checkpoint.data_state)
    app.prepare()
    app.model.load_state_dict(checkpoint.state_dict)
    app.trainer = app.build_trainer(inference_mode=False)
    getattr(app.trainer, invocation.command)(app.model, datamodule=app.datamodule, verbose=False)
    print_rows({name: mean_and_spread(values) for name, values in app.model.metrics.items()})
    if invocation.out:
        write_json(invocation.out, {"timesteps": checkpoint.clock, **app.model.metrics})
    return app


test = validate
