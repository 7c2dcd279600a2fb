"""`fit`."""

import sys
import time
from pathlib import Path

from datamodules.errors import InputError
from lightning_app.callbacks.divergence import DivergedError
from lightning_app.commands.invocation import Invocation
from lightning_app.runs.folder import CONFIG, LAST, FolderTakenError, claim
from lightning_app.system.console import console, executable, print_rows, program, shown
from lightning_app.system.processes import lost_a_process
from lightning_app.system.signals import Stopped
from lightning_app.training.fitting import Fitting
from lightning_app.training.scores import score_rows


def fit(invocation: Invocation) -> Fitting:
    run = Fitting(invocation.settings)
    if invocation.print_code:
        _print_code(run)
    elif run.trainer.is_global_zero:
        try:
            with claim(run.settings, run.resumed_from) as folder:
                _lead(run, folder)
        except FolderTakenError as error:
            raise InputError(
                f"{error.folder} already holds a run.\n"
                f"Pass another --run_dir, or resume it: {_resume_command(error.folder)}"
            ) from None
    else:
        _follow(run)
    return run


def _print_code(run: Fitting) -> None:
    for number, variant in enumerate(variants := run.compile(), 1):
        console.print(f"Timestep {number} of {len(variants)}:\n{variant}\n")
    if not variants:
        console.print("Nothing is compiled: this learner runs in PyTorch, or on its own kernel.")


def _lead(run: Fitting, folder: Path) -> None:
    """Train, keep the run's files and talk to the user."""
    parts, began = run.parts, time.perf_counter()
    if run.was_finished:
        console.print(
            f"This run has reached timestep {parts.engine.clock:,}: nothing is left to do."
        )
        print_rows({"extend": _next_command(run, folder if (folder / CONFIG).exists() else None)})
        return
    for line in parts.stream.describe() + parts.notes:
        console.print(line)
    try:
        run.train(folder)
    except Stopped:
        console.print(f"Stopped at timestep {parts.engine.clock:,}.")
        if (folder / LAST).exists():
            print_rows({"resume": _resume_command(folder)})
        raise
    except DivergedError as error:
        kept = folder / LAST
        raise InputError(
            f"{error} The last good checkpoint is {kept}." if kept.exists() else str(error)
        ) from None
    except RuntimeError as error:
        if run.trainer.world_size == 1 or not lost_a_process(error):
            raise
        raise InputError(
            f"another process of this run has ended.\nResume: {_resume_command(folder)}"
        ) from None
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
        f"{'as compiled code' if engine.is_compiled else 'in PyTorch'} "
        f"({run.pacing.timesteps_per_second:,.0f} timesteps/s while training)."
    )
    rows = score_rows(run.parts.learner, run.parts.stream)
    if best.best_clock not in (None, engine.clock):
        rows["best.ckpt"] = f"timestep {best.best_clock:,}, by val/{best.metric}"
    rows["files"] = shown(folder)
    rows["watch"] = f"{executable('tensorboard')} --logdir {shown(folder)}"
    rows["resume"] = _next_command(run, folder)
    print_rows(rows)


def _resume_command(folder: Path) -> str:
    return f"{program()} fit --config {shown(folder / CONFIG)} --ckpt_path last"


def _next_command(run: Fitting, folder: Path | None) -> str:
    command = _resume_command(folder) if folder else "the same command with"
    if run.trainer.max_steps >= 0:
        command += " --trainer.max_steps -1"
    if run.has_reached_its_length:
        passes = -(-run.parts.engine.clock // run.parts.stream.pass_steps)
        command += f" --trainer.max_epochs {max(1, 2 * passes)}"
    return command
