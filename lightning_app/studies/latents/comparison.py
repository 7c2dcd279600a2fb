"""The same scores for a network, for its control and for its peers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from datamodules.chunk import Chunk
from datamodules.readers.memory import InMemory
from lightning_app.analysis import peers, readouts
from lightning_app.analysis.peers import Encoding
from lightning_app.config.settings import Settings
from lightning_app.inference.model import Model
from lightning_app.inference.obtaining import trained, with_data
from lightning_app.inference.responses import Arrays, joined, responses
from lightning_app.studies.latents.window import Window
from lit_models.engine.ensemble import value_for

OURS, FROZEN, REPEAT = "this network", "frozen basal weights", "repeat the last row"
_LEAST_TO_HOLD_OUT = 4
Scores = dict[str, float]
Method = Callable[[Window], Encoding]


@dataclass
class Comparison:
    model: Model
    replica: int
    window: Window
    behaviour: Mapping[str, np.ndarray]
    """A value for each row of the window."""

    def __post_init__(self) -> None:
        self.responses = _responses(self.model, self.window, self.replica)
        self.code = _code(self.responses, self.window)
        self.size = self.code.latents.shape[1]

    def methods(self) -> dict[str, Method]:
        """Each fits afresh."""
        found: dict[str, Method] = {OURS: self.retrained}
        if "basal_rate" in self.model.learner.hparams:
            found[FROZEN] = partial(self.retrained, basal_rate=0.0)
        return found | {name: partial(self.peer, name, self.size) for name in peers.PEERS}

    def scores(self, name: str) -> Scores:
        window, data, rows = self.window, self.window.data, self.window.rows
        if name == REPEAT:
            last = np.nan_to_num(readouts.earlier(data, rows.begins))
            return {"next_r2": readouts.r2(data[rows.scored], last[rows.scored])}
        method = self.methods()[name]
        code = self.code if name == OURS else method(window)
        scores = fit_scores(code, data, rows.scored)
        if data.shape[1] >= _LEAST_TO_HOLD_OUT:
            held_out = np.arange(data.shape[1]) % 4 == 3
            latents, others = method(window.channels(~held_out)).latents, window.channels(held_out)
            if window.counts:
                scores["cosmoothing_bits"] = readouts.bits_per_spike(latents, others.values, rows)
            else:
                guess = readouts.ridge(latents, others.data, rows)
                scores["cosmoothing_r2"] = readouts.r2(others.data[rows.scored], guess[rows.scored])
        for column, values in self.behaviour.items():
            kind = "accuracy" if readouts.are_classes(values) else "r2"
            scores[f"decoding_{kind}/{column}"] = readouts.decoding(code.latents, values, rows)
        return scores

    def curve(self) -> dict[str, Any]:
        """On the validation rows, since one chooses by it."""
        window = self.window
        most = min(window.data.shape[1], window.rows.train.stop) - 1
        sizes = sorted({self.size, *(n for n in (1, 2, 4, 8, 16, 32) if n <= most)})
        lower = np.atleast_1d(self.model.learner.hparams.get("latents") or 0).tolist()[:-1]
        ours = (
            self.code if n == self.size else self.retrained(window, latents=[*lower, n])
            for n in sizes
        )
        curves: dict[str, Any] = {"latents": sizes}
        for name, codes in (OURS, ours), ("PCA", (self.peer("PCA", n, window) for n in sizes)):
            found = [fit_scores(code, window.data, window.rows.val) for code in codes]
            curves[name] = {score: [each[score] for each in found] for score in found[0]}
        return curves

    @staticmethod
    def peer(name: str, size: int, window: Window) -> Encoding:
        size = min(size, window.data.shape[1], window.rows.train.stop)
        return peers.PEERS[name](window.data, window.rows, size)

    def retrained(self, window: Window, **changes: Any) -> Encoding:
        """With the run's own options, on the window's training rows."""
        config = self.model.parts.saved_config()
        scanned = self.model.engine.ensemble.scanned
        options = {name: value_for(self.replica, values) for name, values in scanned.items()}
        options |= {"model.replicas": 1, "model.latents": self._layers()}
        options |= {f"model.{name}": value for name, value in changes.items()}
        options |= {"data.columns": list(range(window.data.shape[1])), "data.time_axis": 0}
        options |= {"trainer.enable_progress_bar": False, "trainer.limit_val_batches": 0}
        kept = "piece_steps", "scaling", "timesteps", "missing"
        data = {k: v for k, v in config["data"]["init_args"].items() if k in kept}
        own = {name: config[name] for name in ("seed_everything", "model", "gate")}
        own["data"] = {"class_path": "datamodules.recording.Recording", "init_args": data}
        own["trainer"] = {"max_epochs": max(1, config["trainer"]["max_epochs"] or 1)}
        starts = np.flatnonzero(window.rows.begins[window.rows.train])[1:]
        segments = np.split(window.values[window.rows.train], starts)
        recording = InMemory(segments if len(starts) else segments[0], held_out=False)
        model = trained(with_data(Settings.of(own, options), recording), label="report")
        return _code(_responses(model, window, 0), window)

    def _layers(self) -> list[int]:
        return list(self.model.engine.blueprint.populations.values())[1:]


def fit_scores(code: Encoding, data: np.ndarray, rows: slice) -> Scores:
    guesses = {"r2": code.reconstruction, "next_r2": code.forecast}
    return {name: readouts.r2(data[rows], guess[rows]) for name, guess in guesses.items()}


def _responses(model: Model, window: Window, replica: int) -> Arrays:
    """In the window's scaling, which a network that was trained afresh need not share."""
    inputs = model.inputs
    gain, shift = window.scale / inputs.scale, (window.offset - inputs.offset) / inputs.scale
    stimulus = torch.tensor(window.data * gain + shift, dtype=torch.float32)
    whole = Chunk("test", 0, stimulus, torch.tensor(window.rows.begins))
    steps = inputs.block_steps
    chunks = (whole.part(first, first + steps) for first in range(0, whole.steps, steps))
    found = joined(responses(model.observer, map(model.parts.mark, chunks), replica))
    scaled = found.keys() & {"reconstruction", "forecast"}
    return found | {key: (found[key] - shift) / gain for key in scaled}


def _code(found: Arrays, window: Window) -> Encoding:
    """A network with no forecast of its own gets a regression, as PCA does."""
    latents, rows = found["latents"].astype(float), window.rows
    if (forecast := found.get("forecast")) is None:
        forecast = readouts.ridge(readouts.earlier(latents, rows.begins), window.data, rows)
    return Encoding(latents, found["reconstruction"], forecast)
