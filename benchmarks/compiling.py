"""The settings under which JAX runs a small scan fastest on a CPU."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata


def compiled(function: Callable[..., Any], *arguments: object) -> Callable[[], Any]:
    """Compile and warm up. The call that is returned waits for its results, as NumPy arrays."""
    arguments = jax.device_put(arguments)
    jitted = jax.jit(function, compiler_options={"xla_cpu_prefer_vector_width": 512})
    with jax.threefry_partitionable(False):  # half as many hashes per draw
        executable = jitted.lower(*arguments).compile()

    def run() -> Any:
        return jax.device_get(executable(*arguments))

    run()
    return run


def noise_key() -> jax.Array:
    return jax.random.key(0, impl="threefry2x32")  # on a CPU, faster than either rbg


def scan(
    step: Callable[..., Any], start: object, inputs: object, *, fused: bool, reverse: bool = False
) -> Any:
    """`jax.lax.scan`.

    `fused` sets an undocumented XLA attribute that compiles the loop as one kernel, where XLA
    would otherwise dispatch each operation.
    """
    attributes = {"xla_cpu_small_call": "true", "inlineable": "false"} if fused else {}
    with set_xla_metadata(**attributes):
        return jax.jit(partial(jax.lax.scan, step, reverse=reverse))(start, inputs)
