"""`fit`."""

import shlex
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from datamodules.errors import InputError
from lightning_app.callbacks.divergence import DivergedError
from lightning_app.commands.invocation import Invocation
from lightning_app.runs.folder import BEST, CONFIG, LAST, FolderTakenError
from lightning_app.system.console import console, executable, print_rows, program, shown
from lightning_app.system.processes import lost_a_process
from lightning_app.system.signals import Stopped
from lightning_app.system.slurm import SlurmTasks
from lightning_app.training.fitting import Fitting
from lightning_app.training.launchers import Launcher
from lightning_app.training.scores import score_rows


def fit(invocation: Invocation) -> Fitting:
    """Train, as the only process or as one of those that a launcher has started."""
    launcher = Launcher.detect(invocation.settings)
    try:
        return _fit(invocation, launcher)
    except Exception:
        if (
            launcher
            and isinstance(tasks := launcher.environment, SlurmTasks)
            and not tasks.give_up()
        ):
            sys.exit(2)  # Another task gives the reason.
        raise


def _fit(invocation: Invocation, launcher: Launcher | None) -> Fitting:
    run = Fitting(invocation.settings, launcher=launcher)
    if invocation.print_code:
        _print_code(run)
    elif run.trainer.is_global_zero:
        try:
            with run.claim() as folder:
                _lead(run, folder, invocation.arguments)
        except FolderTakenError as error:
            command = _resume_command(error.folder)
            if not command and (best := error.folder / BEST).exists():
                command = f"{program()} fit --ckpt_path {shown(best)}"
            raise InputError(
                f"{error.folder} already holds a run.\nPass another --run_dir"
                + (f", or resume it: {command}" if command else ".")
            ) from None
    elif run.was_finished:
        run.meet_other_tasks()
    else:
        _follow(run)
    return run


def _print_code(run: Fitting) -> None:
    for number, variant in enumerate(variants := run.compile(), 1):
        console.print(f"Timestep {number} of {len(variants)}:\n{variant}\n")
    if not variants:
        console.print("Nothing is compiled: this learner runs in PyTorch, or on its own kernel.")


def _lead(run: Fitting, folder: Path, arguments: Sequence[str]) -> None:
    """Train, keep the run's files and talk to the user."""
    parts, began = run.parts, time.perf_counter()
    if run.was_finished:
        run.meet_other_tasks()
        how = "was stopped early at" if run.was_stopped_early else "has reached"
        console.print(f"This run {how} timestep {parts.engine.clock:,}: nothing is left to do.")
        typed = shlex.join(arguments)  # Its folder may be new, or have lost its config.
        print_rows({"extend": f"{program()} fit {typed}{_going_on(run, run.was_stopped_early)}"})
        return
    for line in parts.stream._framework.describe() + parts.notes:
        console.print(line)
    try:
        run.train(folder)
    except Stopped:
        console.print(f"Stopped at timestep {parts.engine.clock:,}.")
        if command := _resume_command(folder):
            print_rows({"resume": command})
        raise
    except DivergedError as error:
        kept = folder / LAST
        raise InputError(
            f"{error} The last good checkpoint is {kept}." if kept.exists() else str(error)
        ) from None
    except RuntimeError as error:
        if run.trainer.world_size == 1 or not lost_a_process(error):
            raise
        remedy = f"Resume: {command}" if (command := _resume_command(folder)) else "Start it again."
        raise InputError(f"another process of this run has ended.\n{remedy}") from None
    _summarise(run, folder, time.perf_counter() - began)


def _follow(run: Fitting) -> None:
    """Train in silence. Lightning would kill the first process if this one failed before it."""
    try:
        run.train(None)
    except (Stopped, DivergedError):
        pass
    except RuntimeError as error:
        if not lost_a_process(error):
            raise
        sys.exit(1)


def _summarise(run: Fitting, folder: Path, seconds: float) -> None:
    engine, best = run.parts.engine, run.parts.checkpointing
    console.print(
        f"Reached timestep {engine.clock:,} in {seconds:.1f} s "
        f"{'as compiled code' if engine.ran_natively else 'in PyTorch'} "
        f"({run.pacing.timesteps_per_second:,.0f} timesteps/s while training)."
    )
    if best.stopped_early:
        console.print(f"Stopped early. {best.stopped_early}")
    rows = score_rows(run.parts.learner, run.parts.stream)
    if best.writes and best.best_clock not in (None, engine.clock):
        rows["best.ckpt"] = f"timestep {best.best_clock:,}, by val/{best.metric}"
    rows["files"] = shown(folder)
    rows["watch"] = f"{executable('tensorboard')} --logdir {shown(folder)}"
    if best.writes and (command := _resume_command(folder)):
        rows["resume"] = command + _going_on(run, bool(best.stopped_early))
    print_rows(rows)


def _resume_command(folder: Path) -> str:
    """Empty if there is nothing to resume."""
    if not (folder / LAST).exists():
        return ""
    if not (folder / CONFIG).exists():
        return f"{program()} fit --ckpt_path {shown(folder / LAST)}"
    return f"{program()} fit --config {shown(folder / CONFIG)} --ckpt_path last"


def _going_on(run: Fitting, stopped_early: bool) -> str:
    """The flags that lift what has ended the run."""
    flags = " --trainer.callbacks '[]'" if stopped_early else ""
    if run.trainer.max_steps >= 0:
        flags += " --trainer.max_steps -1"
    if run.has_reached_its_length:
        passes = -(-run.parts.engine.clock // run.parts.stream._framework.pass_steps)
        flags += f" --trainer.max_epochs {max(1, 2 * passes)}"
    return flags
