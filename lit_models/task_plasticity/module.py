"""Task-dependent plasticity. Equation numbers are the thesis's."""

from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from scipy.special import spence
from torch import Tensor

from datamodules.chunk import Chunk
from datamodules.errors import check_range
from lit_models.blueprint import Blueprint, uniform
from lit_models.curve import Curve
from lit_models.learner import Learner
from lit_models.levels import by_level, sum_by_level, tuning_curves
from lit_models.rule import Activity, Changes, Moment, Traces, drive, outer

LEAST_RATE, MOST_RATE = 0.001, 100.0
GAIN, LEAST_CHANCE = 100.0, 1e-4
"""The classifier's gain, and how near to 0 or 1 a chance counts in the reward."""


class Options(NamedTuple):
    classifies: bool
    noise: float
    dt: float
    sharpness: float
    mean_rate: float
    settling_steps: int


class TaskPlasticity(Learner):
    """Noisy neurons with symmetric connections, and a Hebbian rule that a reward modulates.

    Args:
        task: `estimation` reads out the angle's position on the circle; `classification` its sign.
        neurons: The size of the network.
        rate: The learning rate η in one timestep. A list is a scan.
        readout_rate: The readout's.
        recurrent_decay: The cost λ of the recurrent weights, and of the readout.
        input_decay: That of the input weights.
        bias_decay: That of the biases.
        initial_bias: Where the biases start.
        noise: The strength σ of each neuron's Brownian noise.
        dt: The timestep, in units of the neurons' time constant.
        sharpness: That of the softplus response function.
        mean_rate: How fast the running means of coactivity follow it.
        settling_steps: How long plasticity waits for those means at the start of a run.
    """

    noisy_outputs = True
    picture_steps = 48_000
    rate: Tensor
    readout_rate: Tensor
    recurrent: Tensor
    input: Tensor
    bias: Tensor
    readout: Tensor

    def __init__(
        self,
        task: Literal["estimation", "classification"] = "estimation",
        neurons: int = 40,
        rate: float | list[float] = 5e-6,
        readout_rate: float | list[float] = 5e-6,
        recurrent_decay: float = 8e-4,
        input_decay: float = 4.8e-3,
        bias_decay: float = 4.8e-3,
        initial_bias: float = 0.0,
        noise: float = 0.2,
        dt: float = 0.01,
        sharpness: float = 30.0,
        mean_rate: float = 0.0015,
        settling_steps: int = 4_000,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_range("model.neurons", neurons, least=1, most=10**6)
        self.decays = {"recurrent": recurrent_decay, "input": input_decay, "bias": bias_decay}
        for name, decay in self.decays.items():
            check_range(f"model.{name}_decay", decay, least=0, most=1e6)
        check_range("model.initial_bias", initial_bias, least=-MOST_RATE, most=MOST_RATE)
        check_range("model.noise", noise, least=0, most=MOST_RATE)
        check_range("model.dt", dt, above=0, most=1)
        check_range("model.sharpness", sharpness, least=0.01, most=1e4)
        check_range("model.mean_rate", mean_rate, above=0, most=1)
        check_range("model.settling_steps", settling_steps, least=0, most=10**12)
        self.neurons, self.initial_bias = neurons, initial_bias
        self.options = Options(
            task == "classification",
            float(noise),
            float(dt),
            float(sharpness),
            float(mean_rate),
            settling_steps,
        )
        self.add_rate("rate", rate)
        self.add_rate("readout_rate", readout_rate)
        self.fixed_on_resume |= {"task", "neurons", "initial_bias"}
        self.outputs = {"rates": "network", "output": "output"}
        self.remarks["loss"] = "minus the reward, weighted by the prior"

    def build(self, network: Blueprint, channels: int) -> None:
        n, outputs = self.neurons, 1 if self.options.classifies else 2
        network.add_population("network", n, noisy=True)
        asymmetric = uniform(0.3 / n**0.5, (n, n))
        for name, shape, start, pre in (
            ("recurrent", (n, n), lambda noise: ((w := asymmetric(noise)) + w.T) / 2, "network"),
            ("input", (n, channels), uniform(0.5 / channels**0.5, (n, channels)), ()),
            ("bias", (n, 1), self.initial_bias, ()),
        ):
            network.add_weight(name, shape, start, post="network", pre=pre, compensated=True)
            network.add_weight(f"{name}_mean", shape, post="network", pre=pre, auxiliary=True)
        shape = outputs, n
        network.add_weight("readout", shape, uniform(1 / n, shape), pre="network", compensated=True)
        for name, size in ("angle", 1), ("position", 2), ("importance", 1):
            network.add_target(name, size)

    def respond(self, now: Moment, before: Activity) -> Activity:
        """Eq. 3.2, by an Euler-Maruyama step."""
        o, earlier = self.options, before["network"]
        held = earlier.clamp(min=LEAST_RATE)
        inverse = held + (-(-o.sharpness * held).expm1()).log() / o.sharpness
        current = (
            drive(self.recurrent, earlier) + drive(self.input, now.stimulus) + self.bias[..., 0]
        )
        moved = earlier + o.dt * (current - inverse) + o.noise * o.dt**0.5 * now.noise["network"]
        rates = now.silence("network", moved.clamp(LEAST_RATE, MOST_RATE))
        output = drive(self.readout, rates)
        if o.classifies:
            output, positive = (GAIN * output).sigmoid(), (now.targets["angle"] > 0).float()
            chance = torch.lerp(1 - output, output, positive)
            reward = chance.clamp(LEAST_CHANCE, 1 - LEAST_CHANCE).log()
            slope = GAIN * (positive - output)
        else:
            slope = 2 * (now.targets["position"] - output)
            reward = -slope.square().sum(1, keepdim=True) / 4
        return {"network": rates, "output": output, "reward": reward, "slope": slope}

    def energy(self, rates: Tensor, stimulus: Tensor) -> Tensor:
        """Eq. 3.3, for [replicas, samples, neurons] rates under one stimulus, on the CPU."""
        sharpness, external = self.options.sharpness, self.input @ stimulus + self.bias[..., 0]
        dilogarithm = torch.from_numpy(spence(-np.expm1(-sharpness * rates.numpy())))
        integral = rates.square() / 2 + (dilogarithm - np.pi**2 / 6) / sharpness**2
        return (integral - rates * (rates @ self.recurrent / 2 + external[:, None])).sum(2)

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        """Eq. 3.10. The readout follows the reward's slope (Eqs. 3.11-3.12)."""
        rates, on = activity["network"], now.timestep >= self.options.settling_steps
        rate, reward = on * self.rate, now.broadcast("reward", activity["reward"])[..., None]
        gradient = outer(activity["slope"], rates) - self.decays["recurrent"] * self.readout
        changes = {"readout": on * self.readout_rate * gradient}
        sources = {"recurrent": rates, "input": now.stimulus, "bias": torch.ones_like(rates[:, :1])}
        for name, pre in sources.items():
            surplus = outer(rates, pre) - self.weights[f"{name}_mean"]
            changes[f"{name}_mean"] = self.options.mean_rate * surplus
            surplus = surplus - changes[f"{name}_mean"]
            changes[name] = rate * (reward * surplus - self.decays[name] * self.weights[name])
        return changes

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        return {"loss": -activity["reward"][:, 0], "output": activity["output"]}

    def tally(self, chunk: Chunk, measures: Traces) -> dict[str, Tensor]:
        angle, importance = (chunk.targets[k][:, 0].cpu() for k in ("angle", "importance"))
        loss, first = measures["loss"].cpu(), measures["output"][..., 0].cpu()
        sums = {"loss": (loss * importance).sum(1).double()}
        if self.options.classifies:
            sums["accuracy"] = (((first > 0.5) == (angle > 0)) * importance).sum(1).double()
        if chunk.split != "train":
            columns = (importance * values for values in (1, loss, first > 0.5))
            sums |= sum_by_level(angle.numpy(), *(column.numpy() for column in columns))
        return sums

    def summarise(self, means: dict[str, Tensor]) -> dict[str, Tensor]:
        return {name: means[name] for name in ("loss", "accuracy") if name in means}

    def curves(self, means: dict[str, Tensor]) -> dict[str, Curve]:
        angles, (weight, loss, positive) = by_level(means, 3)
        curves = {"loss_by_angle": Curve(angles, (loss / weight).numpy(), "angle", "loss")}
        if self.options.classifies:
            share = (positive / weight).numpy()
            curves["psychometric"] = Curve(angles, share, "angle", "share judged positive")
        return curves

    def pictures(self, chunk: Chunk) -> dict[str, np.ndarray | Curve]:
        rates = self.run(chunk, self.resting_state(), record=["network"])["network"][0]
        tuning = tuning_curves(chunk.targets["angle"][:, 0].cpu().numpy(), rates.cpu().numpy())
        return {
            "tuning": Curve(*tuning, "angle", "mean rate of each neuron"),
            "recurrent": self.recurrent[0].cpu().numpy(),
        }
