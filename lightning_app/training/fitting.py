"""One run of training, from its settings to its last checkpoint. It prints only its progress."""

from contextlib import AbstractContextManager
from pathlib import Path

import yaml
from pytorch_lightning import Callback
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from datamodules.errors import InputError
from lightning_app.callbacks.base import RunCallback
from lightning_app.callbacks.checkpointing import STOPPED_EARLY
from lightning_app.callbacks.divergence import Divergence
from lightning_app.callbacks.monitor_plots import MonitorPlots
from lightning_app.callbacks.monitoring import Monitoring
from lightning_app.callbacks.pacing import Pacing
from lightning_app.callbacks.progress import ProgressBar
from lightning_app.config.files import flatten
from lightning_app.config.settings import Settings
from lightning_app.runs.checkpoints import Checkpoint
from lightning_app.runs.folder import CONFIG, claim, find_checkpoint
from lightning_app.system.lightning import callbacks_of
from lightning_app.system.slurm import SlurmTasks
from lightning_app.system.storage import write_bytes
from lightning_app.training.assembly import Parts, describe
from lightning_app.training.launchers import Launcher, request
from lightning_app.training.restoring import restore, start_from
from lightning_app.training.trainer import build_trainer, has_progress_bar
from lit_models.engine.launch import Variant

_CHECKED_STEPS = 100  # Other kinds of timestep are compiled and checked when they come.


class Fitting:
    def __init__(
        self, settings: Settings, label: str = "", launcher: Launcher | None = None
    ) -> None:
        """A run with a `label` is part of a larger job, and shows only a bar with that name."""
        # Tasks compare their options first, so that a sweep outlives one that cannot start.
        is_launched = launcher is not None
        if launcher and not launcher.stays_together(request(settings), settings):
            launcher = None
        self.settings, self.resumed_from = settings, find_checkpoint(settings)
        self.checkpoint = Checkpoint.read(self.resumed_from) if self.resumed_from else None
        if self.checkpoint:
            parts = restore(settings, self.checkpoint, same_data=True)
        elif settings.init_from:
            parts = start_from(settings, settings.init_from)
        else:
            parts = Parts(describe(settings)).prepare()
        self.parts, self.config, options = parts, parts.saved_config(), parts.trainer_options
        if launcher and not launcher.stays_together(self._identity(), settings):
            launcher = None
        self.launcher = launcher

        self.pacing = Pacing(
            self.checkpoint.global_step if self.checkpoint else 0,
            options["val_check_interval"],
            options["check_val_every_n_epoch"],
        )
        divergence = Divergence(quiet=bool(label))
        self.monitoring = Monitoring(self.pacing, divergence, parts.inactivation)
        parts.checkpointing.writes = (
            options["enable_checkpointing"] is not False and not options["fast_dev_run"]
        )
        # The order matters: average, check, record, and only then save.
        callbacks: list[Callback] = [
            parts.scaling,
            divergence,
            self.monitoring,
            parts.monitors,
            MonitorPlots(parts.monitors, self.monitoring),
            parts.checkpointing,
        ]
        if options["enable_progress_bar"] is not False and not has_progress_bar(options):
            callbacks.append(ProgressBar(self.pacing, label))
        self.trainer = build_trainer(
            parts,
            [*callbacks, self.pacing],
            one_device=is_launched and not launcher,
            launcher=launcher,
        )
        parts.scaling.check(parts.learner, self.trainer.world_size)

    def claim(self) -> AbstractContextManager[Path]:
        """The run's folder, locked."""
        return claim(
            self.settings, self.resumed_from, self.parts.trainer_options["default_root_dir"]
        )

    def compile(self) -> list[Variant]:
        engine, stream = self.parts.engine, self.parts.stream
        chunk = stream.read(
            "train", engine.clock, min(_CHECKED_STEPS, stream._framework.batch_steps)
        )
        return engine.compile_for(self.parts.monitors.mark(self.parts.mark(chunk)))

    @property
    def has_reached_its_length(self) -> bool:
        return self.parts.engine.clock >= Pacing.last_timestep(self.trainer, self.parts.stream)

    @property
    def was_stopped_early(self) -> bool:
        """That holds for as long as the user leaves the callbacks as they were."""
        if not (self.checkpoint and self.checkpoint.extras.get(STOPPED_EARLY)):
            return False
        then, now = (c["trainer"].get("callbacks") for c in (self.checkpoint.config, self.config))
        return now == then or self.settings.given("trainer.callbacks") is None

    @property
    def was_finished(self) -> bool:
        """Whether it resumes a run that has nothing left to do."""
        at_last_step = 0 <= self.trainer.max_steps <= self.pacing.global_step
        return bool(self.checkpoint) and (
            self.has_reached_its_length or at_last_step or self.was_stopped_early
        )

    def train(self, folder: Path | None) -> None:
        """Without a folder it writes nothing."""
        learner = self.parts.learner
        self.compile()
        if folder:
            write_bytes(folder / CONFIG, yaml.safe_dump(self.config, sort_keys=False).encode())
        for callback in callbacks_of(self.trainer):
            if isinstance(callback, RunCallback):
                callback.folder, callback.config = folder, self.config
            if self.checkpoint:
                callback.on_load_checkpoint(self.trainer, learner, self.checkpoint.content())
            if self.checkpoint and (state := self.checkpoint.callbacks.get(callback.state_key)):
                callback.load_state_dict(state)
        self.meet_other_tasks()
        try:
            self.trainer.fit(learner, datamodule=self.parts.stream)
        except MisconfigurationException as error:
            raise InputError(f"the --trainer options cannot be used.\n{error}") from None
        except RuntimeError as error:
            if str(error).startswith("Early stopping"):  # Its metric does not exist.
                raise InputError(f"the --trainer.callbacks cannot be used.\n{error}") from None
            raise

    def meet_other_tasks(self) -> None:
        """Under `srun`, wait until all tasks are ready."""
        if self.launcher and isinstance(tasks := self.launcher.environment, SlurmTasks):
            tasks.start_together()

    def _identity(self) -> object:
        """What all processes of one run share. Each may have its own copy of data."""
        options = {k: v for k, v in flatten(self.config).items() if k != "data.path"}
        return (
            sorted(options.items()),
            self.parts.stream._framework.fingerprint(),
            self.parts.engine.clock,
        )
