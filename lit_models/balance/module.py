"""The spiking network and its five schemes. Equation numbers are the paper's."""

import torch
from torch import Tensor

from lit_models.balance.network import SpikingNetwork
from lit_models.balance.observer import SpikeObserver
from lit_models.balance.options import (
    ANALYTIC,
    COACTIVITY_RATE,
    DECAY,
    LEAST_DIVISOR,
    LEAST_TRACE,
    PRUNING_DECAY,
    SIMULTANEOUS,
    SOMATIC,
    weakest,
)
from lit_models.rule import Activity, Changes, Moment, drive, outer


class Balance(SpikingNetwork):
    """Spiking by balance, in five schemes."""

    def respond(self, now: Moment, before: Activity) -> Activity:
        """Eqs. 2, 3 and 7."""
        o, traces = self.options, before["neurons"]
        activity = {"earlier": traces, "reconstruction": drive(self.decoder, traces)}
        if o.scheme >= SIMULTANEOUS:
            inhibition = drive(self.dendritic.flatten(1, 2), traces).view_as(self.feedforward)
            activity["compartments"] = self.feedforward * now.stimulus[:, None] + inhibition
        if "recurrent" in self.weights:
            potential = drive(self.feedforward, now.stimulus) + drive(self.recurrent, traces)
            own = self.recurrent.diagonal(dim1=1, dim2=2)
        elif o.scheme == ANALYTIC:
            potential = drive(self.feedforward, now.stimulus - activity["reconstruction"])
            own = -(self.feedforward * self.decoder.mT).sum(2)
        else:
            # Summed weights can be kept from one update to the next.
            rare = o.update_every > 1
            lateral = drive(self.dendritic.sum(2), traces) if rare else inhibition.sum(2)
            potential = drive(self.feedforward, now.stimulus) + lateral
            own = self.dendritic.diagonal(dim1=1, dim2=3).sum(1)
        threshold = self.threshold * (self.stochasticity if o.relative_threshold else 1)
        odds = (potential + own / 4 - threshold) / self.stochasticity
        spikes = now.silence("neurons", (now.noise["neurons"] < odds.sigmoid()).float())
        if o.instant_inhibition:
            likeliest = odds.where(spikes > 0, -torch.inf).argmax(1, keepdim=True)
            spikes = spikes * torch.zeros_like(spikes).scatter_(1, likeliest, 1.0)
        after = torch.threshold(traces * o.trace_decay, LEAST_TRACE, 0) + spikes
        return activity | {"potential": potential, "spikes": spikes, "neurons": after}

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        o, traces = self.options, activity["earlier"]
        changes = {
            "threshold": self.threshold_rate * self.step_ms * (activity["spikes"] - o.spike_chance),
            "stochasticity": o.annealing * (o.final_stochasticity - self.stochasticity),
        }
        pruned = self.weights.get("pruned")
        since = now.timestep - self.first_ranking
        if o.prunes and since >= 0 and since % self.rank_every == 0:
            scored = self.dendritic, self.coactivity, now.alive.get("neurons")
            pruned = weakest(*scored, self.pruned_share)
            changes["pruned"] = pruned - self.pruned
        if now.timestep % o.update_every:
            return changes
        factors, error = self.factors(now.timestep), now.stimulus - activity["reconstruction"]
        changes["decoder"] = outer(factors[2] * self.decoder_rate * error, traces)  # Eq. 10
        feedforward, recurrent = self._directions(now.stimulus, error, activity)
        changes["feedforward"] = factors[0] * self.feedforward_rate * feedforward
        if "recurrent" in self.weights:
            recurrent["recurrent"] = -outer(activity["potential"], traces)  # Eq. 4
        if pruned is not None:
            recurrent["dendritic"] -= PRUNING_DECAY * pruned * self.dendritic
            recurrent["coactivity"] = COACTIVITY_RATE * (outer(traces, traces) - self.coactivity)
        return changes | {k: factors[1] * self.recurrent_rate * v for k, v in recurrent.items()}

    def _directions(self, x: Tensor, error: Tensor, activity: Activity) -> tuple[Tensor, Changes]:
        """That of the feedforward weights, and those of what learns at the recurrent rate."""
        o, weights, z = self.options, self.feedforward, activity["earlier"]
        x, post = x[:, None], z[..., None]
        if o.scheme == SOMATIC:  # Eq. 6
            return post * (x - weights * post), {}
        if o.scheme == ANALYTIC:  # Eq. 5
            return outer(z, error), {}
        local = activity["compartments"]  # Eqs. 8 and 9
        balancing = {
            "dendritic": -local[..., None] * z[:, None, None] - o.weight_decay * self.dendritic
        }
        divisor = torch.where(weights < 0, -1, 1) * weights.abs().clamp(min=LEAST_DIVISOR)
        if o.scheme == SIMULTANEOUS:
            return post * (x + (local - weights * x) / divisor), balancing
        if o.scheme == DECAY:
            return post * local / divisor - o.weight_decay * weights, balancing
        return self.weights["integral"] / divisor - weights, balancing | {"integral": post * local}

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        """Eq. 1."""
        return {
            "loss": (now.stimulus - activity["reconstruction"]).square().mean(1) / 2,
            "rate": activity["spikes"].mean(1) * (1_000 / self.step_ms),
        }

    def make_observer(self) -> SpikeObserver:
        return SpikeObserver(self.engine, self.step_ms)
