"""Training with every combination of some options."""

from collections.abc import Mapping
from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from typing import Any

from datamodules.errors import InputError
from datamodules.readers.memory import InMemory
from lightning_app.config.grid import Grid
from lightning_app.config.settings import Settings
from lightning_app.inference.obtaining import is_interrupt, with_data
from lightning_app.studies.scans.scan import Scan
from lightning_app.system.console import console
from lightning_app.system.lightning import contained
from lit_models.engine.memory_limits import within_memory


def scan(
    config: str | Path | Mapping[str, Any],
    grid: Mapping[str, Any],
    data: Any = None,
    overrides: Mapping[str, Any] | None = None,
    run_dir: str | Path | None = None,
) -> dict[str, list[Any]]:
    """Train with every combination of the grid's values. An interrupt returns what is finished.

    Args:
        config: As for `fit`.
        grid: A list of values for each option, such as `{"model.rate": [0.003, 0.01]}`.
        data: As for `fit`.
        overrides: The options that all points share. `model.replicas` is the seeds of each point.
        run_dir: A folder for `scan.csv` and the runs, in which the same call goes on where it was
            stopped. Without one, no files are left.

    Returns:
        Equally long columns, with a row for each seed of each point: the scanned options,
        `replica`, the final validation metrics, `run`, `run_replica` and `note`.
    """
    if not isinstance(grid, Mapping):
        raise InputError(
            f"the grid is a {type(grid).__name__}.\n"
            'Give a dict such as {"model.rate": [0.003, 0.01]}, and then the data.'
        )
    crossed = Grid(list(grid.items()))
    settings = Settings.of(
        config, {**(overrides or {}), **({"run_dir": run_dir} if run_dir else {})}
    )
    if data is not None:
        given = data if isinstance(data, str | PathLike) else InMemory(data)
        settings = with_data(settings, given)
    with contained(), within_memory():
        study = Scan(settings, crossed, _with_overrides)
        with study.claim() if settings.run_dir else nullcontext() as folder:
            try:
                study.train(folder)
            except (KeyboardInterrupt, SystemExit) as stop:
                if not is_interrupt(stop):
                    raise
                done, total = len(study.outcomes), len(study.runs)
                console.print(f"Stopped with {done} of {total} runs finished.")
    return study.table()


def _with_overrides(settings: Settings, options: Mapping[str, Any]) -> Settings:
    return settings.overridden(Settings.of(None, options).overrides)
