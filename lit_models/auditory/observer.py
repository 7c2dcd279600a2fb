"""The metrics and pictures of an auditory cortex."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from datamodules.chunk import Chunk
from lit_models.curve import Curve
from lit_models.engine.runner import Engine
from lit_models.levels import by_level, sum_by_level, tuning_curves
from lit_models.observer import Observer, Pictures
from lit_models.rule import Traces

MEASURES = "loss", "accuracy", "reconstruction_error", "choice"


class AuditoryObserver(Observer):
    noisy_outputs, outputs_need_targets = True, False
    picture_steps = 2_000

    def __init__(self, engine: Engine) -> None:
        super().__init__(engine)
        self.outputs = {"rates": "cortex", "choice": "choice"}
        self.remarks["loss"] = "minus the reward"
        self.remarks["reconstruction_error"] = "while behaving; --gate.test_level 0 for passive"

    def tally(self, chunk: Chunk, measures: Traces) -> dict[str, Tensor]:
        frequency, choice = chunk.targets["frequency"][:, 0].cpu(), measures["choice"].cpu()
        by_tone = sum_by_level(frequency.numpy(), np.ones(chunk.steps), choice.numpy())
        return super().tally(chunk, measures) | by_tone

    def summarise(self, means: dict[str, Tensor]) -> dict[str, Tensor]:
        return {name: means[name] for name in MEASURES[:3]}

    def curves(self, means: dict[str, Tensor]) -> dict[str, Curve]:
        tones, (trials, chosen) = by_level(means, 2)
        share = (chosen / trials).numpy()
        return {"psychometric": Curve(tones, share, "frequency", 'share of "target" answers')}

    def pictures(self, chunk: Chunk) -> Pictures:
        pictures: Pictures = {}
        frequency = chunk.targets["frequency"][:, 0].cpu().numpy()
        for level, context in enumerate(["passive", "behaving"]):
            gated = replace(chunk, gate=chunk.stimulus.new_full((1, chunk.steps, 1), level))
            rates = self.engine.run(
                gated, self.engine.resting_state(), record=["cortex"], noisy=False
            )["cortex"]
            tuning = tuning_curves(frequency, rates[0].cpu().numpy())
            pictures[f"tuning_{context}"] = Curve(*tuning, "frequency", "rate of each neuron")
        return pictures
