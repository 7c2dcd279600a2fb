"""The draws of `noise` in NumPy, for platforms on which native code cannot run.

Uniform draws have the same bits. Normal ones differ by rounding.
"""

import numpy as np

_LOW = 0xFFFFFFFF


def draws_in_numpy(key: int, first: int, count: int, normal: bool) -> np.ndarray:
    """Draws [first, first + count) of a sequence. Both numbers are multiples of 32."""
    words = _words(key, first, count)
    if not normal:
        return (words >> 8) / 2**24
    radial, angular = words.reshape(-1, 2, 16).swapaxes(0, 1)
    share = ((radial >> 1).astype(np.float32) + np.float32(0.5)).astype(float) / 2**31
    radius = np.sqrt(-2 * np.log(share)) * np.where(radial & 1, -1, 1)
    angle = angular.astype(np.int32) * np.pi / 2**32
    return np.hstack([radius * np.cos(angle), radius * np.sin(angle)]).ravel()


def _words(key: int, first: int, count: int) -> np.ndarray:
    """Philox4x32-10 for each place. Its counter and its word follow from the place."""
    place = np.arange(first, first + count)
    counter = [place >> 6 & _LOW, place >> 38 & _LOW, place % 16, 0 * place]
    a, b, c, d = np.array(counter, np.uint64)
    for number in range(10):
        one = (key + number * 0x9E3779B9) & _LOW
        other = ((key >> 32) + number * 0xBB67AE85) & _LOW
        x, y = a * 0xD2511F53, c * 0xCD9E8D57
        a, b, c, d = y >> 32 ^ b ^ one, y & _LOW, x >> 32 ^ d ^ other, x & _LOW
    words: np.ndarray = np.choose(place // 16 % 4, [a, b, c, d]).astype(np.uint32)
    return words
