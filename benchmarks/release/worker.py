"""Times the learners of the tree that it is started in. A request and a reply are lines of JSON.

It runs against an old commit too, so it uses only what both have, and nothing of `benchmarks`.
"""

import json
import sys
import time
import traceback
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
import yaml

import lit_models
from lightning_app.callbacks.phase_gating import PhaseGating


class Training:
    def __init__(self, case: dict[str, Any]) -> None:
        config, data = _read(case["config"]), _read(case["data_config"] or case["config"])["data"]
        self.stream = _construct(data, case["data"])
        self.learner = _construct(
            config["model"], case["model"] | {"backend": "numba", "replicas": 1}
        )
        self.engine = self.learner.engine
        self.gate = PhaseGating(**config.get("gate", {}) | case["gate"])
        self.learner.step_ms = self.stream.step_ms or self.learner.step_ms
        self.stream.open()
        self.learner.prepare(len(self.stream.channels))

    def learn(self, steps: int) -> float:
        """The seconds spent learning from the next timesteps, in the chunks of a `fit`."""
        seconds, stop, most = 0.0, self.engine.clock + steps, self.stream.batch_steps
        for start in range(self.engine.clock, stop, most):
            chunk = self.stream.read("train", start, min(most, stop - start))
            self.gate.mark(chunk, self.learner)
            began = time.perf_counter()
            self.engine.learn(chunk)
            seconds += time.perf_counter() - began
        if not all(weight.isfinite().all() for weight in self.learner.weights.values()):
            raise FloatingPointError("the weights diverged, so the time means nothing")
        return seconds


def _read(config: str) -> Any:
    return yaml.safe_load(Path("configs", f"{config}.yaml").read_text(encoding="utf-8"))


def _construct(section: dict[str, Any], options: dict[str, Any]) -> Any:
    module, _, name = section["class_path"].rpartition(".")
    return getattr(import_module(module), name)(**section["init_args"] | options)


def main() -> None:
    # An editable install offers the working tree to every process.
    assert Path(lit_models.__file__).parents[1].samefile("."), f"imported {lit_models.__file__}"
    torch.set_num_threads(1)
    replies, sys.stdout = sys.stdout, sys.stderr
    for request in map(json.loads, sys.stdin):
        reply: dict[str, float | str]
        try:
            if request["case"]:
                training = Training(request["case"])
            reply = {"seconds": training.learn(request["steps"])}
        except Exception as error:  # The other cases may still run.
            traceback.print_exc()
            reply = {"error": repr(error)}
        print(json.dumps(reply), file=replies, flush=True)


if __name__ == "__main__":
    main()
