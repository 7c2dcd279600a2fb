"""Impression learning with basal dendrites that remember. docs/filter.md has the equations."""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from lit_models.impression.filter_network import SHARPNESS, FilterNetwork
from lit_models.impression.observer import FilterObserver
from lit_models.impression.poisson import bursts
from lit_models.rule import Activity, Changes, Moment, drive, outer, within

_LIMIT = 20.0
"""No latent goes beyond this. Their usual size is 1."""
_DREAM_LIMIT = 12.0
"""A dream saturates softly towards this, so a transition that grows within trials stays stable."""
_HINDSIGHT = 0.9
"""How much of its trace of past errors a stimulus neuron keeps in each timestep."""
_ECHO_RATE, _VARIANCE_RATE = 0.2, 0.3  # Relative to the rate of their compartment.
_LEAST_VARIANCE, _LEAST_NOISE = 1e-4, 0.01


class ImpressionFilter(FilterNetwork):
    """The compartment that is not in charge predicts the soma, and the network becomes a filter.

    `belief` is the basal mean, except that it follows its own forecast while the network dreams.
    So perception carries on from where it stopped, and not from the dream.
    """

    def respond(self, now: Moment, before: Activity) -> Activity:
        w, gate, noise = self.weights, now.gate, now.noise
        onset = w["onset"] * (1 - before["started"])
        apical = self._ahead(before["layer1"], before.get("dreamt")) + onset
        dreamt = _DREAM_LIMIT * (apical / _DREAM_LIMIT).tanh()
        dreamt = now.silence("layer1", dreamt + w["apical_variance1"].sqrt() * noise["layer1"])

        context = torch.lerp(before["basal1"], before["belief"], gate)
        coasting = self._ahead(before["belief"], before.get("believed")) + onset
        expected = torch.lerp(
            self._ahead(before["basal1"], before.get("dreamt")) + onset, coasting, gate
        )
        forecast = self.decode(expected := now.silence("layer1", expected))
        seen = now.stimulus.where(self._known(now) > 0, forecast) if self.gaps else now.stimulus
        stimulus = now.silence("layer0", torch.lerp(self._generate(now, dreamt), seen, gate))

        news = now.silence("layer0", stimulus - forecast) if self.subtract_forecast else stimulus
        basal = drive(w["basal_weight1"], news) + w["basal_leak"] * context
        basal = basal + expected if self.subtract_forecast else basal
        basal = now.silence("layer1", basal.clamp(-_LIMIT, _LIMIT))
        inferred = now.silence("layer1", basal + w["basal_variance1"].sqrt() * noise["layer1"])
        soma, reconstruction = torch.lerp(dreamt, inferred, gate), self.decode(basal)
        missed = before["missed"] + gate * self._heard(now, stimulus - reconstruction)
        return (
            self._histories(gate, before)
            | {
                "layer0": stimulus,
                "layer1": soma,
                "basal1": basal,
                "apical0": self.decode(soma),
                "apical1": apical,
                "belief": now.silence(
                    "layer1", torch.lerp(coasting.clamp(-_LIMIT, _LIMIT), basal, gate)
                ),
                "missed": _HINDSIGHT * missed,
                "awake": gate,
                "started": torch.ones_like(before["started"]),
                "news": news,
                "context": context,
                "expected": expected,
                "forecast": forecast,
                "reconstruction": reconstruction,
            }
            | {f"earlier_{name}": value for name, value in before.items()}
        )

    def _ahead(self, last: Tensor, earlier: Tensor | None) -> Tensor:
        """What the latents' apical dendrites make of the timesteps before."""
        w = self.weights
        mean = drive(w["apical_weight1"], last) if self.full else w["leak"] * last
        return mean if earlier is None else mean + (w["echo"] * earlier).sum(2)

    def _histories(self, gate: Tensor, before: Activity) -> Activity:
        """Each neuron's own timesteps before the last. A dream continues what was believed."""
        if self.delays == 1:
            return {}
        last = torch.lerp(before["layer1"], before["belief"], before["awake"])
        believed, dreamt = (
            torch.cat([newest[..., None], before[name][..., :-1]], 2)
            for name, newest in (("believed", before["belief"]), ("dreamt", last))
        )
        return {"believed": believed, "dreamt": torch.lerp(dreamt, believed, gate[..., None])}

    def decode(self, latents: Tensor) -> Tensor:
        """The mean of the scaled stimulus. That of counts stands for a rate above zero."""
        w = self.weights
        mean = drive(w["apical_weight0"], latents)
        return softplus(mean + w["resting"], SHARPNESS) - w["mean"] if self.spiking else mean

    def _generate(self, now: Moment, latents: Tensor) -> Tensor:
        w, mean, noise = self.weights, self.decode(latents), now.noise["layer0"]
        if not self.spiking:
            return mean + w["apical_variance0"].sqrt() * noise
        rate = (mean + w["mean"]).clamp(min=0) / w["spike"]
        return bursts(rate, w["burst_size"], noise, now.noise["rounding"]) * w["spike"] - w["mean"]

    def _variance(self, mean: Tensor) -> Tensor:
        w = self.weights
        if self.spiking:
            return w["burst_size"] * (mean + w["mean"]) * w["spike"]
        return w["apical_variance0"]

    def _known(self, now: Moment) -> Tensor:
        return 1 - now.stimulus.isnan().float()

    def _heard(self, now: Moment, values: Tensor) -> Tensor:
        """Zero for the channels that are missing or silenced."""
        return now.silence("layer0", values * self._known(now) if self.gaps else values)

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        left = max(0.0, 1 - now.timestep / self.anneal_steps) if self.anneal_steps else 1.0
        share = min(1.0, 3 * left * left + 0.01)
        changes = self._apical_rule(now, activity, self.rate * share * now.gate)
        changes |= self._basal_rule(activity, self.basal_rate * share * (1 - now.gate))
        return changes if self.excitatory is None else self._keeping_signs(changes)

    def _apical_rule(self, now: Moment, activity: Activity, rate: Tensor) -> Changes:
        """While the network perceives, the decoder and the transition learn to predict it."""
        w, a, each = self.weights, activity, rate / (1 + self.size)
        error, update = self._heard(now, a["layer0"] - a["apical0"]), a["basal1"] - a["expected"]
        # What a neuron's recent errors foretold is credited in hindsight, as a smoother would.
        hindsight = outer(each * self._heard(now, a["earlier_missed"]), update)
        changes = {"apical_weight0": outer(each * error, _bounded(a["layer1"])) + hindsight}
        excess = self._heard(now, error * error - self._variance(a["apical0"]))
        name, bounds = (
            ("burst_size", (1, 50)) if self.spiking else ("apical_variance0", (_LEAST_NOISE, 1e6))
        )
        changes[name] = within(w[name], _VARIANCE_RATE * rate * excess, *bounds)

        post, pre = each * update, _bounded(a["context"])
        changes |= {"apical_weight1": outer(post, pre)} if self.full else {"leak": post * pre}
        changes["onset"] = rate * (1 - a["earlier_started"]) * update
        if self.delays > 1:
            changes["echo"] = _ECHO_RATE * post[..., None] * _bounded(a["earlier_believed"])

        # The transition's noise, as a share of the latent's power, which so stays near 1.
        doubt, variance = w["basal_variance1"], w["apical_variance1"]
        added = update * update + doubt - (a["apical1"] - a["expected"]).square()
        excess = a["earlier_awake"] * (added - variance * (a["basal1"].square() + doubt))
        if self.gaps:
            excess = excess * now.broadcast("evidence", self._known(now).mean(1, keepdim=True))
        change = within(variance, _VARIANCE_RATE * rate * excess, _LEAST_VARIANCE, 4)
        return changes | {"apical_variance1": change}

    def _basal_rule(self, activity: Activity, rate: Tensor) -> Changes:
        """In a dream, the basal dendrites learn to infer its cause. That is the Kalman gain."""
        a, doubt = activity, self.weights["basal_variance1"]
        error = a["layer1"] - a["basal1"]
        change = _VARIANCE_RATE * rate * (error * error - doubt)
        return {
            "basal_weight1": outer(rate / (1 + self.channels) * error, _bounded(a["news"])),
            "basal_leak": rate / (1 + self.size) * error * _bounded(a["context"]),
            "basal_variance1": within(doubt, change, _LEAST_VARIANCE, 4),
        }

    def _keeping_signs(self, changes: Changes) -> Changes:
        """Dale's law: a synapse stops at zero. A neuron's own leak is no synapse."""
        sign = self.weights["sign"][:, None]
        signs: dict[str, Tensor | float] = {"basal_weight1": 1.0, "apical_weight0": sign}
        if self.full:
            signs["apical_weight1"] = sign * (1 - torch.eye(self.size, device=sign.device))
        for name, allowed in signs.items():
            weight = self.weights[name]
            changes[name] = torch.where(
                (weight + changes[name]) * allowed < 0, -weight, changes[name]
            )
        return changes

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        """`surprise` is -log p of the stimulus given those before, taken to be Gaussian."""
        w, a = self.weights, activity
        missed = self._heard(now, a["layer0"] - a["forecast"]).square().mean(1)
        if now.learning:
            return {
                "inference": now.gate.mean(1),
                "inference_error": now.gate.mean(1) * missed,
                "generative_error": ((1 - now.gate) * (a["layer1"] - a["basal1"]).square()).mean(1),
            }
        errors = self._heard(now, a["layer0"] - a["reconstruction"]).square()
        noise = self._variance(a["forecast"]).clamp(min=_LEAST_NOISE)
        below = self._heard(now, errors / noise + (2 * math.pi * noise).log())
        prior = w["apical_variance1"] + w["basal_variance1"]
        above = (a["basal1"] - a["expected"]).square() / prior + (
            prior / w["basal_variance1"]
        ).log()
        surprise = (below.sum(1) + now.silence("layer1", above).sum(1)) / 2
        return {
            "loss": missed,
            "surprise": surprise,
            "residual": errors.mean(1),
            "missed_next": missed,
        }

    def make_observer(self) -> FilterObserver:
        return FilterObserver(self.engine, self.decode, self.spiking)


def _bounded(activity: Tensor) -> Tensor:
    """A synapse's own brake on rare, huge inputs. Up to 3 standard deviations it hardly acts."""
    return activity / (1 + 0.01 * activity * activity)
