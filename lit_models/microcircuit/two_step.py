"""The circuit's two-step form (section 3.4), and backpropagation in the same network."""

from typing import Any

import numpy as np
from torch import Tensor

from datamodules.errors import check_range
from lit_models.blueprint import Blueprint
from lit_models.engine.kernel_backend import Job
from lit_models.microcircuit.circuit import Circuit, PerLayer, per_layer
from lit_models.rule import Activity, Changes, Moment, drive

Factors = dict[str, tuple[Tensor, Tensor]]


class TwoStep(Circuit):
    """A timestep is one pass up and one down. Every cell has a plastic bias.

    The batch so far is state, so a chunk or a run may end anywhere.

    Args:
        batch: How many timesteps' changes are averaged before they are applied.
        output_mixing: How far the teacher moves the output toward its target.
        inter_mixing: How far an interneuron moves toward its partner.
        apical_mixing: The share of each hidden layer's apical potential that reaches the soma.
        half_life: The timesteps in which the learning rates halve, if they decay.
    """

    objective = "error"

    def __init__(
        self,
        batch: int = 10,
        output_mixing: float = 0.1,
        inter_mixing: float = 0.1,
        apical_mixing: PerLayer = 0.3,
        half_life: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_range("model.batch", batch, least=1, most=100_000)
        check_range("model.output_mixing", output_mixing, least=0, most=1)
        check_range("model.inter_mixing", inter_mixing, least=0, most=1)
        check_range("model.half_life", 1 if half_life is None else half_life, least=1)
        self.batch, self.half_life = batch, float(half_life or "inf")
        self.output_mixing, self.inter_mixing = float(output_mixing), float(inter_mixing)
        self.apical_mixing = per_layer("apical_mixing", apical_mixing, self.top - 1)
        self.fixed_on_resume |= {"batch"}

    def add_synapses(
        self, network: Blueprint, name: str, shape: tuple[int, int], scale: float, **sides: Any
    ) -> None:
        super().add_synapses(network, name, shape, scale, **sides)
        if name.startswith(("basal", "to_inter")):
            network.add_weight(f"{name}_bias", shape[:1], post=sides["post"])
        network.add_state(f"{name}_errors", (self.batch, shape[0]))
        network.add_state(f"{name}_inputs", (self.batch, shape[1]))

    def respond(self, now: Moment, before: Activity) -> Activity:
        upward, dendrites, rates = {}, {}, now.stimulus
        for k in range(1, self.top + 1):
            basal = dendrites[f"basal{k}"] = self._biased(f"basal{k}", rates)
            rates = upward[f"pyramidal{k}"] = now.silence(f"pyramidal{k}", self.transfer.of(basal))
        activity, factors = self.descend(now, upward, dendrites)
        for name, pair in factors.items() if now.learning else ():
            for part, values in zip(("errors", "inputs"), pair, strict=True):
                before[f"{name}_{part}"][:, now.timestep % self.batch] = values
        return before | activity | {"output": rates}

    def descend(
        self, now: Moment, upward: Activity, dendrites: Activity
    ) -> tuple[Activity, Factors]:
        activity: Activity = {}

        def settle(cells: str, soma: Tensor) -> Tensor:
            activity[cells] = now.silence(cells, self.transfer.of(soma))
            return now.silence(cells, soma)

        teaching = now.learning * now.gate * self.output_mixing
        nudged = dendrites[f"basal{self.top}"].lerp(now.targets["target"], teaching)
        soma = settle(f"pyramidal{self.top}", nudged)
        for k in reversed(self.hidden):
            predicted = self._biased(f"to_inter{k}", upward[f"pyramidal{k}"])
            dendrites[f"to_inter{k}"] = predicted
            settle(f"inter{k}", predicted.lerp(soma, self.inter_mixing))
            for name, pre in (f"top_down{k}", f"pyramidal{k + 1}"), (f"from_inter{k}", f"inter{k}"):
                dendrites[name] = drive(self.weights[name], activity[pre])
            apical = activity[f"apical{k}"] = (
                dendrites[f"top_down{k}"] + dendrites[f"from_inter{k}"]
            )
            soma = settle(
                f"pyramidal{k}", dendrites[f"basal{k}"] + self.apical_mixing[k - 1] * apical
            )
        return activity, self.factors(now, activity, upward, dendrites)

    def _biased(self, name: str, pre: Tensor) -> Tensor:
        return drive(self.weights[name], pre) + self.weights[f"{name}_bias"]

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        if (now.timestep + 1) % self.batch:
            return {}
        changes, decay = {}, 0.5 ** (now.timestep / self.half_life)
        for name, rate in self.relative_rates.items():
            if rate and name in self.weights:
                errors = rate * decay / self.batch * self.rate * activity[f"{name}_errors"]
                changes[name] = errors.mT @ activity[f"{name}_inputs"]
                if f"{name}_bias" in self.weights:
                    changes[f"{name}_bias"] = errors.sum(1)
        return changes

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        wrong = activity["output"].argmax(1) != now.targets["target"].argmax(1)
        return super().measure(now, activity) | {"error": wrong.float()}

    def run_kernel(self, job: Job) -> dict[str, np.ndarray]:
        from lit_models.microcircuit import two_step_kernel  # Numba is slow to import.

        return two_step_kernel.run(self, job, backpropagates=False)


class Backpropagation(TwoStep):
    """Gradient descent on the outputs' cross-entropy, with logistic cells. It is not local.

    Of the options for weights it uses those of the basal ones.
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(transfer="logistic", gain=1.0, **kwargs)
        self.hidden = range(0)

    def descend(
        self, now: Moment, upward: Activity, dendrites: Activity
    ) -> tuple[Activity, Factors]:
        rates, factors = [now.stimulus, *upward.values()], {}
        error = now.gate * (self.transfer.of(now.targets["target"]) - rates[-1])
        error = now.silence(f"pyramidal{self.top}", error)
        for k in range(self.top, 0, -1):
            if self.relative_rates[f"basal{k}"]:
                factors[f"basal{k}"] = error, rates[k - 1]
            if k > 1:
                slope = rates[k - 1] * (1 - rates[k - 1])
                error = slope * drive(self.weights[f"basal{k}"].mT, error)
        return upward, factors

    def run_kernel(self, job: Job) -> dict[str, np.ndarray]:
        from lit_models.microcircuit import two_step_kernel  # Numba is slow to import.

        return two_step_kernel.run(self, job, backpropagates=True)
