"""Divides a grid's points among runs. Points that differ only in rates or durations share one."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from datamodules.errors import InputError
from lightning_app.config.grid import Grid, Point, label_of
from lightning_app.config.settings import Settings
from lightning_app.inference.obtaining import with_stand_in
from lightning_app.training.assembly import Parts, describe
from lightning_app.training.restoring import start_from

Apply = Callable[[Settings, Mapping[str, Any]], Settings]
"""Adds options to settings, so that they win over all that is there."""

_JOINT_LIMITS = "callbacks", "max_time", "max_steps", "limit_train_batches", "limit_val_batches"
"""Trainer options through which replicas affect each other: by their mean, time or chunk size."""


@dataclass(frozen=True)
class PlannedRun:
    """With P points, seed s of the p-th is replica s·P + p, as in any scan over replicas."""

    settings: Settings
    points: list[Point]
    seeds: int
    options: dict[str, Any]
    """The scanned options that have one value in this run."""

    def replicas_of(self, point: Point) -> range:
        count = len(self.points)
        return range(self.points.index(point), self.seeds * count, count)


def plan(settings: Settings, grid: Grid, apply: Apply) -> dict[str, PlannedRun]:
    """The runs, by the names of their folders. Their options are checked; no data is opened."""
    if settings.ckpt_path:
        raise InputError("a scan takes no ckpt_path.\nTo resume one, give it the same run_dir.")
    for name in filter(settings.is_override, grid.values):
        raise InputError(f"--{name} is scanned, and also set.\nLeave out one of the two.")
    runs = sorted(_Planner(settings, grid, apply).runs(), key=lambda run: run.points)
    return {_folder_name(number, run): run for number, run in enumerate(runs, 1)}


@contextmanager
def naming(options: Mapping[str, Any]) -> Iterator[None]:
    """Says in an error where in the grid it arose."""
    try:
        yield
    except InputError as error:
        if not options:
            raise
        raise InputError(f"at {label_of(options)}: {error}") from None


@dataclass
class _Planner:
    settings: Settings
    grid: Grid
    apply: Apply

    def runs(self) -> Iterator[PlannedRun]:
        carried = self._carried()
        groups: dict[Point, list[Point]] = {}
        for point in self.grid.points:
            positions = zip(self.grid.values, point, strict=True)
            first = tuple(0 if name in carried else position for name, position in positions)
            groups.setdefault(first, []).append(point)
        for first in _each_value_early(groups):
            if carried and (run := self._shared(groups[first], carried)):
                yield run
            else:
                yield from (self._alone(point)[0] for point in _each_value_early(groups[first]))

    def _carried(self) -> list[str]:
        """The scanned options of which each replica can have its own value."""
        _, parts = self._alone(self.grid.points[0])
        able = [
            *(f"model.{name}" for name in parts.learner._framework.rates),
            *parts.gate.durations,
        ]
        return [
            name
            for name, values in self.grid.values.items()
            if name in able and len(values) > 1 and all(type(v) in (int, float) for v in values)
        ]

    def _alone(self, point: Point) -> tuple[PlannedRun, Parts]:
        options = self.grid.options(point)
        settings = self._settings(options)
        with naming(options):
            parts = _parts(settings)
            for name in parts.engine.ensemble.scanned:
                raise InputError(
                    f"--{name} is a list, and a point of a scan has one value.\n"
                    "Give it one number, or scan over its numbers."
                )
        return PlannedRun(settings, [point], parts.engine.ensemble.total, options), parts

    def _shared(self, points: list[Point], carried: list[str]) -> PlannedRun | None:
        """One run for these points, or None if that would not train each as it would be alone."""
        first, parts = self._alone(points[0])
        if any(parts.trainer_options[name] not in (None, -1, []) for name in _JOINT_LIMITS):
            return None
        lists = {name: [self.grid.options(point)[name] for point in points] for name in carried}
        replicas = {"model.replicas": first.seeds * len(points)}
        settings = self._settings(first.options | lists | replicas)
        try:
            scanned = _parts(settings).engine.ensemble.scanned
        except (InputError, TypeError):
            # A rule may take no list for its rate. If a value is wrong, its own point will say so.
            return None
        common = {name: value for name, value in first.options.items() if name not in carried}
        return PlannedRun(settings, points, first.seeds, common) if scanned == lists else None

    def _settings(self, options: Mapping[str, Any]) -> Settings:
        """A whole section goes first, so that it cannot undo one of its options."""
        ordered = dict(sorted(options.items(), key=lambda option: option[0].count(".")))
        return with_stand_in(self.apply(self.settings, ordered))


def _parts(settings: Settings) -> Parts:
    if settings.init_from:
        return start_from(settings, settings.init_from)
    return Parts(describe(settings))


def _each_value_early(points: Iterable[Point]) -> list[Point]:
    """Those that leave the first point in only one option go first, so a bad value is soon met."""
    return sorted(points, key=lambda point: sum(position > 0 for position in point))


def _folder_name(number: int, run: PlannedRun) -> str:
    """Such as `run2_delay=10`, which is also what TensorBoard calls it."""
    label = label_of({name.rpartition(".")[2]: value for name, value in run.options.items()})
    words = re.findall(r"[\w.=-]+", label.replace("[", ""), re.ASCII)
    return "_".join([f"run{number}", *words])[:80].rstrip(".")
