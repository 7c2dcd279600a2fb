"""`python -m benchmarks [NAME ...]`. Run it with nothing else running.

`release:balance` runs only those cases of `release` whose names start with `balance`.
"""

import sys
from contextlib import suppress
from importlib import import_module
from importlib.metadata import PackageNotFoundError, version

from lit_models.engine.ensemble import usable_cores

# A module is imported only when it is chosen, since some need JAX.
BENCHMARKS = {
    "impression": "impression.compare",
    "ensembles": "impression.ensembles",
    "decision": "decision.compare",
    "task_plasticity": "task_plasticity",
    "balance": "balance",
    "microcircuit": "microcircuit",
    "examples": "examples.compare",
    "stdp": "examples.stdp",
    "balanced": "networks.balanced",
    "digits": "networks.digits",
    "environments": "environments",
    "large": "impression.large",
    "stepping": "stepping",
    "startup": "startup",
    "release": "release.compare",
}
_WITH_CASES = "release", "balanced", "environments", "impression"


def main(arguments: list[str]) -> None:
    chosen: dict[str, list[str]] = {}
    for argument in arguments or BENCHMARKS:
        name, _, case = argument.partition(":")
        if name not in BENCHMARKS or (case and name not in _WITH_CASES):
            sys.exit(
                f"error: no benchmark is named {argument}.\n"
                f"Choose from: {', '.join(BENCHMARKS)}, and NAME:CASE for {', '.join(_WITH_CASES)}."
            )
        chosen.setdefault(name, []).extend([case] if case else [])
    for package in "torch", "numba", "llvmlite", "jax":
        with suppress(PackageNotFoundError):
            print(package, version(package), end=", ")
    print(usable_cores(), "cores", flush=True)
    for name, cases in chosen.items():
        import_module(f"benchmarks.{BENCHMARKS[name]}").run(*cases)


if __name__ == "__main__":
    main(sys.argv[1:])
