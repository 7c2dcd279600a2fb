"""Impression learning, as the paper defines it. Equation numbers are the paper's."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from datamodules.chunk import Chunk
from datamodules.errors import check_range
from lit_models.blueprint import Blueprint
from lit_models.curve import Curve
from lit_models.impression.options import MOST_TIED_LEAK, Options
from lit_models.impression.pictures import draw
from lit_models.learner import Learner
from lit_models.rule import Activity, Changes, Moment, Traces, drive, outer

_SIDES = "basal", "apical"


class Impression(Learner):
    """Layers whose somata follow their basal input (gate 1) or their apical input (gate 0).

    The compartment that is not in charge learns to predict the soma. Layer 0 holds the stimulus.

    Args:
        latents: The sizes of the layers above the stimulus, from the bottom up. By default one
            layer of 20, or of one fewer than the channels.
        rate: The learning rate η, which includes the 1/σ² of the printed rules. A list is a scan.
        noise: The standard deviation σ of every compartment but the top layer's apical one.
        top_noise: The standard deviation of the top layer's apical compartment.
        initial_leak: Where the top layer's diagonal transition starts.
        biases: Which layers have biases.
        decoder: The nonlinearity of the stimulus layer's apical compartment.
        transition: `full` connects all top neurons to each other, in place of the leak.
        leak_rate: The leak's own learning rate. By default, `rate`.
        normalise: Divide each update by 1 + ‖presynaptic activity‖², so one rate suits any size.
        noise_rate: Let each compartment's variance follow its squared error at this rate κ,
            starting from `noise` and `top_noise`. By default the variances are fixed.
        pooled_noise: Let all channels learn one apical variance, as in probabilistic PCA, instead
            of one each, as in factor analysis.
        least_noise: The floor of a learned standard deviation.
        most_basal_noise: The cap of a learned basal standard deviation.
        top_variance: Fix the top layer's stationary variance at this value, by tying its apical
            noise to its leak. This replaces `top_noise`.
        noise_free_r2: Report the R² of the noise-free pass, which is what `predict` writes.
    """

    differentiable = "loss"
    generates = "layer0"
    rate: Tensor
    leak: Tensor
    leak_rate: Tensor
    noise_rate: Tensor

    def __init__(
        self,
        latents: Sequence[int] | None = None,
        rate: float | list[float] = 1e-3,
        noise: float = 0.01,
        top_noise: float = math.sqrt(0.025),
        initial_leak: float = 0.6,
        biases: Literal["none", "middle", "all"] = "middle",
        decoder: Literal["identity", "tanh"] = "identity",
        transition: Literal["diagonal", "full"] = "diagonal",
        leak_rate: float | list[float] | None = None,
        normalise: bool = False,
        noise_rate: float | list[float] | None = None,
        pooled_noise: bool = False,
        least_noise: float = 0.001,
        most_basal_noise: float = 1e9,
        top_variance: float | None = None,
        noise_free_r2: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.options = Options(
            noise=noise,
            top_noise=top_noise,
            squashed_decoder=decoder == "tanh",
            full_transition=transition == "full",
            normalise=normalise,
            learns_noise=noise_rate is not None,
            pooled_noise=pooled_noise,
            least_noise=least_noise,
            most_basal_noise=most_basal_noise,
            top_variance=top_variance,
        )
        if latents is not None:
            check_range("model.latents", latents, least=1)
        check_range("model.initial_leak", initial_leak, least=-MOST_TIED_LEAK, most=MOST_TIED_LEAK)
        self.latents = latents
        self.initial_leak = initial_leak
        self.biases = biases
        self.noise_free_r2 = noise_free_r2
        if noise_free_r2:
            self.remarks["r2"] = "noise-free pass"
        self.add_rate("rate", rate)
        self.fixed_on_resume |= {"latents", "biases", "initial_leak", "transition"}
        if leak_rate is not None:
            self.add_rate("leak_rate", leak_rate)
        if noise_rate is not None:
            self.add_rate("noise_rate", noise_rate)
            self.fixed_on_resume |= {"noise", "top_noise"}

    def resized(self, factor: float) -> dict[str, Any]:
        return {"latents": [math.ceil(factor * size) for size in self.sizes[1:]]}

    def build(self, network: Blueprint, channels: int) -> None:
        self.sizes = sizes = (channels, *(self.latents or [max(1, min(20, channels - 1))]))
        self.top = top = len(sizes) - 1
        self.outputs = {"latents": f"layer{top}", "reconstruction": "apical0"}
        self.outputs |= {"surprise": "surprise"}
        for layer, size in enumerate(sizes):
            post = f"layer{layer}"
            network.add_population(post, size, noisy=True)
            if layer > 0:
                self.outputs[post] = post
            biased = self.biases == "all" or (self.biases == "middle" and 0 < layer < top)
            for side, source in ("basal", layer - 1), ("apical", layer + 1):
                if 0 <= source <= top:
                    name, shape = f"{side}_weight{layer}", (size, sizes[source])
                    network.add_weight(
                        name, shape, sd=1 / shape[1], post=post, pre=f"layer{source}"
                    )
                    if biased:
                        network.add_weight(f"{side}_bias{layer}", (size,), post=post)
                if self.options.learns_variance(side, layer, top):
                    bounds = self.options.variance_bounds(side)
                    start = np.clip(self.options.fixed_variance(side, layer, top), *bounds)
                    network.add_weight(f"{side}_variance{layer}", (size,), start, post=post)
        if self.options.full_transition:
            network.add_weight(
                f"apical_weight{top}",
                (size, size),
                lambda _: self.initial_leak * np.eye(size),
                post=post,
                pre=post,
            )
        else:
            network.add_weight("leak", (size,), self.initial_leak, post=post)
        network.add_state("gate", (sizes[top],))

    def respond(self, now: Moment, before: Activity) -> Activity:
        """Eqs. 6-11 and S33-S41.

        Under a graded or uneven gate, each soma mixes the purely bottom-up sweep with what the
        somata above it predict.
        """
        top, gates = self.top, self._gates(now)

        def sample(side: str, layer: int, mean: Tensor) -> Tensor:
            noise = self.variance(side, layer) ** 0.5 * now.noise[f"layer{layer}"]
            return now.silence(f"layer{layer}", mean + noise)

        inferred = [sample("basal", 0, now.stimulus)]
        for layer in range(1, top + 1):
            inferred.append(sample("basal", layer, self.predict("basal", layer, inferred[-1])))

        context = before[f"layer{top}"]
        top_gate = gates[top].expand_as(context)
        activity = {"context": context, "gate": top_gate, "earlier_gate": before["gate"]}
        full = self.options.full_transition
        apical = (
            drive(self.weights[f"apical_weight{top}"], context) if full else self.leak * context
        )
        for layer in range(top, -1, -1):
            soma = torch.lerp(sample("apical", layer, apical), inferred[layer], gates[layer])
            activity |= {f"layer{layer}": soma, f"apical{layer}": apical}
            if layer > 0:
                apical = self.predict("apical", layer - 1, soma)

        activity["basal0"] = now.stimulus
        for layer in range(1, top + 1):
            activity[f"basal{layer}"] = self.predict("basal", layer, activity[f"layer{layer - 1}"])
        return activity

    def _gates(self, now: Moment) -> Sequence[Tensor]:
        return (
            now.gate.split(self.sizes, 1) if now.gate.shape[1] > 1 else [now.gate] * len(self.sizes)
        )

    def predict(self, side: str, layer: int, pre: Tensor) -> Tensor:
        """The mean of a layer's basal or apical compartment."""
        current = drive(self.weights[f"{side}_weight{layer}"], pre)
        if (bias := self.weights.get(f"{side}_bias{layer}")) is not None:
            current = current + bias
        return current.tanh() if self.squashes(layer) else current

    def squashes(self, layer: int) -> bool:
        return layer > 0 or self.options.squashed_decoder

    def variance(self, side: str, layer: int) -> Tensor | float:
        if (side, layer) == ("apical", self.top) and self.options.top_variance:
            return self.options.top_variance * (1 - self.leak**2)
        fixed = self.options.fixed_variance(side, layer, self.top)
        return self.weights.get(f"{side}_variance{layer}", fixed)

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        """Eqs. 14-16 and S42-S48. A compartment learns as far as it is not in charge."""
        changes = self.apical_rule(now, activity)
        for layer, gate in enumerate(self._gates(now)[1:], 1):
            changes |= self._delta_rule(now, activity, "basal", layer, layer - 1, 1 - gate)
        return changes

    def apical_rule(self, now: Moment, activity: Activity) -> Changes:
        changes = self._top_rule(activity, activity["gate"] * activity["earlier_gate"])
        for layer, gate in enumerate(self._gates(now)[:-1]):
            changes |= self._delta_rule(now, activity, "apical", layer, layer + 1, gate)
        return changes

    def _delta_rule(
        self, now: Moment, activity: Activity, side: str, layer: int, source: int, share: Tensor
    ) -> Changes:
        prediction, pre = activity[f"{side}{layer}"], activity[f"layer{source}"]
        error = now.silence(f"layer{layer}", activity[f"layer{layer}"] - prediction)
        post = self.rate * share * error
        if self.squashes(layer):
            post = post * (1 - prediction * prediction)
        if self.options.normalise:
            post = post / (1 + pre.square().sum(1, keepdim=True))
        changes = {f"{side}_weight{layer}": outer(post, pre)}
        if f"{side}_bias{layer}" in self.weights:
            changes[f"{side}_bias{layer}"] = post
        return changes | self._variance_rule(side, layer, error, share)

    def _top_rule(self, activity: Activity, share: Tensor) -> Changes:
        error = activity[f"layer{self.top}"] - activity[f"apical{self.top}"]
        rate = self.leak_rate if "leak_rate" in self.rates else self.rate
        post, context = rate * share * error, activity["context"]
        changes = self._variance_rule("apical", self.top, error, share)
        if self.options.full_transition:
            return changes | {f"apical_weight{self.top}": outer(post, context)}
        change = post * context
        if self.options.top_variance:
            change = (self.leak + change).clamp(-MOST_TIED_LEAK, MOST_TIED_LEAK) - self.leak
        return changes | {"leak": change}

    def _variance_rule(self, side: str, layer: int, error: Tensor, share: Tensor) -> Changes:
        if (variance := self.weights.get(name := f"{side}_variance{layer}")) is None:
            return {}
        squared = error.square()
        if layer == 0 and self.options.pooled_noise:
            squared = squared.mean(1, keepdim=True)
        moved = variance + self.noise_rate * share * (squared - variance)
        return {name: moved.clamp(*self.options.variance_bounds(side)) - variance}

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        """While learning, each phase's squared error; otherwise the loss of Eqs. 12-13."""
        if now.learning:
            basal, apical = (
                torch.cat(self._squared_errors(now, activity, side), 1) for side in _SIDES
            )
            return {
                "inference": now.gate.mean(1),
                "inference_error": (now.gate * apical).mean(1),
                "generative_error": ((1 - now.gate) * basal)[:, self.sizes[0] :].mean(1),
            }
        basal, apical = (self.surprise(now, activity, side) for side in _SIDES)
        residual = (now.stimulus - activity["apical0"]).square().mean(1)
        return {"loss": apical - basal, "surprise": apical, "residual": residual}

    def surprise(self, now: Moment, activity: Activity, side: str) -> Tensor:
        """-log q for the basal side, and -log p for the apical. Silenced neurons do not count."""
        terms = []
        for layer, error in enumerate(self._squared_errors(now, activity, side)):
            variance = self.variance(side, layer)
            log_variance = variance.log() if isinstance(variance, Tensor) else math.log(variance)
            term = error / variance + log_variance + math.log(2 * math.pi)
            terms.append(now.silence(f"layer{layer}", term))
        return torch.cat(terms, 1).sum(1) / 2

    def _squared_errors(self, now: Moment, activity: Activity, side: str) -> list[Tensor]:
        means = [activity[f"{side}{layer}"] for layer in range(self.top + 1)]
        if side == "apical":
            # Just after a generative step (k = 1), the top layer is expected to stay where it was.
            switched = activity["gate"] * (1 - activity["earlier_gate"])
            means[-1] = torch.lerp(means[-1], activity["context"], switched)
        return [
            now.silence(f"layer{layer}", activity[f"layer{layer}"] - mean).square()
            for layer, mean in enumerate(means)
        ]

    def tally(self, chunk: Chunk, measures: Traces) -> dict[str, Tensor]:
        if "residual" in measures and self.noise_free_r2:
            quiet = self.run(chunk, self.resting_state(), noisy=False)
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

    def pictures(self, chunk: Chunk) -> dict[str, np.ndarray | Curve]:
        return dict(draw(self, chunk))
