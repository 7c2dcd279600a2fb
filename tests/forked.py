"""The command line in a forked process, which is spared the seconds that imports take."""

import multiprocessing
import os
import select
import signal
import socket
import subprocess
import sys
import tempfile
import warnings

import torch

from tests.support import ROOT, run


class Forked:
    """Runs a command in a process group of its own. It has what `finish` needs of a `Popen`."""

    def __init__(self, *arguments, variables=(), before=lambda: None):
        self._output = tempfile.TemporaryFile("w+")  # noqa: SIM115 (`communicate` closes it)
        self._errors, errors = os.pipe()
        self._process = multiprocessing.get_context("fork").Process(
            target=self._run, args=(arguments, dict(variables), before, errors)
        )
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # Of threads.
            self._process.start()
        os.close(errors)
        self.pid = self._process.pid

    def _run(self, arguments, variables, before, errors):
        os.setsid()
        torch.set_num_threads(1)  # OpenMP's threads do not survive a fork.
        os.dup2(self._output.fileno(), 1)
        os.dup2(errors, 2)
        sys.stdout, sys.stderr = (os.fdopen(number, "w", 1, closefd=False) for number in (1, 2))
        os.environ.update(variables, GLOO_SOCKET_IFNAME="lo" if sys.platform == "linux" else "lo0")
        # From these two, Lightning starts the other devices' processes.
        sys.argv = [str(ROOT / "train.py"), *map(str, arguments)]
        sys.modules["__main__"].__spec__ = None
        before()
        run(*arguments)

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def wait(self, timeout):
        self._process.join(timeout)
        return self.returncode

    def send_signal(self, number):
        os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def communicate(self, timeout=60):
        errors = b""
        while select.select([self._errors], [], [], timeout)[0]:
            if not (more := os.read(self._errors, 65536)):
                os.close(self._errors)
                self._process.join()
                with self._output as output:
                    output.seek(0)
                    return output.read(), errors.decode()
            errors += more
        raise subprocess.TimeoutExpired("impression", timeout)


def meeting_place():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(server.getsockname()[1])}


def srun_variables(*tasks_by_node):
    """For each task, the variables that SLURM 22.05 sets for `srun -n`."""
    places = [(node, local) for node, tasks in enumerate(tasks_by_node) for local in range(tasks)]
    shared = {
        "JOB_ID": 2,
        "JOB_NAME": "python",
        "NTASKS": len(places),
        "NNODES": len(tasks_by_node),
        "STEP_ID": 0,
        "STEP_NODELIST": "localhost",
        "STEP_NUM_TASKS": len(places),
        "STEP_TASKS_PER_NODE": ",".join(map(str, tasks_by_node)),
    }
    own = [{"PROCID": k, "NODEID": node, "LOCALID": n} for k, (node, n) in enumerate(places)]
    return [{f"SLURM_{k}": str(v) for k, v in (shared | task).items()} for task in own]


def srun(tasks_by_node, *arguments):
    """Start the command as `srun` would. `{rank}` in an argument is the task's number."""
    place = meeting_place()
    return [
        Forked(*(word.replace("{rank}", str(rank)) for word in arguments), variables=task | place)
        for rank, task in enumerate(srun_variables(*tasks_by_node))
    ]
