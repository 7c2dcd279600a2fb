"""The learner, the stream and the callbacks that a description asks for, fitted to each other."""

import sys
from functools import cache
from pathlib import Path
from typing import Any

from pytorch_lightning import seed_everything
from pytorch_lightning.cli import LightningArgumentParser

from datamodules.chunk import Chunk
from datamodules.environment import Environment
from datamodules.recording import Recording
from datamodules.stream import Stream
from lightning_app.callbacks.checkpointing import Checkpointing
from lightning_app.callbacks.inactivation import Inactivation
from lightning_app.callbacks.monitors import Monitors
from lightning_app.callbacks.phase_gating import PhaseGating
from lightning_app.callbacks.scaling import Scaling
from lightning_app.config.description import Description, new_parser
from lightning_app.config.settings import Config, Settings
from lit_models.engine.rule_checks import check_definition
from lit_models.engine.time_constants import timestep_warnings
from lit_models.learner import Learner

CALLBACKS = {
    "gate": PhaseGating,
    "inactivation": Inactivation,
    "monitor": Monitors,
    "checkpoint": Checkpointing,
    "scaling": Scaling,
}


def describe(settings: Settings, stored: Config | None = None) -> Description:
    if (here := str(Path.cwd())) not in sys.path:  # For a rule or a stream of the user's own.
        sys.path.append(here)
    return Description.of(settings, _parser(), stored)


@cache
def _parser() -> LightningArgumentParser:
    return new_parser(CALLBACKS)


class Parts:
    """It seeds the global generators, so build it within `system.lightning.contained`."""

    def __init__(self, description: Description) -> None:
        seed_everything(description.seed, workers=True, verbose=False)
        built = description.instantiate()
        self.description = description
        self.learner: Learner = built.model
        self.stream: Stream = built.data
        self.gate: PhaseGating = built.gate
        self.inactivation: Inactivation = built.inactivation
        self.monitors: Monitors = built.monitor
        self.checkpointing: Checkpointing = built.checkpoint
        self.scaling: Scaling = built.scaling
        self.trainer_options: dict[str, Any] = built.trainer
        self.notes: list[str] = []

        self.engine = self.learner._framework.engine
        self.engine.seed = self.stream.seed = description.seed
        self.learner.step_ms = self.stream._framework.step_ms or self.learner.step_ms
        self.learner._framework.expect_gaps(self.stream)
        self.engine.scan(self.gate.durations)
        if (recording := description.settings.recording) is not None:
            self.stream._framework.take(recording)

    def prepare(self) -> "Parts":
        """Open the data, and build the network to fit it."""
        self.stream._framework.open_for(self.engine.seed)
        self.learner._framework.prepare_for(self.stream)
        self.inactivation.attach(self.learner, self.stream)
        self.check_data()
        return self

    def check_data(self) -> None:
        """Refuse data that does not suit the learner or the events, before a run gets a folder."""
        first = self.stream.read("train", 0, 1)
        if self.engine.loop and isinstance(self.stream, Environment):
            self.engine.loop.meet(self.stream)
        self.engine.check(self.gate.mark(first, self.learner))
        self.learner._framework.observer.check(first)
        check_definition(self.engine, first)
        self.inactivation.check(first)
        self.monitors.attach(self.learner, first)
        self.notes += timestep_warnings(self.engine, first) + self._scaling_warnings()
        opens, task = self.gate.closed_until, self.stream._framework.task_start
        if task not in (None, opens):
            self.notes.append(
                f"warning: the task starts at timestep {task:,}, and the gate opens at {opens:,}. "
                f"Unless that is meant, pass --gate.closed_until {task}."
            )

    def _scaling_warnings(self) -> list[str]:
        """A rule that draws spikes from its stimulus takes that for a rate."""
        is_guessed = self.description.settings.given("data.scaling") is None
        draws_spikes = self.learner.uniform_noise and not self.learner._framework.is_family
        if not (isinstance(self.stream, Recording) and draws_spikes and is_guessed):
            return []
        if self.stream.scaling == "none":
            return []
        return [
            "warning: the data are standardised before they reach this spiking rule. For rates in "
            "their own units, pass --data.scaling none, --data.step_ms and --data.piece_steps null."
        ]

    def mark(self, chunk: Chunk) -> Chunk:
        """What the callbacks write into a chunk, for work outside a Trainer."""
        if chunk.split == "train":
            self.gate.mark(chunk, self.learner)
        elif chunk.split == "test":
            self.gate.mark_for_test(chunk)
        return self.inactivation.mark(chunk)

    def saved_config(self) -> Config:
        """With what was worked out since it was described."""
        config = self.description.as_config()
        config["model"].setdefault("init_args", {})["replicas"] = self.engine.ensemble.total
        config["data"].setdefault("init_args", {}).update(self.stream._framework.settled_options())
        return config
