"""Inputs with target potentials, in continuous time (Sacramento et al., 2018)."""

from typing import Any

import numpy as np

from datamodules.chunk import Split
from datamodules.errors import check_range
from datamodules.patterns import Patterns, mixed
from impression_native.noise import Noise


class RandomPatterns(Patterns):
    """Each input and each `target` is uniform in ±1, and relaxes from the last exponentially.

    Args:
        inputs: The size of a pattern.
        outputs: The size of its target.
        pattern_ms: How long a pattern lasts.
        smoothing_ms: The time constant with which it takes over; at most a tenth of that.
        step_ms: The duration of a timestep.
    """

    def __init__(
        self,
        inputs: int = 30,
        outputs: int = 10,
        pattern_ms: float = 100.0,
        smoothing_ms: float = 3.0,
        step_ms: float = 0.1,
        **kwargs: Any,
    ) -> None:
        check_range("data.inputs", inputs, least=1, most=10_000)
        check_range("data.outputs", outputs, least=1, most=10_000)
        check_range("data.pattern_ms", pattern_ms, above=0, most=1e6)
        check_range("data.smoothing_ms", smoothing_ms, above=0, most=pattern_ms / 10)
        super().__init__(step_ms=step_ms, hold_ms=0.0, fade_ms=pattern_ms, **kwargs)
        self.channels = [str(channel) for channel in range(inputs)]
        self.outputs, self.smoothing_ms = outputs, smoothing_ms

    def blend(self, ms: np.ndarray) -> np.ndarray:
        return -np.expm1(-ms / self.smoothing_ms)

    def draw(self, split: Split, first: int, count: int) -> dict[str, np.ndarray]:
        sizes = {"stimulus": len(self.channels), "target": self.outputs}
        return {
            k: 2 * Noise(self.seed, k, split).uniform(first, count, n) - 1 for k, n in sizes.items()
        }


class Association(RandomPatterns):
    """One input and one target, for ever and in every split."""

    def draw(self, split: Split, first: int, count: int) -> dict[str, np.ndarray]:
        return {name: row.repeat(count, 0) for name, row in super().draw("train", 0, 1).items()}


class TeacherNetwork(RandomPatterns):
    """The target is `output_scale T₂ φ(input_scale T₁ x)`, with fixed weights uniform in ±1.

    Args:
        hidden: The size of the teacher's hidden layer.
        input_scale: See above.
        output_scale: See above.
        gain: What its softplus φ is multiplied by.
        threshold: How far φ is shifted.
    """

    def __init__(
        self,
        hidden: int = 20,
        input_scale: float = 2.0,
        output_scale: float = 0.2,
        gain: float = 1.0,
        threshold: float = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_range("data.hidden", hidden, least=1, most=10_000)
        scales = {"input_scale": input_scale, "output_scale": output_scale, "gain": gain}
        for name, value in (scales | {"threshold": threshold}).items():
            check_range(f"data.{name}", value, least=-1e6, most=1e6)
        self.hidden, self.threshold = hidden, threshold
        self.input_scale, self.output_scale = input_scale, output_scale * gain

    def open(self) -> None:
        self._first, self._second = (
            scale * (2 * Noise(self.seed, "teacher", layer).uniform(0, *shape) - 1)
            for layer, scale, shape in (
                (1, self.input_scale, (len(self.channels), self.hidden)),
                (2, self.output_scale, (self.hidden, self.outputs)),
            )
        )

    def draw(self, split: Split, first: int, count: int) -> dict[str, np.ndarray]:
        stimulus = super().draw(split, first, count)["stimulus"]
        hidden = np.logaddexp(0, mixed(stimulus, self._first) - self.threshold)
        return {"stimulus": stimulus, "target": mixed(hidden, self._second)}
