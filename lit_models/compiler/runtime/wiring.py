"""The tables through which compiled code finds a neuron's synapses."""

from functools import cached_property

import numpy as np

from lit_models.compiler.ir.layout import part_size


class Wiring:
    """Each table is made when some code first needs it, and is shared by all replicas.

    `target`, `source` and `lag` have an entry for each synapse, and `short_target` is the first in
    16 bits. `source_starts` says where each run begins in `synapse_by_source`: there is a run for
    each source, lag and part of the targets. `target_starts` says where each target's synapses
    begin in the three tables that end in `by_target`.
    """

    def __init__(
        self,
        target: np.ndarray,
        source: np.ndarray,
        lag: np.ndarray | None,
        shape: tuple[int, int],
        lags: range,
    ) -> None:
        """`shape` has the numbers of targets and of sources. One delay for all needs no `lag`."""
        self.target, self.source, self.lag = target, source, lag
        (self.targets, self.sources), self.lags = shape, lags
        self._tables: dict[tuple[str, int], np.ndarray] = {}

    @cached_property
    def is_sorted(self) -> bool:
        """Whether the synapses lie in the order of their sources, then lags, then targets."""
        tied = np.ones(max(0, len(self.target) - 1), bool)
        for key in (key for key in (self.source, self.lag, self.target) if key is not None):
            if (tied & (key[1:] < key[:-1])).any():
                return False
            tied &= key[1:] == key[:-1]
        return True

    def table(self, kind: str, parts: int) -> np.ndarray:
        key = kind, parts if kind == "source_starts" else 1
        if key not in self._tables:
            dtype = np.int16 if kind == "short_target" else np.int32
            self._tables[key] = np.ascontiguousarray(self._made(*key), dtype)
        return self._tables[key]

    def _made(self, kind: str, parts: int) -> np.ndarray:
        match kind:
            case "target" | "short_target":
                return self.target
            case "source":
                return self.source
            case "lag":
                assert self.lag is not None
                return self.lag
            case "source_starts":
                runs = self._runs()
                if parts > 1:
                    size = part_size(self.targets, parts)
                    runs *= parts
                    runs += np.minimum(self.target // size, parts - 1) if size else parts - 1
                return _starts(runs, self.sources * len(self.lags) * parts)
            case "synapse_by_source":
                return np.lexsort((self.target, self._runs()))
            case "target_starts":
                return _starts(self.target, self.targets)
            case "synapse_by_target":
                return np.argsort(self.target, kind="stable")
        by_synapse = self.table(kind.removesuffix("_by_target"), 1)
        by_target: np.ndarray = by_synapse[self.table("synapse_by_target", 1)]
        return by_target

    def _runs(self) -> np.ndarray:
        """A number for each synapse's source and lag."""
        runs = self.source.astype(np.int64)
        if self.lag is not None:
            runs *= len(self.lags)
            runs += self.lag - self.lags.start
        return runs


def _starts(groups: np.ndarray, count: int) -> np.ndarray:
    """Where each group would begin if they were sorted, and where the last would end."""
    return np.concatenate([[0], np.cumsum(np.bincount(groups, minlength=count))])
