"""`fit`."""

import time
from pathlib import Path

import yaml
from pytorch_lightning import Callback

from lightning_app import run_folder
from lightning_app.application import Application
from lightning_app.callbacks.checkpointing import Checkpointing
from lightning_app.callbacks.monitoring import Monitoring
from lightning_app.callbacks.pacing import Pacing
from lightning_app.callbacks.progress import ProgressBar
from lightning_app.checkpoints import Checkpoint
from lightning_app.console import console, executable, mean_and_spread, print_rows, shown
from lightning_app.invocation import Invocation
from lightning_app.storage import write_bytes


def fit(invocation: Invocation) -> Application:
    path = run_folder.find_checkpoint(invocation)
    checkpoint = Checkpoint.read(path) if path else None
    app = Application(invocation, checkpoint.config if checkpoint else None)
    if checkpoint:
        app.datamodule.load_state_dict(checkpoint.data_state)
    app.prepare()
    if checkpoint:
        app.model.load_state_dict(checkpoint.state_dict)
        app.model.clock = checkpoint.clock
    with run_folder.claim(invocation, path) as folder:
        _train(app, folder, checkpoint)
    return app


def _train(app: Application, folder: Path, checkpoint: Checkpoint | None) -> None:
    config, began = app.saved_config(), time.perf_counter()
    pacing = Pacing(checkpoint.global_step if checkpoint else 0)
    callbacks: list[Callback] = [Monitoring(folder, config, pacing), Checkpointing(folder, config)]
    if app.config.trainer.enable_progress_bar is not False:
        callbacks.append(ProgressBar(pacing))
    app.trainer = app.build_trainer([*callbacks, pacing], default_root_dir=folder)
    for callback in app.trainer.callbacks:  # type: ignore[attr-defined]
        if checkpoint and (state := checkpoint.callbacks.get(callback.state_key)):
            callback.load_state_dict(state)
    write_bytes(folder / run_folder.CONFIG, yaml.safe_dump(config, sort_keys=False).encode())
    for line in app.datamodule.describe():
        console.print(line)
    app.trainer.fit(app.model, datamodule=app.datamodule)
    _summarise(app, folder, pacing, time.perf_counter() - began)


def _summarise(app: Application, folder: Path, pacing: Pacing, seconds: float) -> None:
    learner = app.model
    backend = "the kernel" if learner.uses_kernel else "PyTorch"
    console.print(
        f"Reached timestep {learner.clock:,} in {seconds:.1f} s on {backend} "
        f"({pacing.timesteps_per_second:,.0f} timesteps/s while training)."
    )
    rows = {name: mean_and_spread(values) for name, values in learner.metrics.items()}
    rows["files"] = shown(folder)
    rows["watch"] = f"{executable('tensorboard')} --logdir {shown(folder)}"
    rows["resume"] = run_folder.resume_command(folder)
    if learner.clock >= pacing.end:
        passes = learner.clock // app.datamodule.pass_steps
        rows["resume"] += f" --trainer.max_epochs {max(1, 2 * passes)}"
    print_rows(rows)
