"""`scan`."""

import shlex
from itertools import pairwise
from pathlib import Path

import torch

from lightning_app.commands.invocation import Invocation, with_flags
from lightning_app.config.grid import as_text
from lightning_app.studies.scans.identity import TABLE
from lightning_app.studies.scans.scan import Scan, Table
from lightning_app.system.console import console, executable, print_rows, program, shown
from lightning_app.system.signals import Stopped
from lightning_app.training.scores import mean_and_spread


def scan(invocation: Invocation) -> None:
    grid = invocation.grid()
    study = Scan(invocation.settings, grid, with_flags)
    with study.claim() as folder:
        try:
            study.train(folder)
        except Stopped:
            console.print(f"Stopped with {len(study.outcomes)} of {len(study.runs)} runs finished.")
            print_rows({"resume": _resume_command(invocation, folder)})
            raise
    _print_aligned(_summary(study.table(), list(grid.values)))
    watch = f"{executable('tensorboard')} --logdir {shown(folder)}"
    print_rows({"table": shown(folder / TABLE), "watch": watch})


def _resume_command(invocation: Invocation, folder: Path) -> str:
    place = "" if invocation.settings.run_dir else f" --run_dir {shown(folder)}"
    return f"{program()} scan {shlex.join(invocation.arguments)}{place}"


def _summary(table: Table, options: list[str]) -> list[list[str]]:
    """A header, and a line for each point with the mean ± sd over its seeds."""
    metrics = [name for name in table if name.startswith("val/")]
    starts = [row for row, seed in enumerate(table["replica"]) if seed == 0]
    lines = [[*options, "seeds", *metrics, "note" if any(table["note"]) else ""]]
    for start, stop in pairwise([*starts, len(table["replica"])]):
        line = [as_text(table[name][start]) for name in options] + [str(stop - start)]
        for name in metrics:
            line.append(mean_and_spread(torch.tensor(table[name][start:stop], dtype=torch.float64)))
        lines.append([*line, _note(table["note"][start:stop])])
    return lines


def _note(notes: list[str]) -> str:
    """One note for all the seeds of a point. They differ only where some have diverged."""
    if len(set(notes)) == 1:
        return notes[0]
    lost = sum(note.startswith("diverged") for note in notes)
    return f"{lost} of {len(notes)} seeds diverged, and are left out"


def _print_aligned(lines: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = (cell.ljust(width) for cell, width in zip(line, widths, strict=True))
        console.print("  ".join(cells).rstrip())
