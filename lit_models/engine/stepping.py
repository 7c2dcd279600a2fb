"""Timesteps that are made ready together, and then run one at a time as their input arrives."""

from collections.abc import Collection
from functools import partial

import numpy as np
import torch

from datamodules.chunk import Chunk
from lit_models.compiler.driver import ORDERS, driver
from lit_models.engine.launch import Launch
from lit_models.engine.program import IN_TORCH
from lit_models.engine.request import Request
from lit_models.engine.runner import Engine
from lit_models.engine.variant import counters
from lit_models.rule import Activity

_FIRST, _LAST = (ORDERS.fields[name][1] // 8 for name in ("first", "last"))  # type: ignore[index]


class Ahead:
    """Fill row `done` of `stimulus` and `targets`, call `advance`, and read that row of `traces`.

    The network and the state are up to date only after `close`. If several are open on one engine,
    open them together and close them together: they share a copy of the weights.
    """

    @torch.no_grad()
    def __init__(
        self,
        engine: Engine,
        chunk: Chunk,
        state: Activity,
        *,
        learning: bool,
        record: Collection[str] = (),
        noisy: bool = True,
    ) -> None:
        self.engine, self.done = engine, 0
        self._run = partial(engine.run, state=state, learning=learning, record=record, noisy=noisy)
        request = next(engine.requests(chunk, state, learning, record, noisy))
        self.chunk, self.steps = request.chunk, request.chunk.steps
        """Only as far as the same neurons are silent."""
        self.stimulus = self.chunk.stimulus.numpy()
        self.targets = {name: values.numpy() for name, values in self.chunk.targets.items()}
        self.traces: dict[str, np.ndarray] = {}
        """[replicas, timesteps, ...] for each name in `record`."""
        self._record = record
        self._launch = self._launch_for(request)

    @property
    def is_native(self) -> bool:
        return self._launch is not None

    def go_slowly(self) -> None:
        """Run on the network itself, as one that shares the weights has to."""
        self._launch, self.traces = None, {}

    def advance(self) -> None:
        step = self.done
        if self._launch:
            for orders, address in self._orders:
                orders[_FIRST], orders[_LAST] = step, step + 1
                self._loop(address)
        else:
            traces = self._run(self.chunk.part(step, step + 1))
            for name in self._record:
                replicas, _, *shape = (values := traces[name].numpy()).shape
                if name not in self.traces:
                    self.traces[name] = np.zeros((replicas, self.steps, *shape), values.dtype)
                self.traces[name][:, step] = values[:, 0]
        self.done = step + 1

    def close(self) -> None:
        if self._launch and self.done:
            self._launch.store()

    def _launch_for(self, request: Request) -> Launch | None:
        if not self.engine.uses_compiler or request.chunk.trials:  # Their ends are not yet known.
            return None
        program, known = self.engine.compiled.program(self.engine), counters(request)
        variants, chosen = program.plan(self.engine, request, known)
        dtypes = {v.traced.outputs[name].dtype for v in variants for name in self._record}
        if (chosen == IN_TORCH).any() or dtypes - {torch.float32}:
            return None
        launch = Launch(self.engine, request, program.memory, variants, chosen, known)
        launch.load()
        rows = launch.orders.view(np.int64).reshape(len(launch.orders), -1)
        self._orders = [(row.data, row.ctypes.data) for row in rows]
        self._loop, self.traces = driver().function(1), launch.traces
        return launch
