"""Impression learning, as the paper defines it. Equation numbers are the paper's."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lit_models.impression.network import ImpressionNetwork
from lit_models.impression.observer import ImpressionObserver
from lit_models.impression.options import MOST_TIED_LEAK
from lit_models.rule import Activity, Changes, Moment, drive, outer


class Impression(ImpressionNetwork):
    """Impression learning, in which the compartment that is not in charge predicts the soma."""

    def respond(self, now: Moment, before: Activity) -> Activity:
        """Eqs. 6-11 and S33-S41.

        Under a graded or uneven gate, each soma mixes the purely bottom-up sweep with what the
        somata above it predict.
        """
        top, gates = self.top, self._gates(now)

        def sample(side: str, layer: int, mean: Tensor) -> Tensor:
            noise = self.variance(side, layer) ** 0.5 * now.noise[f"layer{layer}"]
            return now.silence(f"layer{layer}", mean + noise)

        context = before[f"layer{top}"]
        top_gate = gates[top].expand_as(context)
        activity = {"context": context, "gate": top_gate, "earlier_gate": before["gate"]}
        full = self.options.full_transition
        apical = (
            drive(self.weights[f"apical_weight{top}"], context) if full else self.leak * context
        )
        stimulus = now.stimulus
        if self.gaps:
            stimulus = torch.where(stimulus.isnan(), self._forecast(now, apical), stimulus)

        inferred = [sample("basal", 0, stimulus)]
        for layer in range(1, top + 1):
            inferred.append(sample("basal", layer, self.predict("basal", layer, inferred[-1])))

        for layer in range(top, -1, -1):
            soma = torch.lerp(sample("apical", layer, apical), inferred[layer], gates[layer])
            activity |= {f"layer{layer}": soma, f"apical{layer}": apical}
            if layer > 0:
                apical = self.predict("apical", layer - 1, soma)

        activity["basal0"] = stimulus
        for layer in range(1, top + 1):
            activity[f"basal{layer}"] = self.predict("basal", layer, activity[f"layer{layer - 1}"])
        return activity

    def _forecast(self, now: Moment, mean: Tensor) -> Tensor:
        """The stimulus that the top layer's apical mean stands for."""
        for layer in range(self.top, 0, -1):
            mean = self.predict("apical", layer - 1, now.silence(f"layer{layer}", mean))
        return mean

    def _known(self, now: Moment, values: Tensor) -> Tensor:
        """Zero for the channels that are missing."""
        return values * (1 - now.stimulus.isnan().float()) if self.gaps else values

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
            if self.options.full_transition:
                kept = self.weights[f"apical_weight{layer}"].square().sum(2)
                return self.options.top_variance * (1 - kept).clamp(min=1 - MOST_TIED_LEAK**2)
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
        top, shares = activity["gate"] * activity["earlier_gate"], list(self._gates(now)[:-1])
        if self.gaps:  # Nothing is learned from a stand-in.
            known = self._known(now, torch.ones_like(now.stimulus))
            evidence = now.broadcast("evidence", known.mean(1, keepdim=True))
            top, shares = top * evidence, [shares[0] * known, *(s * evidence for s in shares[1:])]
        changes = self._top_rule(now, activity, top)
        for layer, share in enumerate(shares):
            changes |= self._delta_rule(now, activity, "apical", layer, layer + 1, share)
        return changes

    def _delta_rule(
        self, now: Moment, activity: Activity, side: str, layer: int, source: int, share: Tensor
    ) -> Changes:
        prediction, pre = activity[f"{side}{layer}"], activity[f"layer{source}"]
        error = now.silence(f"layer{layer}", activity[f"layer{layer}"] - prediction)
        post = (self._basal_rate if side == "basal" else self.rate) * share * error
        if self.squashes(layer):
            post = post * (1 - prediction * prediction)
        if self.options.normalise:
            post = post / (1 + pre.square().sum(1, keepdim=True))
        changes = {f"{side}_weight{layer}": outer(post, pre)}
        if f"{side}_bias{layer}" in self.weights:
            changes[f"{side}_bias{layer}"] = post
        return changes | self._variance_rule(now, side, layer, error, share)

    @property
    def _basal_rate(self) -> Tensor:
        return self.basal_rate if "basal_rate" in self.rates else self.rate

    def _top_rule(self, now: Moment, activity: Activity, share: Tensor) -> Changes:
        error = activity[f"layer{self.top}"] - activity[f"apical{self.top}"]
        rate = self.leak_rate if "leak_rate" in self.rates else self.rate
        post, context = rate * share * error, activity["context"]
        changes = self._variance_rule(now, "apical", self.top, error, share)
        if self.options.full_transition:
            return changes | {f"apical_weight{self.top}": outer(post, context)}
        change = post * context
        if self.options.top_variance:
            change = (self.leak + change).clamp(-MOST_TIED_LEAK, MOST_TIED_LEAK) - self.leak
        return changes | {"leak": change}

    def _variance_rule(
        self, now: Moment, side: str, layer: int, error: Tensor, share: Tensor
    ) -> Changes:
        if (variance := self.weights.get(name := f"{side}_variance{layer}")) is None:
            return {}
        squared = error.square()
        if layer == 0 and self.options.pooled_noise:
            counted = self._known(now, now.silence("layer0", torch.ones_like(error)))
            squared = self._known(now, squared).sum(1, keepdim=True)
            squared = squared / counted.sum(1, keepdim=True).clamp(min=1)
        moved = variance + self.noise_rate * share * (squared - variance)
        return {name: moved.clamp(*self.options.variance_bounds(side)) - variance}

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        """While learning, each phase's squared error; otherwise the loss of Eqs. 12-13."""
        if now.learning:
            basal, apical = (
                torch.cat(self._squared_errors(now, activity, side), 1)
                for side in ("basal", "apical")
            )
            return {
                "inference": now.gate.mean(1),
                "inference_error": (now.gate * apical).mean(1),
                "generative_error": ((1 - now.gate) * basal)[:, self.sizes[0] :].mean(1),
            }
        basal, apical = (self.surprise(now, activity, side) for side in ("basal", "apical"))
        guesses = {"residual": activity["apical0"]}
        if self.noise_free_r2:
            guesses["missed_next"] = self._forecast(now, activity[f"apical{self.top}"])
        errors = {k: self._known(now, activity["basal0"] - guess) for k, guess in guesses.items()}
        means = {name: error.square().mean(1) for name, error in errors.items()}
        return {"loss": apical - basal, "surprise": apical} | means

    def surprise(self, now: Moment, activity: Activity, side: str) -> Tensor:
        """-log q for the basal side, and -log p for the apical. Silenced neurons do not count."""
        terms = []
        for layer, error in enumerate(self._squared_errors(now, activity, side)):
            variance = self.variance(side, layer)
            log_variance = variance.log() if isinstance(variance, Tensor) else math.log(variance)
            term = error / variance + log_variance + math.log(2 * math.pi)
            terms.append(now.silence(f"layer{layer}", term if layer else self._known(now, term)))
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

    def make_observer(self) -> ImpressionObserver:
        return ImpressionObserver(self.engine, self.noise_free_r2, self.predict)
