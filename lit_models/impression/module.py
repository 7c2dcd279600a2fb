"""Impression learning, as the paper defines it. Equation numbers are the paper's."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from datamodules.chunk import Chunk
from datamodules.errors import check_range
from datamodules.stream import Stream
from lit_models.backends import Job
from lit_models.blueprint import Blueprint
from lit_models.impression import kernel
from lit_models.impression.circuit import Anatomy
from lit_models.impression.pictures import draw
from lit_models.learner import Learner
from lit_models.rule import Activity, Changes, Moment, Traces, drive, outer


class Impression(Learner):
    """Layers whose somata follow their basal input (gate 1) or their apical input (gate 0).

    The compartment that is not in charge learns to predict the soma. Layer 0 holds the stimulus.

    Args:
        latents: The sizes of the layers above the stimulus, from the bottom up.
        rate: The learning rate η, which includes the 1/σ² of the printed rules. A list is a scan.
        noise: The standard deviation σ of every compartment but the top layer's apical one.
        top_noise: The standard deviation of the top layer's apical compartment.
        initial_leak: Where the top layer's diagonal transition starts.
        biases: Which layers have biases.
        decoder: The nonlinearity of the stimulus layer's apical compartment.
    """

    fixed_on_resume = Learner.fixed_on_resume | {"latents", "biases", "initial_leak"}

    def __init__(
        self,
        latents: Sequence[int] = (20,),
        rate: float | list[float] = 1e-3,
        noise: float = 0.01,
        top_noise: float = math.sqrt(0.025),
        initial_leak: float = 0.6,
        biases: Literal["none", "middle", "all"] = "middle",
        decoder: Literal["identity", "tanh"] = "identity",
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_range("model.latents", latents, least=1)
        check_range("model.noise", noise, least=1e-9, most=1e9)
        check_range("model.top_noise", top_noise, least=1e-9, most=1e9)
        check_range("model.initial_leak", initial_leak, least=-1, most=1)
        self.add_rate("rate", rate)
        self.latents = tuple(latents)
        self.noise = noise
        self.top_noise = top_noise
        self.initial_leak = initial_leak
        self.biases = biases
        self.decoder = decoder

    rate: Tensor
    leak: Tensor

    def build(self, network: Blueprint, channels: int) -> None:
        self.sizes = sizes = (channels, *self.latents)
        self.top = top = len(self.latents)
        for layer, size in enumerate(sizes):
            network.add_population(f"layer{layer}", size, noisy=True)
            biased = self.biases == "all" or (self.biases == "middle" and 0 < layer < top)
            for side, source in ("basal", layer - 1), ("apical", layer + 1):
                if 0 <= source <= top:
                    shape = size, sizes[source]
                    network.add_weight(f"{side}_weight{layer}", shape, sd=1 / sizes[source])
                    if biased:
                        network.add_weight(f"{side}_bias{layer}", (size,))
        network.add_weight("leak", (sizes[top],), self.initial_leak)
        network.add_state("gate", (sizes[top],))

    def respond(self, now: Moment, before: Activity) -> Activity:
        """Eqs. 6-11 and S33-S41."""
        top, noise = self.top, list(now.noise.values())
        inferred = [now.stimulus + self.noise * noise[0]]
        for layer in range(1, top + 1):
            inferred.append(self.predict("basal", layer, inferred[-1]) + self.noise * noise[layer])

        context = before[f"layer{top}"]
        activity = {"context": context, "gate": now.gate, "earlier_gate": before["gate"]}
        apical, scale = self.leak * context, self.top_noise
        for layer in range(top, -1, -1):
            soma = torch.lerp(apical + scale * noise[layer], inferred[layer], now.gate)
            activity |= {f"layer{layer}": soma, f"apical{layer}": apical}
            if layer > 0:
                apical, scale = self.predict("apical", layer - 1, soma), self.noise

        activity["basal0"] = now.stimulus
        for layer in range(1, top + 1):
            activity[f"basal{layer}"] = self.predict("basal", layer, activity[f"layer{layer - 1}"])
        return activity

    def predict(self, side: str, layer: int, pre: Tensor) -> Tensor:
        """The mean of a layer's basal or apical compartment."""
        current = drive(self.weights[f"{side}_weight{layer}"], pre)
        if (bias := self.weights.get(f"{side}_bias{layer}")) is not None:
            current = current + bias
        return current.tanh() if self._squashes(layer) else current

    def _squashes(self, layer: int) -> bool:
        return layer > 0 or self.decoder == "tanh"

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        """Eqs. 14-16 and S42-S48."""
        changes: Changes = {}
        inferring, generating = self.rate * now.gate, self.rate * (1 - now.gate)
        for lower in range(self.top):
            changes |= self._delta_rule(activity, "apical", lower, lower + 1, inferring)
            changes |= self._delta_rule(activity, "basal", lower + 1, lower, generating)
        error = activity[f"layer{self.top}"] - activity[f"apical{self.top}"]
        changes["leak"] = inferring * activity["earlier_gate"] * error * activity["context"]
        return changes

    def _delta_rule(
        self, activity: Activity, side: str, layer: int, source: int, rate: Tensor
    ) -> Changes:
        prediction = activity[f"{side}{layer}"]
        post = rate * (activity[f"layer{layer}"] - prediction)
        if self._squashes(layer):
            post = post * (1 - prediction * prediction)
        changes = {f"{side}_weight{layer}": outer(post, activity[f"layer{source}"])}
        if f"{side}_bias{layer}" in self.weights:
            changes[f"{side}_bias{layer}"] = post
        return changes

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        """While learning, each phase's squared error; otherwise the loss of Eqs. 12-13."""
        layers, channels = range(self.top + 1), self.sizes[0]
        # Just after a generative step (k = 1), the top layer is expected to stay where it was.
        switched = now.gate * (1 - activity["earlier_gate"])
        expected = torch.lerp(activity[f"apical{self.top}"], activity["context"], switched)
        somata = torch.cat([activity[f"layer{layer}"] for layer in layers], 1)
        apical = torch.cat([*(activity[f"apical{layer}"] for layer in layers[:-1]), expected], 1)
        basal = torch.cat([activity[f"basal{layer}"] for layer in layers], 1)
        apical_error, basal_error = (somata - apical).square(), (somata - basal).square()
        if now.learning:
            return {
                "inference": now.gate.mean(1),
                "inference_error": (now.gate * apical_error).mean(1),
                "generative_error": ((1 - now.gate) * basal_error)[:, channels:].mean(1),
            }
        below, above = apical_error.split([sum(self.sizes[:-1]), self.sizes[-1]], 1)
        surprise = _surprise(below, self.noise) + _surprise(above, self.top_noise)
        return {
            "loss": surprise - _surprise(basal_error, self.noise),
            "surprise": surprise,
            "residual": (now.stimulus - activity["apical0"]).square().mean(1),
        }

    def tally(self, chunk: Chunk, measures: Traces) -> dict[str, Tensor]:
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

    def pictures(self, stream: Stream) -> dict[str, np.ndarray]:
        return draw(self, stream)

    def run_kernel(self, job: Job) -> dict[str, np.ndarray]:
        return kernel.run(Anatomy(self.sizes, self.noise, self.top_noise, self.decoder), job)


def _surprise(squared_error: Tensor, sd: float) -> Tensor:
    """Minus the log-density of a Gaussian."""
    return 0.5 * (squared_error / sd**2 + math.log(2 * math.pi * sd**2)).sum(1)
