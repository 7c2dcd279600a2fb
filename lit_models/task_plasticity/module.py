"""Task-dependent plasticity. Equation numbers are the thesis's."""

import numpy as np
import torch
from scipy.special import spence
from torch import Tensor

from lit_models.rule import Activity, Changes, Moment, drive, outer
from lit_models.task_plasticity.network import (
    GAIN,
    LEAST_CHANCE,
    LEAST_RATE,
    MOST_RATE,
    TaskNetwork,
)
from lit_models.task_plasticity.observer import TaskObserver


class TaskPlasticity(TaskNetwork):
    """A Hebbian rule that a reward modulates."""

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

    def make_observer(self) -> TaskObserver:
        return TaskObserver(self.engine, self.options.classifies)
