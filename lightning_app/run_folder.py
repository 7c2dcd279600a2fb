"""Where a run keeps its files."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from datamodules.errors import InputError
from lightning_app.console import program, shown
from lightning_app.invocation import Invocation

CONFIG, LAST, BEST, METRICS = "config.yaml", "last.ckpt", "best.ckpt", "metrics.json"
_ROOT = Path("checkpoints")


def find_checkpoint(invocation: Invocation) -> Path | None:
    """The file that `--ckpt_path` means."""
    name = invocation.ckpt_path
    if name not in ("last", "best"):
        return None if name is None else Path(name).expanduser()
    saved = [path.parent for path in invocation.configs if path.name == CONFIG]
    folder = invocation.run_dir or next(iter(saved), None)
    if folder is None:
        raise InputError(
            f"--ckpt_path {name} means this run's {name} checkpoint, but no run is named.\n"
            f"Pass --config RUN/{CONFIG} or --run_dir RUN, or give the checkpoint's path."
        )
    if not (path := folder / f"{name}.ckpt").is_file():
        raise InputError(
            f"--ckpt_path {name}: there is no {path.name} in {folder}.\n"
            "Name the folder of a run that has saved one, or leave --ckpt_path out to start afresh."
        )
    return path


def require_checkpoint(invocation: Invocation) -> Path:
    if path := find_checkpoint(invocation):
        return path
    raise InputError(f"{invocation.command} needs a checkpoint.\nPass --ckpt_path RUN/{BEST}.")


@contextmanager
def claim(invocation: Invocation, checkpoint: Path | None) -> Iterator[Path]:
    """The folder for `fit`, locked against other runs.

    A run goes on in its own folder only from its last checkpoint. From any other it would overwrite
    later work, so it becomes a new run.
    """
    home = checkpoint.parent if checkpoint and checkpoint.name == LAST else None
    folder = invocation.run_dir or home or _new_folder(_name(invocation, checkpoint))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # The system drops the lock when the process ends, however it ends.
        lock = FileLock(folder / ".lock", blocking=False).acquire()
    except Timeout:
        raise InputError(
            f"another run is using {folder}.\nWait for it to end, or pass another --run_dir."
        ) from None
    except OSError as error:
        raise InputError(
            f"{folder} cannot be used as a run's folder: {error.strerror}.\nPass another --run_dir."
        ) from None
    with lock:
        if not (home and home.samefile(folder)) and any(
            (folder / n).exists() for n in (LAST, BEST, METRICS)
        ):
            raise InputError(
                f"{folder} already holds a run.\n"
                f"Pass another --run_dir, or resume it: {resume_command(folder)}"
            )
        yield folder


def resume_command(folder: Path) -> str:
    return f"{program()} fit --config {shown(folder / CONFIG)} --ckpt_path last"


def _name(invocation: Invocation, checkpoint: Path | None) -> str:
    """The first config's name. A run that starts from another run's files is named like it."""
    source = next(iter(invocation.configs), checkpoint)
    if source is None:
        return "run"
    if source.name != CONFIG and source != checkpoint:
        return source.stem
    folder = source.resolve().parent
    return folder.parent.name if folder.name.isdecimal() else folder.name


def _new_folder(name: str) -> Path:
    parent = _ROOT / name
    parent.mkdir(parents=True, exist_ok=True)
    taken = [int(path.name) for path in parent.iterdir() if path.name.isdecimal()]
    for number in itertools.count(max(taken, default=0) + 1):
        try:
            (parent / str(number)).mkdir()
        except FileExistsError:  # Another run has just taken it.
            continue
        break
    return parent / str(number)
