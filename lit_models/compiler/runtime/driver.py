"""The native loop over a chunk's timesteps. It is the same for every rule."""

from functools import cache

import numpy as np

from impression_native.assembly import INDEX, POINTER, Assembly, Type, Value
from impression_native.jit import Native, compile_native, is_x86
from impression_native.noise import BURST

ORDERS = np.dtype(
    [
        (name, np.int64)
        for name in (
            "first",  # The timesteps to run, counted from the chunk's start.
            "last",
            "start",  # The chunk's first timestep.
            "variants",  # The address of an int32 for each timestep: its row of `addresses`.
            "addresses",  # In each row, a timestep's function and what that needs.
            "row_length",
            "resets",  # The address of a byte for each timestep.
            "state",  # What a reset zeroes.
            "state_bytes",
            "draws",  # Room for `noise_bytes(width)`.
            "width",  # Draws in a timestep.
            "fill",  # The address of the function that draws, or 0 for no noise.
            "key",
            "normal",
        )
    ]
)
"""What the loop is told for one replica."""

_DRAWS_AT_ONCE = 2048
_FLUSH_DENORMALS = 0x8040
_WORD, _BYTE = Type("i32"), Type("i8")


def noise_bytes(width: int) -> int:
    return 4 * (_DRAWS_AT_ONCE + width + 2 * BURST)


@cache
def driver() -> Native:
    """The compiled loop. It takes the address of one replica's `ORDERS`."""
    return compile_native(driver_text(is_x86()))


def driver_text(x86: bool) -> str:
    code = Assembly(orders=POINTER)
    orders = {name: code.arguments[0].at(k, "i64") for k, name in enumerate(ORDERS.names or ())}
    first, last, start, row_length, state_bytes, width, filled, key, normal = (
        orders[name].load(INDEX)
        for name in [
            "first",
            "last",
            "start",
            "row_length",
            "state_bytes",
            "width",
            "fill",
            "key",
            "normal",
        ]
    )
    variants, addresses, resets, state, draws, fill = (
        orders[name].load(POINTER)
        for name in ["variants", "addresses", "resets", "state", "draws", "fill"]
    )
    block = _DRAWS_AT_ONCE / (width + 1) + 1

    def run_block(number: Value, previous: Value) -> list[Value]:
        begin = first + number * block
        steps = (last - begin < block).choose(last - begin, block)
        wanted = (start + begin) * width
        skip = wanted & (BURST - 1)
        count = (skip + steps * width + (BURST - 1)) & -BURST
        code.when(
            filled.differs(0), lambda: code.call(fill, key, wanted - skip, normal, draws, count)
        )

        def run_step(i: Value, previous: Value) -> list[Value]:
            step, zero, volatile = begin + i, code.constant(_BYTE, 0), code.constant(Type("i1"), 0)
            code.when(
                resets.at(step, "i8").load(_BYTE).differs(0),
                lambda: code.call("llvm.memset.p0.i64", state, zero, state_bytes, volatile),
            )
            variant = variants.at(step, "i32").load(_WORD).convert("zext", INDEX)
            row = addresses.at(variant * row_length, "ptr")
            again = variant.equals(previous).convert("zext", INDEX)
            code.call(row.load(POINTER), row, step, draws.at(skip + i * width), again)
            return [variant]

        return code.loop(steps, run_step, [previous])

    # Traces decay into the denormal range, where some x86 processors are fifty times slower.
    if x86:
        mode = code.effect("alloca i32", POINTER)
        code.call("llvm.x86.sse.stmxcsr", mode)
        mode.store((usual := mode.load(_WORD)) | _FLUSH_DENORMALS)
        code.call("llvm.x86.sse.ldmxcsr", mode)
    code.loop((last - first + block - 1) / block, run_block, [code.constant(INDEX, -1)])
    if x86:
        mode.store(usual)
        code.call("llvm.x86.sse.ldmxcsr", mode)
    return str(code)
