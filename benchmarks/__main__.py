"""`python -m benchmarks [NAME ...]`. Run it with nothing else running."""

import sys
from importlib.metadata import version

from benchmarks import balance, microcircuit, task_plasticity
from benchmarks.decision import compare as decision
from benchmarks.impression import compare, ensembles
from lit_models.ensemble import usable_cores

BENCHMARKS = {
    "impression": compare.run,
    "ensembles": ensembles.run,
    "decision": decision.run,
    "task_plasticity": task_plasticity.run,
    "balance": balance.run,
    "microcircuit": microcircuit.run,
}

if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
    sys.exit(
        f"error: no benchmark is named {unknown.pop()}.\nChoose from: {', '.join(BENCHMARKS)}."
    )
print(*(f"{name} {version(name)}," for name in ("torch", "numba", "jax")), usable_cores(), "cores")
for name in sys.argv[1:] or BENCHMARKS:
    BENCHMARKS[name]()
