"""Training or simulating a model, and opening one."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from datamodules.errors import check_range
from datamodules.readers.memory import InMemory
from datamodules.textbook import Steady
from lightning_app.callbacks.monitors import timesteps_in
from lightning_app.config.settings import Settings
from lightning_app.inference.model import Model
from lightning_app.inference.obtaining import opened, trained, with_data


def fit(
    config: str | Path | Mapping[str, Any],
    data: Any = None,
    overrides: Mapping[str, Any] | None = None,
    run_dir: str | Path | None = None,
) -> Model:
    """Train as the command `fit` does. An interrupt returns what was learned so far.

    Args:
        config: A shipped name such as `impression/recording`, a YAML file, or a config as a dict.
        data: A path, a [timesteps, channels] array, a data frame, or a list of arrays for trials.
            By default, the config's own stream.
        overrides: Options by the names of their flags, such as `{"model.rate": 0.001}`. `"model"`
            may be a rule's class, or an instance that stands for its class and its arguments.
        run_dir: A folder for checkpoints and TensorBoard. Without one, no files are left.
    """
    settings = Settings.of(
        config, {**(overrides or {}), **({"run_dir": run_dir} if run_dir else {})}
    )
    if data is not None:
        given = data if isinstance(data, str | PathLike) else InMemory(data)
        settings = with_data(settings, given)
    return trained(settings)


def simulate(
    rule: Any,
    seconds: float,
    *,
    step_ms: float = 0.1,
    spikes: str | Sequence[str] = (),
    rates: str | Sequence[str] = (),
    variables: Any = (),
    seed: int = 0,
    overrides: Mapping[str, Any] | None = None,
    run_dir: str | Path | None = None,
) -> Model:
    """Run a network that needs no data, with its plasticity on and with no validation.

    Args:
        rule: A rule's class, or an instance. Its stimulus is one channel of zeros.
        seconds: How long to run.
        step_ms: The duration of a timestep.
        spikes: The populations whose spikes to keep, for `Model.spikes`.
        rates: The populations whose rates to keep, for `Model.population_rate`.
        variables: What to sample, for `Model.monitored`. Each is a name, or a dict with a `name`
            and any of `every_seconds`, `every` and `indices`.
        seed: The seed of the synapses, the starting values and the noise.
        overrides: Any other options, as for `fit`.
        run_dir: A folder for checkpoints, TensorBoard and the monitors.
    """
    check_range("step_ms", step_ms, above=0)
    stream = {
        "level": 0,
        "step_ms": step_ms,
        "timesteps": timesteps_in(seconds, step_ms, "seconds"),
    }
    config = {
        "seed_everything": seed,
        "data": {"class_path": Steady, "init_args": stream},
        "gate": {"schedule": "constant"},
        "monitor": {
            "spikes": _listed(spikes),
            "rates": _listed(rates),
            "variables": _listed(variables),
        },
        "trainer": {"limit_val_batches": 0},
    }
    return fit(config, None, {"model": rule, **(overrides or {})}, run_dir)


def _listed(given: Any) -> list[Any]:
    return [given] if isinstance(given, str | Mapping) else list(given)


def load(
    checkpoint: str | Path,
    overrides: Mapping[str, Any] | None = None,
    config: str | Path | None = None,
) -> Model:
    """Open a checkpoint. The data that it was trained on is not needed.

    Args:
        checkpoint: A .ckpt file.
        overrides: Options by the names of their flags. For a rule of your own, `{"model": Rule}`.
        config: The run's config, which is the other way to name a rule or a stream of your own.
    """
    return opened(Path(checkpoint).expanduser(), Settings.of(config, overrides))
