"""The metrics and pictures of an impression network."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from datamodules.chunk import Chunk
from lit_models.engine.runner import Engine
from lit_models.observer import Observer, Pictures
from lit_models.rule import Traces

_R2_FROM = {"r2": "residual", "next_r2": "missed_next"}
_FLAT = 1e-10  # A variance below this share of the power is rounding.


class _LatentObserver(Observer):
    generates = "layer0"

    def tally(self, chunk: Chunk, measures: Traces) -> dict[str, Tensor]:
        sums = super().tally(chunk, measures)
        if "residual" in measures:
            sums |= _moments(chunk.stimulus.cpu())
        return sums

    def summarise(self, means: dict[str, Tensor]) -> dict[str, Tensor]:
        if "residual" not in means:
            return {
                "inference_error": means["inference_error"] / means["inference"],
                "generative_error": means["generative_error"] / (1 - means["inference"]),
            }
        variance = (means["power"] - means["signal"] ** 2 / means["known"].clamp(min=1e-30)).mean()
        variance = variance.where(variance > _FLAT * means["power"].mean(), torch.nan)
        scores = {k: 1 - means[error] / variance for k, error in _R2_FROM.items() if error in means}
        return {"loss": means["loss"]} | scores

    def pictures(self, chunk: Chunk) -> Pictures:
        """Time runs to the right and channels upward; a receptive field is a column."""
        engine, name = self.engine, self.outputs["reconstruction"]
        perceived = engine.run(chunk, engine.resting_state(), record=[name, "layer0"])[name][0]
        dream = replace(chunk, gate=chunk.stimulus.new_zeros(1, chunk.steps, 1))
        generated = engine.run(dream, engine.resting_state(), record=[name, "layer0"])["layer0"][0]
        gap = torch.full_like(perceived[:4], torch.nan)
        pictures = {
            "input_beside_reconstruction": torch.cat([chunk.stimulus, gap, perceived]),
            "generated_sample": generated,
            "receptive_fields": engine.weights["basal_weight1"][0],
        }
        return {name: rows.cpu().numpy().T[::-1] for name, rows in pictures.items()}


class ImpressionObserver(_LatentObserver):
    def __init__(
        self, engine: Engine, noise_free_r2: bool, predict: Callable[[str, int, Tensor], Tensor]
    ) -> None:
        super().__init__(engine)
        self.noise_free_r2, self._predict = noise_free_r2, predict
        self._layers = layers = list(engine.blueprint.populations)[1:]
        self.outputs = {"latents": layers[-1], "reconstruction": "apical0", "surprise": "surprise"}
        self.outputs |= {name: name for name in layers}
        if noise_free_r2:
            self.remarks["r2"] = "noise-free pass"

    def begin(self) -> None:
        super().begin()
        with torch.inference_mode(False):
            self._quiet_state = self.engine.resting_state()

    def tally(self, chunk: Chunk, measures: Traces) -> dict[str, Tensor]:
        if "residual" in measures and self.noise_free_r2:
            quiet = self.engine.run(chunk, self._quiet_state, noisy=False)
            measures = measures | {name: quiet[name] for name in _R2_FROM.values()}
        return super().tally(chunk, measures)

    def decode(self, latents: Tensor, replica: int) -> Tensor:
        activity = latents.expand(len(self.engine.ensemble.local), -1, -1)
        for layer in reversed(range(len(self._layers))):
            activity = torch.vmap(self._predict, (None, None, 1), 1)("apical", layer, activity)
        return activity[replica]


class FilterObserver(_LatentObserver):
    headline = "next_r2"

    def __init__(self, engine: Engine, decode: Callable[[Tensor], Tensor], counts: bool) -> None:
        super().__init__(engine)
        self._decode, self.gives_counts = decode, counts
        self.outputs = {"latents": "basal1"}
        self.outputs |= {name: name for name in ("reconstruction", "forecast", "surprise")}

    def decode(self, latents: Tensor, replica: int) -> Tensor:
        activity = latents.expand(len(self.engine.ensemble.local), -1, -1)
        return torch.vmap(self._decode, 1, 1)(activity)[replica]


def _moments(stimulus: Tensor) -> dict[str, Tensor]:
    """Sums over the known values. The first row is taken out, so that flat data has no variance."""
    first = stimulus[0].nan_to_num()
    moved = stimulus - first
    known = torch.full(first.shape, len(moved), dtype=torch.float64)
    if (signal := moved.sum(0)).isnan().any():
        known, signal = moved.isfinite().sum(0).double(), moved.nan_to_num_().sum(0)
    first, signal, power = first.double(), signal.double(), moved.square_().sum(0).double()
    return {
        "known": known,
        "signal": signal + known * first,
        "power": power + 2 * first * signal + known * first**2,
    }
