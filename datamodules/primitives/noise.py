"""A released path to `Noise`, which is in `impression_native`."""

from impression_native.noise import Noise

__all__ = ["Noise"]
