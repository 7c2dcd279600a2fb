"""The tasks that `srun` has started, as the processes of one run."""

import os
import re
from datetime import timedelta

from pytorch_lightning.plugins.environments import SLURMEnvironment
from torch import distributed

from datamodules.errors import InputError

_PATIENCE = timedelta(minutes=30)  # PyTorch's own. A task may have data to convert first.
_FIRST_PATIENCE = timedelta(minutes=5)  # A task of a sweep may never run `fit`.
_FIRST_PORT, _PORTS = 15_000, 10_000
_FAILED = "failed"


class SlurmTasks(SLURMEnvironment):
    """Describes one `srun`, however it was spelled.

    Lightning's class needs `--ntasks-per-node`, and takes a job script for a task.
    """

    def __init__(self) -> None:
        super().__init__(auto_requeue=False)
        self._store: distributed.TCPStore | None = None
        self._calls = 0
        self._is_awaited = True

    @staticmethod
    def detect() -> bool:
        """Whether this process is one of several tasks. A job's script or shell is not."""
        return int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1 and not _is_interactive()

    def tasks_by_node(self) -> list[int]:
        """The number of tasks on each node. SLURM writes 4, 4, 1 as `4(x2),1`."""
        runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ["SLURM_STEP_TASKS_PER_NODE"])
        return [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]

    def world_size(self) -> int:
        return sum(self.tasks_by_node())

    @property
    def main_address(self) -> str:
        """The first node of this step, which need not be the job's first."""
        first = self.resolve_root_node_address(os.environ["SLURM_STEP_NODELIST"])
        return os.environ.get("MASTER_ADDR", first)

    @property
    def main_port(self) -> int:
        """A port that differs between jobs, and between the steps of a job."""
        job, step = int(os.environ["SLURM_JOB_ID"]), int(os.environ["SLURM_STEP_ID"])
        return int(os.environ.get("MASTER_PORT", _FIRST_PORT + (101 * job + step) % _PORTS))

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        """Accept them: `launchers.Launcher` has checked them, and nodes may differ in tasks."""

    @staticmethod
    def _validate_srun_variables() -> None:
        """Accept `--ntasks`, which Lightning refuses."""

    def agree_on(self, digest: str) -> bool:
        """Wait for the other tasks, and return whether all have this digest. End if one failed."""
        answers = self._roll_call(digest)
        if _FAILED in answers:
            raise SystemExit(2)  # That task gives the reason.
        return len(set(answers)) == 1

    def start_together(self) -> None:
        """Wait until all tasks are ready to train."""
        self._is_awaited = False
        self.agree_on("ready")

    def leave(self) -> None:
        """Go on without the others, and free the port for the step's next command."""
        self._is_awaited, self._store = False, None

    def give_up(self) -> bool:
        """Tell the other tasks not to wait for this one. Returns whether it should say why."""
        if not self._is_awaited:
            return True
        try:
            return self._roll_call(_FAILED).index(_FAILED) == self.global_rank()
        except InputError:
            return True

    def _roll_call(self, answer: str) -> list[str]:
        """Exchange a word with every task. SLURM leaves the others running when one ends."""
        self._calls += 1
        call, rank, ranks = self._calls, self.global_rank(), range(self.world_size())
        address, port = self.main_address, self.main_port
        try:
            # It is kept, since the process group will share its server.
            self._store = store = self._store or distributed.TCPStore(
                address, port, len(ranks), rank == 0, _FIRST_PATIENCE, multi_tenant=True
            )
            store.set(f"answer/{call}/{rank}", answer)
            answers = [store.get(f"answer/{call}/{other}").decode() for other in ranks]
            store.set(f"heard/{call}/{rank}", "")
            if rank == 0:  # Its server must last until all have read.
                store.wait([f"heard/{call}/{other}" for other in ranks])
            store.set_timeout(_PATIENCE)
        except distributed.DistError as error:
            self.leave()
            raise InputError(
                f"srun's tasks could not meet at {address}:{port}: {str(error).splitlines()[0]}\n"
                "Set MASTER_ADDR to the first node's address, and MASTER_PORT to a free port."
            ) from None
        return answers


def cores_per_task() -> int | None:
    """The cores that SLURM gives each of several tasks, if the job has asked for a number."""
    cores = os.environ.get("SLURM_CPUS_PER_TASK")
    return int(cores) if cores and SlurmTasks.detect() else None


def _is_interactive() -> bool:
    """Whether this runs in the shell of `srun --pty`, whose other tasks run nothing."""
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    try:  # The tasks of an `srun` within that shell inherit the variable, but not the terminal.
        os.close(os.open(os.ctermid(), os.O_RDONLY))
    except OSError:
        return False
    return True
