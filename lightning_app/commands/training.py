"""`fit`."""

import sys
import time
from pathlib import Path

import yaml
from pytorch_lightning import Callback
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from datamodules.errors import InputError
from lightning_app import run_folder
from lightning_app.application import Application
from lightning_app.callbacks.base import RunCallback
from lightning_app.callbacks.divergence import DivergedError, Divergence
from lightning_app.callbacks.monitoring import Monitoring
from lightning_app.callbacks.pacing import Pacing
from lightning_app.callbacks.progress import ProgressBar
from lightning_app.checkpoints import Checkpoint
from lightning_app.console import console, executable, print_rows, shown
from lightning_app.invocation import Invocation
from lightning_app.processes import lost_a_process
from lightning_app.restoring import restore, start_from
from lightning_app.scores import score_rows
from lightning_app.signals import Stopped
from lightning_app.storage import write_bytes

_CHECKED_STEPS = 100  # Other kinds of timestep are compiled and checked when they come.


def fit(invocation: Invocation, part_of: str = "") -> Application:
    """A run that is `part_of` a larger job shows only a progress bar with that name."""
    path = run_folder.find_checkpoint(invocation)
    checkpoint = Checkpoint.read(path) if path else None
    if checkpoint:
        app = restore(invocation, checkpoint, same_data=True)
    elif invocation.init_from:
        app = start_from(invocation, invocation.init_from)
    else:
        app = Application(invocation)
        app.prepare()

    steps = min(_CHECKED_STEPS, app.datamodule.batch_steps)
    variants = app.model.compile_for(app.mark(app.datamodule.read("train", app.model.clock, steps)))
    if invocation.print_code:
        for number, variant in enumerate(variants, 1):
            console.print(f"Timestep {number} of {len(variants)}:\n{variant}\n")
        if not variants:
            console.print(
                "Nothing is compiled: this learner runs in PyTorch, or on its own kernel."
            )
        return app

    run = _Run(app, checkpoint, part_of)
    if app.trainer.is_global_zero:
        with run_folder.claim(invocation, path) as folder:
            if part_of:
                run.serve(folder)
            else:
                run.lead(folder)
    else:
        run.follow()
    return app


class _Run:
    def __init__(self, app: Application, checkpoint: Checkpoint | None, label: str) -> None:
        self.app, self.checkpoint = app, checkpoint
        self.config = app.saved_config()
        options = app.config.trainer
        steps = checkpoint.global_step if checkpoint else 0
        self.pacing = Pacing(steps, options.val_check_interval, options.check_val_every_n_epoch)
        divergence = Divergence(quiet=bool(label))
        monitoring = Monitoring(self.pacing, divergence, app.config_init.inactivation)
        # The order matters: average, check, record, and only then save.
        callbacks: list[Callback] = [app.config_init.scaling, divergence, monitoring]
        if options.enable_checkpointing is not False:
            callbacks.append(app.config_init.checkpoint)
        if options.enable_progress_bar is not False:
            callbacks.append(ProgressBar(self.pacing, label))
        app.trainer = app.build_trainer([*callbacks, self.pacing])
        app.config_init.scaling.check(app.model, app.trainer.world_size)

    def lead(self, folder: Path) -> None:
        """Train, keep the run's files and talk to the user."""
        app, began = self.app, time.perf_counter()
        if self.checkpoint and self._is_finished():
            console.print(
                f"This run has reached timestep {app.model.clock:,}: nothing is left to do."
            )
            is_saved = (folder / run_folder.CONFIG).exists()
            print_rows({"extend": self._next_command(folder if is_saved else None)})
            return
        for line in app.datamodule.describe() + app.notes:
            console.print(line)
        try:
            self._train(folder)
        except Stopped:
            console.print(f"Stopped at timestep {app.model.clock:,}.")
            if (folder / run_folder.LAST).exists():
                print_rows({"resume": run_folder.resume_command(folder)})
            raise
        except DivergedError as error:
            kept = folder / run_folder.LAST
            raise InputError(
                f"{error} The last good checkpoint is {kept}." if kept.exists() else str(error)
            ) from None
        except RuntimeError as error:
            if app.trainer.world_size == 1 or not lost_a_process(error):
                raise
            raise InputError(
                f"another process of this run has ended.\n"
                f"Resume: {run_folder.resume_command(folder)}"
            ) from None
        self._summarise(folder, time.perf_counter() - began)

    def serve(self, folder: Path) -> None:
        """Train and keep the run's files, and leave the talking to the caller."""
        if not (self.checkpoint and self._is_finished()):
            self._train(folder)

    def follow(self) -> None:
        """Train in silence. Lightning would kill the first process if this one failed before it."""
        try:
            self._train(None)
        except (Stopped, DivergedError):
            pass
        except RuntimeError as error:
            if not lost_a_process(error):
                raise
            sys.exit(1)

    def _train(self, folder: Path | None) -> None:
        app = self.app
        if folder:
            config = yaml.safe_dump(self.config, sort_keys=False)
            write_bytes(folder / run_folder.CONFIG, config.encode())
        for callback in app.trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(callback, RunCallback):
                callback.folder, callback.config = folder, self.config
            if self.checkpoint and (state := self.checkpoint.callbacks.get(callback.state_key)):
                callback.load_state_dict(state)
        try:
            app.trainer.fit(app.model, datamodule=app.datamodule)
        except MisconfigurationException as error:
            raise InputError(f"the --trainer options cannot be used.\n{error}") from None
        except RuntimeError as error:
            if str(error).startswith("Early stopping"):  # Its metric does not exist.
                raise InputError(f"the --trainer.callbacks cannot be used.\n{error}") from None
            raise

    def _is_finished(self) -> bool:
        app = self.app
        end = Pacing.last_timestep(app.trainer, app.datamodule)
        return app.model.clock >= end or 0 <= app.trainer.max_steps <= self.pacing.global_step

    def _next_command(self, folder: Path | None) -> str:
        app = self.app
        command = run_folder.resume_command(folder) if folder else "the same command with"
        if app.trainer.max_steps >= 0:
            command += " --trainer.max_steps -1"
        if app.model.clock >= Pacing.last_timestep(app.trainer, app.datamodule):
            passes = -(-app.model.clock // app.datamodule.pass_steps)
            command += f" --trainer.max_epochs {max(1, 2 * passes)}"
        return command

    def _summarise(self, folder: Path, seconds: float) -> None:
        learner = self.app.model
        console.print(
            f"Reached timestep {learner.clock:,} in {seconds:.1f} s "
            f"{'as compiled code' if learner.is_compiled else 'in PyTorch'} "
            f"({self.pacing.timesteps_per_second:,.0f} timesteps/s while training)."
        )
        rows = score_rows(learner, self.app.datamodule)
        best = self.app.config_init.checkpoint
        if best.best_clock not in (None, learner.clock):
            rows["best.ckpt"] = f"timestep {best.best_clock:,}, by val/{best.metric}"
        rows["files"] = shown(folder)
        rows["watch"] = f"{executable('tensorboard')} --logdir {shown(folder)}"
        rows["resume"] = self._next_command(folder)
        print_rows(rows)
