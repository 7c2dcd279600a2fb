"""Context-gated learning from reward. Equation numbers are the thesis's."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
from torch import Tensor
from torch.nn.functional import softplus

from datamodules.chunk import Chunk
from datamodules.errors import check_range
from lit_models.blueprint import Blueprint
from lit_models.curve import Curve
from lit_models.learner import Learner
from lit_models.levels import by_level, sum_by_level, tuning_curves
from lit_models.rule import Activity, Changes, Moment, Traces, drive, outer

MEASURES = "loss", "accuracy", "reconstruction_error", "choice"


class Options(NamedTuple):
    noise: float
    reconstruction_noise: float
    decision_noise: float
    sharpness: float
    threshold: float
    activity_cost: float
    baseline_rate: float
    input_learns: bool
    """While behaving."""
    has_context: bool


class ContextGated(Learner):
    """A cortex that learns to reconstruct tones while passive (gate 0), and to detect one while
    behaving (gate 1). A timestep is a trial, and every weight learns by REINFORCE.

    Args:
        variant: What behaviour changes: the context pathway (`gated`), both pathways (`all_learn`),
            or the input pathway of a cortex that has no other (`no_context`).
        neurons: The size of the cortex.
        development_rate: The learning rate while passive. A list is a scan.
        behaviour_rate: That of the cortex while behaving.
        decision_rate: That of the decision's readout.
        noise: The standard deviation of each neuron's noise.
        reconstruction_noise: That of the passive readout's.
        decision_noise: That of the decision's.
        threshold: Θ: the decision variable above which the answer is "target".
        sharpness: That of the softplus response function.
        activity_cost: What the reward loses per unit of mean activity.
        baseline_rate: How fast the reward's baseline follows it.
        input_sd: The starting input weights' standard deviation.
    """

    noisy_outputs = True
    neuron_gates = False
    picture_steps = 2_000
    development_rate: Tensor
    behaviour_rate: Tensor
    decision_rate: Tensor
    input: Tensor
    context: Tensor
    decoder: Tensor
    readout: Tensor
    baseline: Tensor

    def __init__(
        self,
        variant: Literal["gated", "all_learn", "no_context"] = "gated",
        neurons: int = 50,
        development_rate: float | list[float] = 3e-5,
        behaviour_rate: float | list[float] = 1e-3,
        decision_rate: float | list[float] = 3e-4,
        noise: float = 0.1,
        reconstruction_noise: float = 0.1,
        decision_noise: float = 0.3,
        threshold: float = 0.0,
        sharpness: float = 5.0,
        activity_cost: float = 0.4,
        baseline_rate: float = 0.01,
        input_sd: float = 0.1,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_range("model.neurons", neurons, least=1, most=10**6)
        scales = noise, reconstruction_noise, decision_noise, sharpness
        for name, scale in zip(Options._fields, scales, strict=False):
            check_range(f"model.{name}", scale, least=1e-6, most=1e6)
        check_range("model.threshold", threshold, least=-1e6, most=1e6)
        check_range("model.activity_cost", activity_cost, least=0, most=1e6)
        check_range("model.baseline_rate", baseline_rate, least=0, most=1)
        check_range("model.input_sd", input_sd, least=0, most=1e6)
        numbers = map(float, (*scales, threshold, activity_cost, baseline_rate))
        self.options = Options._make([*numbers, variant != "gated", variant != "no_context"])
        self.neurons, self.input_sd = neurons, input_sd
        self.add_rate("development_rate", development_rate)
        self.add_rate("behaviour_rate", behaviour_rate)
        self.add_rate("decision_rate", decision_rate)
        self.fixed_on_resume |= {"neurons", "input_sd"}
        self.outputs = {"rates": "cortex", "choice": "choice"}
        self.remarks["loss"] = "minus the reward"
        self.remarks["reconstruction_error"] = "while behaving; --gate.test_level 0 for passive"

    def build(self, network: Blueprint, channels: int) -> None:
        n = self.neurons
        network.add_population("cortex", n, noisy=True)
        network.add_noise("reconstruction", channels)
        network.add_noise("decision", 1)
        network.add_weight("input", (n, channels), sd=self.input_sd, post="cortex")
        network.add_weight("context", (n, channels), post="cortex")
        network.add_weight("decoder", (channels, n), pre="cortex")
        network.add_weight("readout", (1, n), pre="cortex")
        network.add_weight("baseline", (1,), auxiliary=True)
        network.add_target("frequency")
        network.add_target("is_target")

    def respond(self, now: Moment, before: Activity) -> Activity:
        """Eqs. 4.2-4.4 and 4.6-4.9."""
        o, noise, behaving = self.options, now.noise, now.gate
        context = o.has_context * behaving * drive(self.context, now.stimulus)
        current = drive(self.input, now.stimulus) + context
        rates = now.silence("cortex", softplus(current, o.sharpness) + o.noise * noise["cortex"])
        decoded = drive(self.decoder, rates) + o.reconstruction_noise * noise["reconstruction"]
        error = (now.stimulus - decoded).square().sum(1, keepdim=True)
        decision = drive(self.readout, rates) + o.decision_noise * noise["decision"]
        choice = (decision > o.threshold).float()
        correct = (choice == now.targets["is_target"]).float()
        cost = o.activity_cost * rates.abs().mean(1, keepdim=True)
        reward = now.broadcast("reward", behaving * correct - (1 - behaving) * error - cost)
        measures = zip(MEASURES, (-reward, correct, error, choice), strict=True)
        return {"cortex": rates, "reward": reward, **dict(measures)}

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        """Eqs. 4.5 and 4.11-4.14. A unit's noise over its variance is its draw over its sd."""
        o, noise, surplus = self.options, now.noise, activity["reward"] - self.baseline
        passive = (1 - now.gate) * self.development_rate * surplus
        behaving = now.gate * self.behaviour_rate * surplus
        deciding = now.gate * self.decision_rate * surplus
        score, rates = noise["cortex"] / o.noise, activity["cortex"]
        return {
            "input": outer((passive + o.input_learns * behaving) * score, now.stimulus),
            "context": outer(o.has_context * behaving * score, now.stimulus),
            "decoder": outer(passive * noise["reconstruction"] / o.reconstruction_noise, rates),
            "readout": outer(deciding * noise["decision"] / o.decision_noise, rates),
            "baseline": o.baseline_rate * surplus,
        }

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        return {name: activity[name][:, 0] for name in MEASURES}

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

    def pictures(self, chunk: Chunk) -> dict[str, np.ndarray | Curve]:
        pictures: dict[str, np.ndarray | Curve] = {}
        frequency = chunk.targets["frequency"][:, 0].cpu().numpy()
        for level, context in enumerate(["passive", "behaving"]):
            gated = replace(chunk, gate=chunk.stimulus.new_full((1, chunk.steps, 1), level))
            rates = self.run(gated, self.resting_state(), record=["cortex"], noisy=False)["cortex"]
            tuning = tuning_curves(frequency, rates[0].cpu().numpy())
            pictures[f"tuning_{context}"] = Curve(*tuning, "frequency", "rate of each neuron")
        return pictures
