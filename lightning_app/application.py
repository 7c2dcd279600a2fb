"""From configs and flags to a learner, a stream and a Trainer, through LightningCLI."""

import json
import logging
import sys
import warnings
from argparse import ArgumentError
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
import yaml
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI

from datamodules.chunk import Chunk
from datamodules.errors import InputError, check_range
from datamodules.stream import Stream
from lightning_app.callbacks.checkpointing import Checkpointing
from lightning_app.callbacks.curve_fitting import CurveFitting
from lightning_app.callbacks.inactivation import Inactivation
from lightning_app.callbacks.phase_gating import PhaseGating
from lightning_app.callbacks.scaling import Scaling
from lightning_app.config_files import flatten
from lightning_app.console import program
from lightning_app.invocation import Invocation, own_options
from lightning_app.parse_errors import explain
from lightning_app.trainer import build_trainer
from lit_models.engine.slips import check_definition
from lit_models.learner import Learner

_TRAINER_DEFAULTS = {
    "accelerator": "cpu",
    "devices": 1,
    "max_epochs": 1,
    "check_val_every_n_epoch": None,
    "logger": False,
    "enable_model_summary": False,
}


class Application(LightningCLI):
    """What a command works with. `stored` is a checkpoint's config, which all else overrides."""

    model: Learner
    datamodule: Stream

    def __init__(self, invocation: Invocation, stored: dict[str, Any] | None = None) -> None:
        _quieten_lightning()
        if (here := str(Path.cwd())) not in sys.path:  # For a rule or a stream of the user's own.
            sys.path.append(here)
        self.invocation = invocation
        self.notes: list[str] = []
        layers = [stored] if stored else []
        layers += invocation.configs.values()
        if not layers and not invocation.overrides:
            raise InputError(
                "there is no config.\nPass one, such as --config impression/synthetic."
            )
        super().__init__(
            Learner,
            Stream,
            subclass_mode_model=True,
            subclass_mode_data=True,
            save_config_callback=None,
            trainer_defaults=_TRAINER_DEFAULTS,
            seed_everything_default=0,
            parser_kwargs={
                "prog": f"{program()} {invocation.command}",
                "exit_on_error": False,
                "allow_abbrev": False,
            },
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            run=False,
            args=list(_arguments(layers, invocation.overrides)),
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(PhaseGating, "gate")
        parser.add_lightning_class_args(Inactivation, "inactivation")
        parser.add_lightning_class_args(Checkpointing, "checkpoint")
        parser.add_lightning_class_args(Scaling, "scaling")
        if self.invocation.wants_help:
            for name, option in own_options(self.invocation.command).items():
                if name != "seed_everything":  # LightningCLI lists that one.
                    parser.add_argument(f"--{name}", help=option.help)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        try:
            self.config = parser.parse_args(args)
        except ArgumentError as error:
            raise explain(error, parser, self.invocation) from None

    def _set_seed(self) -> None:
        if isinstance(seed := self.config.seed_everything, bool):
            raise InputError(f"--seed_everything is {seed}.\nGive a number, so the run can resume.")
        check_range("seed_everything", seed, least=0, most=2**32 - 1)
        if self.invocation.command == "fit":  # Loading must not reseed a notebook.
            super()._set_seed()

    def instantiate_classes(self) -> None:
        """Everything but the Trainer, which only some commands need."""
        try:
            self.config_init = self.parser.instantiate(self.config)
        except ValueError as error:  # The parser wraps what a constructor raises.
            if isinstance(error.__cause__, InputError):
                raise error.__cause__ from None
            raise
        self.model, self.datamodule = self.config_init.model, self.config_init.data
        self.model.seed = self.datamodule.seed = int(self.config.seed_everything)
        self.model.step_ms = self.datamodule.step_ms or self.model.step_ms
        self.model.scan(self.config_init.gate.durations)

    def prepare(self) -> None:
        """Open the data, and build the network to fit it."""
        self.datamodule.open()
        self.build_network(len(self.datamodule.channels))
        self.check_data()

    def check_data(self) -> None:
        """Refuse data that does not suit the learner or the events, before a run gets a folder."""
        first = self.datamodule.read("train", 0, 1)
        self.model.check(self.config_init.gate.mark(first, self.model))
        check_definition(self.model, first)
        self.config_init.inactivation.check(first)
        opens, task = self.config_init.gate.closed_until, self.datamodule.task_start
        if task not in (None, opens):
            self.notes.append(
                f"warning: the task starts at timestep {task:,}, and the gate opens at {opens:,}. "
                f"Unless that is meant, pass --gate.closed_until {task}."
            )

    def build_network(self, channels: int) -> None:
        self.model.prepare(channels)
        self.config_init.inactivation.attach(self.model, self.datamodule)

    def mark(self, chunk: Chunk) -> Chunk:
        """What the callbacks write into a chunk, for work outside a Trainer."""
        if chunk.split == "train":
            self.config_init.gate.mark(chunk, self.model)
        elif chunk.split == "test":
            self.config_init.gate.mark_for_test(chunk)
        marked: Chunk = self.config_init.inactivation.mark(chunk)
        return marked

    def saved_config(self) -> dict[str, Any]:
        """The whole config. Trainer options left at their defaults are Lightning's to change."""
        config: dict[str, Any] = yaml.safe_load(self.parser.dump(self.config, skip_unset=False))
        defaults = self.parser.get_defaults().trainer
        config["trainer"] = {
            name: value
            for name, value in config["trainer"].items()
            if name in _TRAINER_DEFAULTS or value != defaults[name]
        }
        config["model"]["init_args"]["replicas"] = self.model.ensemble.total
        config["data"]["init_args"] |= self.datamodule.settled_options()
        return config

    def build_trainer(
        self, callbacks: Sequence[Callback] = (), one_device: bool = False
    ) -> Trainer:
        options = dict(vars(self.config_init.trainer))
        if self.model.is_compiled and options["accelerator"] == "cpu":
            torch.set_num_threads(1)  # PyTorch's idle threads would spin on the replicas' cores.
        if one_device:
            options |= {"devices": 1, "num_nodes": 1, "strategy": "auto"}
        ours = self.config_init.gate, self.config_init.inactivation, CurveFitting()
        return build_trainer(options, self.datamodule, ours, callbacks)


def _arguments(layers: list[dict[str, Any]], overrides: list[str]) -> Iterator[str]:
    """A list of events replaces an earlier one, whose keys the parser would merge into it."""
    events = "inactivation.events"
    for layer in layers:
        if events in flatten(layer):
            yield f"--{events}=[]"
        yield f"--config={json.dumps(layer)}"
    for flag in overrides:
        if flag.startswith((f"--{events}=", "--inactivation=")):
            yield f"--{events}=[]"
        yield flag


def _quieten_lightning() -> None:
    for name in "pytorch_lightning", "lightning_fabric":
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*recommended to use .*sync_dist")  # Already gathered.
    warnings.filterwarnings("ignore", ".*available but not used")
    warnings.filterwarnings("ignore", ".*configure_optimizers` returned `None`")
