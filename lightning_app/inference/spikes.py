"""What monitors have recorded, in seconds, and in the forms that other libraries take."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from datamodules.errors import InputError


class Samples(NamedTuple):
    times: np.ndarray
    """In seconds."""
    values: np.ndarray
    """[samples, ...]."""


@dataclass(frozen=True)
class Spikes:
    """A population's spikes, in the order of time."""

    times: np.ndarray
    """In seconds. A spike has the time at which its timestep starts."""
    neurons: np.ndarray
    size: int
    """How many neurons there are, with those that never fired."""
    spans: np.ndarray
    """[stretches, 2]: from when to when the population was monitored."""

    def trains(self) -> list[np.ndarray]:
        """The times of each neuron."""
        ends = np.cumsum(np.bincount(self.neurons, minlength=self.size))
        return np.split(self.times[np.argsort(self.neurons, kind="stable")], ends[:-1])

    def to_pynapple(self) -> Any:
        """A `TsGroup`, with a unit for each neuron."""
        try:
            import pynapple
        except ImportError:
            raise InputError("pynapple is not installed.\nRun: pip install pynapple") from None
        support = pynapple.IntervalSet(*self.spans.T)
        units = {k: pynapple.Ts(x, time_support=support) for k, x in enumerate(self.trains())}
        return pynapple.TsGroup(units, time_support=support)

    def to_neo(self) -> list[Any]:
        """A `SpikeTrain` for each neuron."""
        from neo import SpikeTrain

        start, stop = (self.spans.min(), self.spans.max()) if len(self.spans) else (0, 0)
        return [SpikeTrain(x, units="s", t_start=start, t_stop=stop) for x in self.trains()]
