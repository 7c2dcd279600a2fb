"""The two ways in which a decision circuit learns."""

import math
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, pad

from datamodules.chunk import Chunk
from datamodules.errors import InputError, check_range
from lit_models.blueprint import Blueprint
from lit_models.decision.adam import ADAM_EPSILON, MEAN_DECAY, SQUARE_DECAY
from lit_models.decision.module import DecisionCircuit
from lit_models.engine.kernel_backend import Job
from lit_models.rule import Activity, Changes, Moment, drive, outer


class Backpropagation(DecisionCircuit):
    """Backpropagation through time, with a step of Adam at the end of each trial. It is not local.

    The trial so far is state, so a chunk or a run may end anywhere.

    Args:
        longest_trial: How many timesteps it can remember.
    """

    learns_by_trial = True
    updates: Tensor

    def __init__(self, longest_trial: int = 500, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        check_range("model.longest_trial", longest_trial, least=1, most=100_000)
        if not (self.noise or self.recurrent_gain):
            raise InputError(
                "--model.noise and --model.recurrent_gain are both 0, so neurons at rest would "
                "count as silenced.\nGive one of them a small value."
            )
        self.longest_trial = longest_trial
        self.fixed_on_resume |= {"longest_trial"}

    def build(self, network: Blueprint, channels: int) -> None:
        super().build(network, channels)
        network.add_target("integral")
        for name in "recurrent", "input", "readout":
            shape, (post, pre) = network.weights[name][0], network.sides[name]
            network.add_weight(f"{name}_mean", shape, post=post, pre=pre, auxiliary=True)
            network.add_weight(f"{name}_square", shape, post=post, pre=pre, auxiliary=True)
        network.add_weight("updates", (1, 1), auxiliary=True)
        network.add_state("history", (self.longest_trial, self.neurons + channels + 1))

    def check_chunk(self, chunk: Chunk) -> None:
        if (
            chunk.split == "train"
            and chunk.trials
            and chunk.trials.step.max() >= self.longest_trial
        ):
            raise InputError(
                f"a trial is longer than --model.longest_trial, which is {self.longest_trial}.\n"
                "Raise it to --data.longest."
            )

    def loss(self, now: Moment, output: Tensor) -> Tensor:
        """Eq. 6.6."""
        return (output - now.targets["integral"]).square()

    def respond(self, now: Moment, before: Activity) -> Activity:
        activity = super().respond(now, before)
        if now.learning:  # In place, since a copy in every timestep would cost more than the rest.
            error = 2 * (activity["output"] - now.targets["integral"])
            row = torch.cat([activity["rates"], now.stimulus, error], 1)
            before["history"][:, now.trial_step] = row
        return activity | {"history": before["history"]}

    def gradients(self, history: Tensor) -> Changes:
        """Of a trial's summed loss."""
        rates, stimulus, errors = history.tensor_split([self.neurons, -1], 2)
        slopes = (1 - rates.square()) * (rates != 0)  # Only a silenced neuron is at exactly zero.
        pulls, deltas = errors * self.readout, torch.zeros_like(rates)
        later = torch.zeros_like(rates[:, 0])
        for step in reversed(range(history.shape[1])):
            later = slopes[:, step] * (pulls[:, step] + drive(self.recurrent.mT, later))
            deltas[:, step] = later
        return {
            "recurrent": deltas.mT @ pad(rates, (0, 0, 1, -1)),
            "input": deltas.mT @ stimulus,
            "readout": errors.mT @ rates,
        }

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        if not now.trial_ends:
            return {}
        changes, count = {"updates": torch.ones_like(self.updates)}, self.updates + 1
        for name, gradient in self.gradients(activity["history"][:, : now.trial_step + 1]).items():
            gradient = gradient * self.connections[name]
            moments = []
            for moment, value, decay in (
                (f"{name}_mean", gradient, MEAN_DECAY),
                (f"{name}_square", gradient.square(), SQUARE_DECAY),
            ):
                changes[moment] = (1 - decay) * (value - self.weights[moment])
                moved = self.weights[moment] + changes[moment]
                moments.append(moved / -(count * math.log(decay)).expm1())
            changes[name] = -self.rate * moments[0] / (moments[1].sqrt() + ADAM_EPSILON)
        return changes

    def run_kernel(self, job: Job) -> dict[str, np.ndarray]:
        from lit_models.decision import kernel  # Numba is slow to import.

        return kernel.backpropagation(self, job)


class RFLO(DecisionCircuit):
    """Random feedback local online learning (Murray, 2019), in every timestep (section 6.2.7).

    Args:
        feedback: What carries the error to the neurons: the `readout`'s weights, or fixed `random`
            ones of standard deviation `feedback_sd`.
        feedback_sd: See `feedback`.
    """

    def __init__(
        self,
        feedback: Literal["readout", "random"] = "readout",
        feedback_sd: float = 0.1,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_range("model.feedback_sd", feedback_sd, above=0, most=1e6)
        self.random_feedback, self.feedback_sd = feedback == "random", feedback_sd
        self.fixed_on_resume |= {"feedback", "feedback_sd"}

    def build(self, network: Blueprint, channels: int) -> None:
        super().build(network, channels)
        for name in "recurrent", "input":
            network.add_state(f"{name}_trace", network.weights[name][0])
        if self.random_feedback:
            shape, every = (self.neurons, 1), tuple(self.sizes)
            network.add_weight("feedback", shape, sd=self.feedback_sd, post=every)

    def loss(self, now: Moment, output: Tensor) -> Tensor:
        """Eq. 6.18."""
        return binary_cross_entropy_with_logits(output, now.targets["direction"], reduction="none")

    def respond(self, now: Moment, before: Activity) -> Activity:
        activity = before | super().respond(now, before)
        if now.learning:
            slope = torch.cat([now.silence(k, 1 - activity[k].square()) for k in self.sizes], 1)
            own = self.recurrent.diagonal(dim1=1, dim2=2).unsqueeze(2)
            for name, pre in ("recurrent", activity["earlier"]), ("input", now.stimulus):
                kept = own * before[f"{name}_trace"]
                activity[f"{name}_trace"] = slope.unsqueeze(2) * (kept + pre.unsqueeze(1))
        return activity

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        error = now.broadcast("error", activity["output"].sigmoid() - now.targets["direction"])
        signal = -self.rate * error
        at_neurons = signal.unsqueeze(2) * self.weights.get("feedback", self.readout.mT)
        changes = {k: at_neurons * activity[f"{k}_trace"] for k in ("recurrent", "input")}
        changes["readout"] = outer(signal, activity["rates"])
        return {name: change * self.connections[name] for name, change in changes.items()}
