"""The auditory cortex's options and starting weights."""

from typing import Any, Literal, NamedTuple

from torch import Tensor

from datamodules.errors import check_range
from lit_models.blueprint import Blueprint
from lit_models.learner import FamilyLearner


class CortexOptions(NamedTuple):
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


class AuditoryCortex(FamilyLearner):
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

    neuron_gates = False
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
        for name, scale in zip(CortexOptions._fields, scales, strict=False):
            check_range(f"model.{name}", scale, least=1e-6, most=1e6)
        check_range("model.threshold", threshold, least=-1e6, most=1e6)
        check_range("model.activity_cost", activity_cost, least=0, most=1e6)
        check_range("model.baseline_rate", baseline_rate, least=0, most=1)
        check_range("model.input_sd", input_sd, least=0, most=1e6)
        numbers = map(float, (*scales, threshold, activity_cost, baseline_rate))
        self.options = CortexOptions._make([*numbers, variant != "gated", variant != "no_context"])
        self.neurons, self.input_sd = neurons, input_sd
        self.add_rate("development_rate", development_rate)
        self.add_rate("behaviour_rate", behaviour_rate)
        self.add_rate("decision_rate", decision_rate)
        self.fixed_on_resume |= {"neurons", "input_sd"}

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
