"""The metrics and pictures of an impression network."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from datamodules.chunk import Chunk
from lit_models.engine.runner import Engine
from lit_models.observer import Observer, Pictures
from lit_models.rule import Traces


class ImpressionObserver(Observer):
    generates = "layer0"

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

    def tally(self, chunk: Chunk, measures: Traces) -> dict[str, Tensor]:
        if "residual" in measures and self.noise_free_r2:
            quiet = self.engine.run(chunk, self.engine.resting_state(), noisy=False)
            measures = measures | {"residual": quiet["residual"]}
        sums = super().tally(chunk, measures)
        if "residual" in measures:
            sums["signal"] = chunk.stimulus.sum(0).cpu().double()
            sums["power"] = chunk.stimulus.square().sum(0).cpu().double()
        return sums

    def summarise(self, means: dict[str, Tensor]) -> dict[str, Tensor]:
        if "residual" in means:
            variance = (means["power"] - means["signal"] ** 2).mean()
            return {"loss": means["loss"], "r2": 1 - means["residual"] / variance}
        return {
            "inference_error": means["inference_error"] / means["inference"],
            "generative_error": means["generative_error"] / (1 - means["inference"]),
        }

    def decode(self, latents: Tensor, replica: int) -> Tensor:
        activity = latents.expand(len(self.engine.ensemble.local), -1, -1)
        for layer in reversed(range(len(self._layers))):
            activity = torch.vmap(self._predict, (None, None, 1), 1)("apical", layer, activity)
        return activity[replica]

    def pictures(self, chunk: Chunk) -> Pictures:
        """Time runs to the right and channels upward; a receptive field is a column."""
        engine, names = self.engine, ["apical0", "layer0"]
        perceived = engine.run(chunk, engine.resting_state(), record=names)["apical0"][0]
        dream = replace(chunk, gate=chunk.stimulus.new_zeros(1, chunk.steps, 1))
        generated = engine.run(dream, engine.resting_state(), record=names)["layer0"][0]
        gap = torch.full_like(perceived[:4], torch.nan)
        pictures = {
            "input_beside_reconstruction": torch.cat([chunk.stimulus, gap, perceived]),
            "generated_sample": generated,
            "receptive_fields": engine.weights["basal_weight1"][0],
        }
        return {name: rows.cpu().numpy().T[::-1] for name, rows in pictures.items()}
