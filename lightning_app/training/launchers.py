"""Fitting the Trainer's devices and nodes to the processes that `srun` or `torchrun` started."""

import hashlib
import os
from dataclasses import dataclass
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    TorchElasticEnvironment,
)

from datamodules.errors import InputError
from lightning_app.config.settings import Settings
from lightning_app.system.console import console
from lightning_app.system.slurm import SlurmTasks


@dataclass(frozen=True)
class Launcher:
    """A program that has started the processes of one run, and how it has placed them."""

    name: str
    environment: ClusterEnvironment
    processes_here: int
    nodes: int

    @classmethod
    def detect(cls, settings: Settings) -> "Launcher | None":
        """Read it from the launcher's variables. None if the run starts its own processes."""
        if TorchElasticEnvironment.detect():  # It comes first, since srun may have started it.
            here, nodes = int(os.environ["LOCAL_WORLD_SIZE"]), int(os.environ["GROUP_WORLD_SIZE"])
            launcher = cls("torchrun", TorchElasticEnvironment(), here, nodes)
        elif SlurmTasks.detect():
            tasks = SlurmTasks()
            counts = tasks.tasks_by_node()
            launcher = cls("srun", tasks, counts[tasks.node_rank()], len(counts))
        else:
            return None
        wants_one = _flag(settings, "devices") == "1" and _flag(settings, "num_nodes") in ("", "1")
        return None if wants_one or launcher.environment.world_size() == 1 else launcher

    def stays_together(self, shared: object, settings: Settings) -> bool:
        """Whether the processes make one run. Tasks of `srun` part if their `shared` differs."""
        if not isinstance(tasks := self.environment, SlurmTasks):
            return True
        asks_for_one_run = _flag(settings, "devices") or _flag(settings, "num_nodes") not in (
            "",
            "1",
        )
        try:
            if tasks.agree_on(hashlib.sha256(repr(shared).encode()).hexdigest()):
                return True
            reason = "srun's tasks differ in their options or data"
        except InputError as error:
            if asks_for_one_run:
                raise
            reason = str(error).splitlines()[0].rstrip(".")
        if asks_for_one_run:
            console.print(f"{reason}, but the --trainer options make them one run.")
            return True
        tasks.leave()
        console.print(f"{reason}, so this task is a run of its own.")
        return False

    def trainer_options(self, options: dict[str, Any], settings: Settings) -> dict[str, Any]:
        """The launcher's counts replace a config's, so that a run resumes on any number."""
        counts = {"num_nodes": self.nodes}
        if not isinstance(options["devices"], list):  # A list also says which ones.
            counts["devices"] = self.processes_here
        return {name: count for name, count in counts.items() if not _flag(settings, name)}

    def check(self, trainer: Trainer) -> None:
        """Refuse flags that contradict the launcher."""
        if (trainer.num_devices, trainer.num_nodes) != (self.processes_here, self.nodes):
            raise InputError(
                f"{self.name} has started {self.processes_here} process(es) on this node, and "
                f"uses {self.nodes} node(s), but the options ask for {trainer.num_devices} "
                f"device(s) on each of {trainer.num_nodes}.\n"
                "Leave out --trainer.devices and --trainer.num_nodes."
            )


def request(settings: Settings) -> list[object]:
    """List what a task was asked to do, as far as the tasks of one run must agree on it."""
    options = settings.all_given()
    if settings.run_dir or settings.ckpt_path:  # Then other paths can only be copies of the data.
        options.pop("data.path", None)
    folder = settings.run_dir and settings.run_dir.absolute()
    return [
        sorted(options.items()),
        folder,
        settings.ckpt_path,
        settings.init_from,
        settings.replica,
    ]


def with_environment(plugins: Any, launcher: Launcher | None) -> list[Any]:
    """Add the cluster environment to the user's Trainer plugins, unless they have one."""
    theirs = plugins if isinstance(plugins, list) else [plugins] if plugins else []
    if any(isinstance(plugin, ClusterEnvironment) for plugin in theirs):
        return theirs
    if launcher:
        return [*theirs, launcher.environment]
    if "SLURM_NTASKS" in os.environ:  # Lightning would wait for tasks that nobody has started.
        return [*theirs, LightningEnvironment()]
    return theirs


def check_nodes_can_meet(trainer: Trainer) -> None:
    """Refuse several nodes if nothing starts the others, for which the run would wait."""
    environment = getattr(trainer.strategy, "cluster_environment", None)
    by_hand = isinstance(environment, LightningEnvironment)
    if by_hand and trainer.num_nodes > 1 and "MASTER_PORT" not in os.environ:
        raise InputError(
            f"--trainer.num_nodes is {trainer.num_nodes}, but nothing has started the other nodes."
            "\nStart the command with srun or torchrun, or pass --trainer.num_nodes 1."
        )


def _flag(settings: Settings, name: str) -> str:
    """A Trainer option as it was typed, or "" if it was not."""
    option = f"trainer.{name}"
    return str(settings.given(option)) if settings.is_override(option) else ""
