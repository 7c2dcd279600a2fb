"""The native loop over a chunk's timesteps. It is the same for every rule."""

from functools import cache

import numpy as np

from impression_native.assembly import FLOAT, INDEX, POINTER, Assembly, Type, Value
from impression_native.jit import Native, compile_native, is_x86
from impression_native.noise import BURST
from lit_models.compiler.render import THREAD_FIELDS

ORDERS = np.dtype(
    [
        (name, np.int64)
        for name in (
            *THREAD_FIELDS,
            "thread",  # This thread's number among those that share the replica.
            "threads",
            "arrivals",  # The address of the count that `barrier` keeps.
            "first",  # The timesteps to run, counted from the chunk's start.
            "last",
            "start",  # The chunk's first timestep.
            "variants",  # The address of an int32 for each timestep: its row of `addresses`.
            "addresses",  # In each row, a timestep's function and what that needs.
            "row_length",
            "resets",  # The address of a byte for each timestep.
            "running",  # The address of a float that asks for a reset by being 0, if any.
            "state",
            "resting",  # What a reset copies over the state.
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
    (orders,), names = code.arguments, ORDERS.names or ()

    def numbers(*wanted: str) -> list[Value]:
        return [orders.at(names.index(name), "i64").load(INDEX) for name in wanted]

    def pointers(*wanted: str) -> list[Value]:
        return [orders.at(names.index(name), "i64").load(POINTER) for name in wanted]

    first, last, start, row_length = numbers("first", "last", "start", "row_length")
    variants, addresses, barrier = pointers("variants", "addresses", "barrier")
    resets, state, resting = pointers("resets", "state", "resting")
    state_bytes, thread, threads = numbers("state_bytes", "thread", "threads")
    width, filled, key, normal = numbers("width", "fill", "key", "normal")
    draws, fill, running = pointers("draws", "fill", "running")
    (has_episodes,) = numbers("running")
    block = _DRAWS_AT_ONCE / (width + 1) + 1

    def meet() -> None:
        code.when(threads > 1, lambda: code.call(barrier, orders))

    def reset() -> None:
        copy, volatile = "llvm.memcpy.p0.p0.i64", code.constant(Type("i1"), 0)
        code.when(thread.equals(0), lambda: code.call(copy, state, resting, state_bytes, volatile))
        meet()

    def begin_episode() -> None:
        is_over = running.load(FLOAT).equals(0)
        meet()  # No thread may change it before all have looked.
        code.when(is_over, reset)

    def run_block(number: Value, previous: Value) -> list[Value]:
        begin = first + number * block
        steps = (last - begin < block).choose(last - begin, block)
        wanted = (start + begin) * width
        skip = wanted & (BURST - 1)
        bursts = (skip + steps * width + (BURST - 1)) / BURST

        def draw() -> None:
            low, high = (bursts * (thread + k) / threads * BURST for k in (0, 1))
            code.call(fill, key, wanted - skip + low, normal, draws.at(low), high - low)
            meet()

        code.when(filled.differs(0), draw)

        def run_step(i: Value, previous: Value) -> list[Value]:
            step = begin + i
            code.when(resets.at(step, "i8").load(_BYTE).differs(0), reset)
            code.when(has_episodes.differs(0), begin_episode)
            variant = variants.at(step, "i32").load(_WORD).convert("zext", INDEX)
            row = addresses.at(variant * row_length, "ptr")
            again = variant.equals(previous).convert("zext", INDEX)
            code.call(row.load(POINTER), row, step, draws.at(skip + i * width), again, orders)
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
