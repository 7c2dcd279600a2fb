"""Runs one replica's timesteps on several threads, for as long as that is faster than one.

The threads meet several times in each timestep, by spinning. That is slow if another program takes
a core, so both ways are timed as the run goes. The choice changes no bit.
"""

import os
import threading
import time
from contextlib import suppress
from functools import cache

import numpy as np

from impression_native.jit import Native, compile_native, is_x86
from lit_models.compiler.runtime.driver import ORDERS, driver
from lit_models.compiler.runtime.memory import allocate

CAN_SHARE = os.name == "posix"
"""A thread that has waited long gives up its core with `sched_yield`."""

_TURN_SECONDS, _TRIAL_SECONDS, _FEWEST_STEPS = 0.1, 0.005, 8
_PAUSE = 100
"""How many times as long as the slower way was tried the run goes on before trying it again."""
_SPINS = 20_000


class Team:
    def __init__(self, parts: int) -> None:
        self.parts = parts
        self._step_seconds = {parts: 0.0, 1: 0.0}
        """How long a timestep last took, by the number of threads."""
        self._next_trial = 0.0

    def run(self, orders: np.ndarray) -> None:
        """Carry out one row of `ORDERS`."""
        if self.parts == 1:
            driver()(orders.ctypes.data)
            return
        first, last = int(orders["first"][0]), int(orders["last"][0])
        while last - first >= _FEWEST_STEPS:
            faster, slower = sorted(self._step_seconds, key=self._step_seconds.__getitem__)
            is_trial = time.perf_counter() >= self._next_trial and self._step_seconds[faster] > 0
            threads, seconds = (slower, _TRIAL_SECONDS) if is_trial else (faster, _TURN_SECONDS)
            steps = int(seconds / (self._step_seconds[threads] or seconds))
            steps = min(last - first, max(_FEWEST_STEPS, steps))
            took = self.run_on(threads, orders, first, first + steps)
            self._step_seconds[threads], first = took / steps, first + steps
            if is_trial:
                self._next_trial = time.perf_counter() + _PAUSE * took
        if first < last:
            self.run_on(1, orders, first, last)

    def run_on(self, threads: int, orders: np.ndarray, first: int, last: int) -> float:
        """Run these timesteps. Returns the seconds that they took."""
        rows, arrivals, loop = orders.repeat(threads), allocate(1, 8), driver()
        rows["first"], rows["last"] = first, last
        if threads > 1:
            edges = self.parts * np.arange(threads + 1) // threads
            rows["first_part"], rows["last_part"] = edges[:-1], edges[1:]
            rows["thread"], rows["threads"] = np.arange(threads), threads
            rows["arrivals"] = arrivals.ctypes.data
        # No thread may enter the loop unless all do, or it would wait there for ever.
        ready = threading.Barrier(threads)

        def help_with(row: int) -> None:
            with suppress(threading.BrokenBarrierError):
                ready.wait()
                loop(rows.ctypes.data + row * ORDERS.itemsize)

        helpers = [threading.Thread(target=help_with, args=[row]) for row in range(1, threads)]
        try:
            for helper in helpers:
                helper.start()
            while ready.n_waiting < len(helpers):
                time.sleep(0)
        except BaseException:
            ready.abort()
            raise
        try:
            ready.wait()  # All others are there, so this does not block.
            began = time.perf_counter()
        finally:
            loop(rows.ctypes.data)
        took = time.perf_counter() - began
        for helper in helpers:
            helper.join()
        return took


@cache
def barrier() -> Native:
    """`run(orders)` returns when all threads of the team have called it."""
    threads, arrivals = (ORDERS.fields[name][1] for name in ("threads", "arrivals"))  # type: ignore[index]
    pause = "call void @llvm.x86.sse2.pause()" if is_x86() else ""
    return compile_native(f"""
declare i32 @sched_yield()
{"declare void @llvm.x86.sse2.pause()" if pause else ""}
define void @run(ptr %orders) nounwind {{
  %threads.at = getelementptr i8, ptr %orders, i64 {threads}
  %threads = load i64, ptr %threads.at
  %alone = icmp eq i64 %threads, 1
  br i1 %alone, label %done, label %arrive
arrive:
  %arrivals.at = getelementptr i8, ptr %orders, i64 {arrivals}
  %arrivals = load ptr, ptr %arrivals.at
  %earlier = atomicrmw add ptr %arrivals, i64 1 acq_rel
  %round = udiv i64 %earlier, %threads
  %next_round = add i64 %round, 1
  %goal = mul i64 %next_round, %threads
  br label %look
look:
  %spins = phi i64 [0, %arrive], [%more, %spin], [%spins, %yield]
  %arrived = load atomic i64, ptr %arrivals acquire, align 8
  %all = icmp uge i64 %arrived, %goal
  br i1 %all, label %done, label %wait
wait:
  %long = icmp uge i64 %spins, {_SPINS}
  br i1 %long, label %yield, label %spin
spin:
  {pause}
  %more = add i64 %spins, 1
  br label %look
yield:
  call i32 @sched_yield()
  br label %look
done:
  ret void
}}
""")
