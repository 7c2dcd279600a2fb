"""`report`."""

from threadpoolctl import threadpool_limits

from datamodules.errors import InputError
from datamodules.recording import Recording
from lightning_app.commands.invocation import Invocation
from lightning_app.inference.model import Model
from lightning_app.runs.checkpoints import Checkpoint
from lightning_app.studies.latents.behaviour import read_behaviour
from lightning_app.studies.latents.comparison import REPEAT, Comparison
from lightning_app.studies.latents.page import cautions, heading, write_findings
from lightning_app.studies.latents.window import Window
from lightning_app.system.console import console, print_rows, shown
from lightning_app.system.storage import writing
from lightning_app.training.restoring import open_data


@threadpool_limits.wrap(1)  # The matrices are small, so more threads only wait for each other.
def report(invocation: Invocation) -> None:
    if (out := invocation.out) is None:
        raise InputError("--out is missing.\nGive the folder for the report.")
    if invocation.behaviour_variable and not invocation.behaviour:
        raise InputError("--behaviour_variable needs a file.\nPass --behaviour FILE too.")
    checkpoint = Checkpoint.read(invocation.checkpoint_path())
    model = Model.restored(invocation.settings, checkpoint, None)
    stream = model.stream
    if not isinstance(stream, Recording) or "latents" not in model.observer.outputs:
        raise InputError(
            "a report is of impression learning on a recording, and this checkpoint is not.\n"
            "Train with --config impression/filter or impression/recording."
        )
    open_data(model.parts, checkpoint, same_data=False)
    for line in stream._framework.describe() + model.parts.notes:
        console.print(line)
    window, behaviour = Window.of(stream), {}
    if invocation.behaviour:
        behaviour = read_behaviour(
            invocation.behaviour, invocation.behaviour_variable, stream, window
        )
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)

    found, scores = Comparison(model, invocation.settings.replica or 0, window, behaviour), {}
    for name in *found.methods(), REPEAT:
        scores[name] = found.scores(name)
        print_rows(
            {f"{name:<20}": "; ".join(f"{heading(k)} {v:.3f}" for k, v in scores[name].items())}
        )
    write_findings(found, scores, found.curve(), out)
    for line in cautions(scores, model.observer.headline):
        console.print(f"warning: {line}")
    console.print(f"The report is {shown(out / 'index.html')}.")
