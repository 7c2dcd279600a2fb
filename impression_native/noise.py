"""Counter-based noise: a draw is a function of a key and of its place in the sequence.

The bits are Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC 2011), made normal by the Box-Muller
transform. Nothing depends on NumPy's or PyTorch's generators, which may change between versions.
"""

import hashlib
import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from impression_native.assembly import INDEX, POINTER, Assembly, Type, Value
from impression_native.jit import Native, compile_native, jit_failure
from impression_native.numpy_noise import draws_in_numpy

BURST = 128
"""The unit in which draws are made."""

# The sequence holds the first word of 16 counters, then their second, third and fourth. Such a run
# is the same on every processor: LLVM cuts vectors to the size of the registers.
_RUN = 16
_BITS_OF_ONE = 127 << 23
_BITS_OF_ROOT_HALF = 0x3F3504F3
# Taylor series, from the highest power down.
_ATANH = 1 / 9, 1 / 7, 1 / 5, 1 / 3, 1.0
_COS = 1 / 479001600, -1 / 3628800, 1 / 40320, -1 / 720, 1 / 24, -1 / 2, 1.0
_SIN = -1 / 39916800, 1 / 362880, -1 / 5040, 1 / 120, -1 / 6
_Words = tuple[Value, Value, Value, Value]


class Noise:
    """An endless table of draws, a row per timestep. Different labels give independent tables."""

    def __init__(self, *labels: int | str) -> None:
        digest = hashlib.sha256("/".join(map(str, labels)).encode()).digest()
        self.key = int.from_bytes(digest[:8], "little", signed=True)

    def normal(self, start: int, steps: int, width: int) -> np.ndarray:
        """Rows [start, start + steps) of standard normal draws."""
        return self._table(start, steps, width, normal=True)

    def uniform(self, start: int, steps: int, width: int) -> np.ndarray:
        """The same in [0, 1). It reuses the bits of `normal`, so take only one of the two."""
        return self._table(start, steps, width, normal=False)

    def _table(self, start: int, steps: int, width: int, normal: bool) -> np.ndarray:
        first, size = int(start) * int(width), int(steps) * int(width)
        skip = first % BURST
        draws = np.empty(-(-(skip + size) // BURST) * BURST, np.float32)
        if jit_failure():
            draws[:] = draws_in_numpy(self.key, first - skip, len(draws), normal)
        else:
            filler()(self.key, first - skip, normal, draws.ctypes.data, len(draws))
        return draws[skip : skip + size].reshape(steps, width)


@cache
def filler() -> Native:
    """`run(key, first, normal, draws, count)` writes draws [first, first + count) of a sequence.

    Both `first` and `count` are multiples of `BURST`.
    """
    return compile_native(filler_text())


def filler_text() -> str:
    code = Assembly(key=INDEX, first=INDEX, normal=INDEX, draws=POINTER, count=INDEX)
    key, first, normal, draws, count = code.arguments
    runs = range(0, BURST, _RUN)

    def bits(i: Value) -> None:
        # Two sets of counters at once, since each waits on its own multiplications.
        sets = [_halves(first / (4 * _RUN) + i * 2 + k) for k in range(2)]
        low, high = (
            _joined([half.spread(_RUN) for half in halves]) for halves in zip(*sets, strict=True)
        )
        lane = code.constant(low.type, 2 * list(range(_RUN)))
        for place, word in enumerate(philox(key, (low, high, lane, lane.like(0)))):
            _scatter(word, draws.at(i * BURST), runs[place::4])

    def make_uniform(i: Value) -> None:
        burst = draws.at(i * BURST)
        burst.store(_float(burst.load(Type("i32", BURST)) >> 8) * 2.0**-24)

    def make_normal(i: Value) -> None:
        burst, even, odd = draws.at(i * BURST), runs[::2], runs[1::2]
        one, other = _box_muller(_gather(burst, even), _gather(burst, odd))
        _scatter(one, burst, even)
        _scatter(other, burst, odd)

    # As one loop, the two stages would run out of registers.
    code.loop(count / BURST, bits)
    code.when(normal.equals(0), lambda: code.loop(count / BURST, make_uniform))
    code.when(normal.differs(0), lambda: code.loop(count / BURST, make_normal))
    return str(code)


def philox(key: Value, counter: _Words) -> _Words:
    """Four random words for the four in each lane of `counter`."""
    a, b, c, d = counter
    key_low, key_high = _halves(key)
    # A product reorders the lanes and crosses to the other half of the state. So they stay in
    # step if one half is reordered throughout.
    a, b = _reordered(a), _reordered(b)
    for number in range(10):
        one = (key_low + number * 0x9E3779B9).spread(a.type.lanes)
        other = (key_high + number * 0xBB67AE85).spread(a.type.lanes)
        (a_low, a_high), (c_low, c_high) = _product(a, 0xD2511F53), _product(c, 0xCD9E8D57)
        a, b, c, d = c_high ^ (b ^ one), c_low, a_high ^ (d ^ other), a_low
    return _reordered(a), _reordered(b), c, d


def _product(words: Value, factor: int) -> tuple[Value, Value]:
    """The low and high words, `_reordered`: on x86 each then takes a single shuffle."""
    lanes = words.type.lanes
    pairs = words.convert("bitcast", Type("i64", lanes // 2))
    even = ((pairs & 0xFFFFFFFF) * factor).convert("bitcast", words.type)
    odd = ((pairs >> 32) * factor).convert("bitcast", words.type)
    low = [four + i for four in range(0, lanes, 4) for i in (0, 2, lanes, lanes + 2)]
    return even.shuffle(low, odd), even.shuffle([i + 1 for i in low], odd)


def _reordered(words: Value) -> Value:
    """With the middle two of every four lanes swapped."""
    return words.shuffle([four + i for four in range(0, words.type.lanes, 4) for i in (0, 2, 1, 3)])


def _halves(number: Value) -> tuple[Value, Value]:
    return number.convert("trunc", "i32"), (number >> 32).convert("trunc", "i32")


def _box_muller(radial: Value, angular: Value) -> tuple[Value, Value]:
    radius = _minus_two_log(_float(radial >> 1).muladd(2.0**-31, 2.0**-32)).intrinsic("sqrt")
    # The angle covers half the circle; the bit that the radius left over picks the half.
    radius = (radius.convert("bitcast", "i32") ^ (radial << 31)).convert("bitcast", "float")
    x = _float(angular) * (math.pi / 2**32)
    cos, sin = _polynomial(_COS, x * x), _polynomial(_SIN, x * x).muladd(x * x * x, x)
    return radius * cos, radius * sin


def _minus_two_log(x: Value) -> Value:
    """For positive x = m 2ⁿ with m near 1, log x = n log 2 + 2 atanh((m - 1) / (m + 1))."""
    bits = x.convert("bitcast", "i32") + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    n = _float((bits >> 23) - 127)
    m = ((bits & 0x7FFFFF) + _BITS_OF_ROOT_HALF).convert("bitcast", "float")
    s = (m - 1.0) / (m + 1.0)
    return n.muladd(-2 * math.log(2), _polynomial([-4 * c for c in _ATANH], s * s) * s)


def _polynomial(coefficients: Sequence[float], x: Value) -> Value:
    total = x.like(coefficients[0])
    for coefficient in coefficients[1:]:
        total = total.muladd(x, coefficient)
    return total


def _float(words: Value) -> Value:
    return words.convert("sitofp", "float")


def _joined(vectors: Sequence[Value]) -> Value:
    if len(vectors) == 1:
        return vectors[0]
    one, other = _joined(vectors[: len(vectors) // 2]), _joined(vectors[len(vectors) // 2 :])
    return one.shuffle(range(2 * one.type.lanes), other)


def _gather(burst: Value, runs: range) -> Value:
    return _joined([burst.at(run).load(Type("i32", _RUN)) for run in runs])


def _scatter(vector: Value, burst: Value, runs: range) -> None:
    for i, run in enumerate(runs):
        burst.at(run).store(vector.shuffle(range(i * _RUN, (i + 1) * _RUN)))
