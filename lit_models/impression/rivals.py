"""The paper's comparison learners (Appendix B): the same network, with other basal rules."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from datamodules.chunk import Chunk
from datamodules.errors import InputError, check_range
from lit_models.blueprint import Blueprint
from lit_models.impression.module import Impression
from lit_models.rule import Activity, Changes, Moment, drive, outer


class _Rival(Impression):
    """Like every rule here, theirs are multiplied by σ²."""

    takes_gaps = False
    holds_gate_open = True

    def __init__(self, basal_rate: float | list[float] | None = None, **kwargs: Any) -> None:
        super().__init__(basal_rate=basal_rate, **kwargs)
        options = self.options
        if (
            options.normalise
            or options.learns_noise
            or options.top_variance
            or options.full_transition
        ):
            raise InputError(
                f"{type(self).__name__} has only the paper's form.\n"
                "Leave out --model.normalise, noise_rate, top_variance and transition."
            )

    def as_learned(self, chunk: Chunk) -> Chunk:
        return replace(chunk, gate=None) if self.holds_gate_open else chunk

    def _basal_terms(self, layer: int, post: Tensor, pre: Tensor) -> Changes:
        bias = {name: post} if (name := f"basal_bias{layer}") in self.weights else {}
        return {f"basal_weight{layer}": outer(post, pre)} | bias


class _ThreeFactor(_Rival):
    """Synapses keep a trace of their neuron's noise, and a global loss credits it.

    Args:
        trace_decay: How much of its eligibility a synapse keeps in each timestep.
        baseline_rate: How fast the running mean of the loss follows it.
        basal_rate: The basal synapses' learning rate. By default, `rate`.
    """

    baseline: Tensor

    def __init__(
        self, trace_decay: float = 0.9, baseline_rate: float = 0.01, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        check_range("model.trace_decay", trace_decay, least=0, most=1)
        check_range("model.baseline_rate", baseline_rate, least=0, most=1)
        self.trace_decay = trace_decay
        self.baseline_rate = baseline_rate

    def _add_traces(self, network: Blueprint, eligible: list[str]) -> None:
        self._eligible = eligible
        for name in eligible:
            network.add_state(f"{name}_trace", network.weights[name][0])
        network.add_weight("baseline", (1,), auxiliary=True)


class NVI(_ThreeFactor):
    """NVI* with the gate held open, which makes it an estimate of the negative ELBO's gradient."""

    def build(self, network: Blueprint, channels: int) -> None:
        super().build(network, channels)
        self._add_traces(network, [name for name in network.weights if name.startswith("basal")])

    def respond(self, now: Moment, before: Activity) -> Activity:
        activity = super().respond(now, before)
        if not now.learning:
            return before | activity
        for layer in range(1, self.top + 1):
            mean = activity[f"basal{layer}"]
            score = now.silence(f"layer{layer}", activity[f"layer{layer}"] - mean) * (1 - mean**2)
            for name, term in self._basal_terms(
                layer, score, activity[f"layer{layer - 1}"]
            ).items():
                activity[f"{name}_trace"] = self.trace_decay * before[f"{name}_trace"] + term
        return activity

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        loss = self.surprise(now, activity, "apical") - self.surprise(now, activity, "basal")
        excess = now.broadcast("loss", loss.unsqueeze(1)) - self.baseline
        changes = self.apical_rule(now, activity) | {"baseline": self.baseline_rate * excess}
        for name in self._eligible:
            trace, signal = activity[f"{name}_trace"], -self._basal_rate * excess
            changes[name] = trace * (signal if trace.dim() == 2 else signal.unsqueeze(2))
        return changes


class AlternatingNVI(_ThreeFactor):
    """NVI* as the paper has it (Eqs. S6-S8): impression learning, plus the term that that drops."""

    neuron_gates = holds_gate_open = False

    def build(self, network: Blueprint, channels: int) -> None:
        super().build(network, channels)
        self._add_traces(network, list(network.weights))

    def respond(self, now: Moment, before: Activity) -> Activity:
        activity = super().respond(now, before)
        if not now.learning:
            return before | activity
        scores = self._top_rule(now, activity, 1 - now.gate)
        for layer in range(self.top):
            scores |= self._delta_rule(now, activity, "apical", layer, layer + 1, 1 - now.gate)
            scores |= self._delta_rule(now, activity, "basal", layer + 1, layer, now.gate)
        return activity | {
            f"{name}_trace": self.trace_decay * before[f"{name}_trace"] + score
            for name, score in scores.items()
        }

    def mixed_loss(self, now: Moment, activity: Activity) -> Tensor:
        """Eq. 2: the log-density under the compartments in charge, less that under the others."""
        loss = self.surprise(now, activity, "apical") - self.surprise(now, activity, "basal")
        return (2 * now.gate - 1) * loss.unsqueeze(1)

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        excess = now.broadcast("loss", self.mixed_loss(now, activity)) - self.baseline
        changes = super().plasticity(now, activity)
        for name in self._eligible:
            trace = activity[f"{name}_trace"]
            changes[name] = changes[name] - trace * (
                excess if trace.dim() == 2 else excess[..., None]
            )
        return changes | {"baseline": self.baseline_rate * excess}


class Backpropagation(_Rival):
    """The reparameterised gradient of each timestep's loss (Eq. S9). It is not local.

    That loss depends on the top layer's last activity too, so the gradient reaches one step back.

    Args:
        basal_rate: The basal synapses' learning rate. By default, `rate`.
    """

    def build(self, network: Blueprint, channels: int) -> None:
        super().build(network, channels)
        for layer in range(1, self.top + 1):
            network.add_state(f"basal{layer}", (self.sizes[layer],))

    def respond(self, now: Moment, before: Activity) -> Activity:
        return {f"earlier_{k}": v for k, v in before.items()} | super().respond(now, before)

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        top = self.top
        errors = [
            now.silence(f"layer{i}", activity[f"layer{i}"] - activity[f"apical{i}"])
            for i in range(top + 1)
        ]
        errors[top] = errors[top] * (self.options.noise / self.options.top_noise) ** 2
        pulls = {}  # On each layer's activity: σ² ∂ log p / ∂ r.
        for lower in range(top):
            slope = 1 - activity[f"apical{lower}"] ** 2 if self.squashes(lower) else 1
            from_below = drive(self.weights[f"apical_weight{lower}"].mT, errors[lower] * slope)
            pulls[lower + 1] = from_below - errors[lower + 1]
        now_changes = self._backward(now, activity, "", pulls)
        on_context = self.leak * errors[top] * activity["earlier_gate"]
        earlier_changes = self._backward(now, activity, "earlier_", {top: on_context})
        changes = {name: change + earlier_changes[name] for name, change in now_changes.items()}
        return self.apical_rule(now, activity) | changes

    def _backward(
        self, now: Moment, activity: Activity, when: str, pulls: dict[int, Tensor]
    ) -> Changes:
        changes: Changes = {}
        pull = pulls[self.top]
        for layer in range(self.top, 0, -1):
            delta = now.silence(f"layer{layer}", pull) * (1 - activity[f"{when}basal{layer}"] ** 2)
            pre = activity[f"{when}layer{layer - 1}"]
            changes |= self._basal_terms(layer, self._basal_rate * delta, pre)
            if layer > 1:
                pull = drive(self.weights[f"basal_weight{layer}"].mT, delta) + pulls.get(
                    layer - 1, 0
                )
        return changes
