"""Where a run keeps its files."""

import itertools
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from datamodules.errors import InputError
from lightning_app.config.settings import Settings

CONFIG, LAST, BEST, METRICS = "config.yaml", "last.ckpt", "best.ckpt", "metrics.json"
_ROOT = Path("checkpoints")


class FolderTakenError(InputError):
    def __init__(self, folder: Path) -> None:
        resume = ', or resume it with the override {"ckpt_path": "last"}' * (folder / LAST).exists()
        super().__init__(f"{folder} already holds a run.\nGive another run_dir{resume}.")
        self.folder = folder


def find_checkpoint(settings: Settings) -> Path | None:
    """The file that `--ckpt_path` means."""
    name = settings.ckpt_path
    if name not in ("last", "best"):
        return None if name is None else Path(name).expanduser()
    saved = [path.parent for path in settings.files if path.name == CONFIG]
    folder = settings.run_dir or next(iter(saved), None)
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


@contextmanager
def claim(settings: Settings, checkpoint: Path | None, root: str | Path | None) -> Iterator[Path]:
    """The folder for `fit`, locked against other runs.

    A run goes on in its own folder only from its last checkpoint. From any other it would overwrite
    later work, so it becomes a new run.
    """
    home = checkpoint.parent if checkpoint and checkpoint.name == LAST else None
    folder = (
        settings.run_dir
        or home
        or _new_folder(Path(root or _ROOT).expanduser() / _name(settings, checkpoint))
    )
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
        if not (home and home.samefile(folder)) and _holds_a_run(folder):
            raise FolderTakenError(folder)
        yield folder


def _holds_a_run(folder: Path) -> bool:
    """Whether a new run would overwrite work.

    A run that ended before its first checkpoint has left at most the untrained network's scores.
    """
    if (folder / LAST).exists() or (folder / BEST).exists():
        return True
    try:
        return bool(json.loads((folder / METRICS).read_bytes())["timesteps"] != 0)
    except FileNotFoundError:
        return False
    except (OSError, ValueError, LookupError, TypeError):  # It is someone else's file.
        return True


def _name(settings: Settings, checkpoint: Path | None) -> str:
    """The first config's name. A run that starts from another run's files is named like it."""
    source = next(iter(settings.files), checkpoint)
    if source is None:
        return "run"
    if source.name != CONFIG and source != checkpoint:
        return source.stem
    folder = source.resolve().parent
    return folder.parent.name if folder.name.isdecimal() else folder.name


def _new_folder(parent: Path) -> Path:
    parent.mkdir(parents=True, exist_ok=True)
    taken = [int(path.name) for path in parent.iterdir() if path.name.isdecimal()]
    for number in itertools.count(max(taken, default=0) + 1):
        try:
            (parent / str(number)).mkdir()
        except FileExistsError:  # Another run has just taken it.
            continue
        break
    return parent / str(number)
