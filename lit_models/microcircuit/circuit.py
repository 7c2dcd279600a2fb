"""The weights and rules that both forms share. Equation numbers are the paper's."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from datamodules.errors import InputError, check_range
from datamodules.stream import Stream
from lit_models.blueprint import Blueprint, uniform
from lit_models.learner import FamilyLearner
from lit_models.microcircuit.observer import CircuitObserver
from lit_models.microcircuit.transfer import Transfer
from lit_models.rule import Activity, Moment

PerLayer = float | list[float]


def per_layer(option: str, value: PerLayer, count: int) -> list[float]:
    values = value if isinstance(value, Sequence) else [value] * count
    if len(values) != count:
        raise InputError(
            f"--model.{option} has {len(values)} values, and --model.layers calls for {count}.\n"
            "Give that many, or one number for all."
        )
    check_range(f"model.{option}", values or 0, least=0, most=1e6)
    return [float(number) for number in values]


class Circuit(FamilyLearner):
    """Layers of pyramidal cells. A hidden layer has an interneuron for each cell of the next.

    The teacher is on while the gate is open, and never for held-out data. Options that may be
    lists have a value for each layer, from the input up; only `rate` is a scan.

    Args:
        layers: The pyramidal cells in each hidden layer, and in the output.
        rate: Multiplies all the learning rates.
        basal_rates: Those of the forward weights W.
        to_inter_rates: Those of the weights I onto each hidden layer's interneurons.
        from_inter_rates: Those of the weights P from them to the apical dendrites.
        top_down_rates: Those of the feedback weights B.
        basal_scale: W starts uniform within ± this, as does the I that mirrors it.
        top_down_scale: The same for B and P.
        self_predicting: Start with I and P where they cancel all feedback.
        transfer: The rate function.
        gain: What it is multiplied by.
        threshold: How far it is shifted.
    """

    differentiable = "loss"
    neuron_gates = False
    rate: Tensor

    def __init__(
        self,
        layers: Sequence[int] = (50, 10),
        rate: float | list[float] = 1.0,
        basal_rates: PerLayer = 2e-4,
        to_inter_rates: PerLayer = 4e-4,
        from_inter_rates: PerLayer = 0.0,
        top_down_rates: PerLayer = 0.0,
        basal_scale: PerLayer = 0.1,
        top_down_scale: PerLayer = 1.0,
        self_predicting: bool = False,
        transfer: Literal["softplus", "logistic"] = "softplus",
        gain: float = 1.0,
        threshold: float = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_range("model.layers", layers, least=1, most=10**6)
        check_range("model.gain", gain, above=0, most=1e6)
        check_range("model.threshold", threshold, least=-1e6, most=1e6)
        self.layers, self.top, self.self_predicting = list(layers), len(layers), self_predicting
        self.hidden = range(1, self.top)
        """The layers that have interneurons and apical dendrites."""
        self.transfer = Transfer(transfer == "logistic", float(gain), float(threshold))
        self.add_rate("rate", rate)
        self.relative_rates = {
            f"{kind}{k}": value
            for kind, values, count in (
                ("basal", basal_rates, self.top),
                ("to_inter", to_inter_rates, self.top - 1),
                ("from_inter", from_inter_rates, self.top - 1),
                ("top_down", top_down_rates, self.top - 1),
            )
            for k, value in enumerate(per_layer(f"{kind}_rates", values, count), 1)
        }
        self.basal_scale = per_layer("basal_scale", basal_scale, self.top)
        self.top_down_scale = per_layer("top_down_scale", top_down_scale, self.top - 1)
        self.fixed_on_resume |= {"layers", "basal_scale", "top_down_scale", "self_predicting"}

    def resized(self, factor: float) -> dict[str, Any]:
        hidden = [math.ceil(factor * size) for size in self.layers[:-1]]
        return {"layers": [*hidden, self.layers[-1]]} if hidden else {}

    def usual_gate(self, timesteps: Tensor, stream: Stream) -> Tensor:
        """The teacher is on."""
        return torch.ones_like(timesteps)

    def attenuation(self, layer: int | None) -> float:
        """The share of a layer's basal potential that reaches its soma. None is an interneuron."""
        return 1.0

    def add_synapses(
        self, network: Blueprint, name: str, shape: tuple[int, int], scale: float, **sides: Any
    ) -> None:
        network.add_weight(name, shape, uniform(scale, shape), **sides)

    def build(self, network: Blueprint, channels: int) -> None:
        sizes = [channels, *self.layers]
        network.add_target("target", sizes[-1])
        for k in range(1, self.top + 1):
            cells, inter, above = f"pyramidal{k}", f"inter{k}", f"pyramidal{k + 1}"
            network.add_population(cells, sizes[k])
            below = f"pyramidal{k - 1}" if k > 1 else ()
            kinds = [("basal", (sizes[k], sizes[k - 1]), self.basal_scale[k - 1], cells, below)]
            if k in self.hidden:
                network.add_population(inter, sizes[k + 1])
                shape, scale = (sizes[k], sizes[k + 1]), self.top_down_scale[k - 1]
                kinds += [
                    ("to_inter", shape[::-1], self.basal_scale[k], inter, cells),
                    ("from_inter", shape, scale, cells, inter),
                    ("top_down", shape, scale, cells, above),
                ]
            for kind, shape, scale, post, pre in kinds:
                self.add_synapses(network, f"{kind}{k}", shape, scale, post=post, pre=pre)

    def finish_weights(self) -> None:
        if self.self_predicting:
            self.make_self_predicting()

    def make_self_predicting(self) -> None:
        for k in self.hidden:
            ratio = self.attenuation(k + 1) / self.attenuation(None)
            self.weights[f"to_inter{k}"].copy_(ratio * self.weights[f"basal{k + 1}"])
            self.weights[f"from_inter{k}"].copy_(-self.weights[f"top_down{k}"])

    def factors(
        self, now: Moment, rates: Activity, upward: Activity, dendrites: Activity
    ) -> dict[str, tuple[Tensor, Tensor]]:
        """Eqs. 7-10: the postsynaptic error and the presynaptic rate of each plastic weight.

        `upward` has the rates that drive the layer above, and `dendrites` each weight's potential.
        """
        factors = {}
        for name, (post, pre) in self.blueprint.sides.items():
            if not self.relative_rates.get(name):
                continue
            kind, cells = name.rstrip("0123456789"), post[0]
            if kind == "from_inter":
                error = -dendrites[name] - dendrites[name.replace(kind, "top_down")]
            else:
                layer = int(name.removeprefix(kind)) if kind == "basal" else None
                share = 1.0 if kind == "top_down" else self.attenuation(layer)
                error = rates[cells] - self.transfer.of(share * dendrites[name])
            source = upward if kind in ("basal", "to_inter") else rates
            factors[name] = now.silence(cells, error), source[pre[0]] if pre else now.stimulus
        return factors

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        error = activity["output"] - self.transfer.of(now.targets["target"])
        measures = {"loss": error.square().sum(1)}
        if self.hidden:
            apical = [now.silence(f"pyramidal{k}", activity[f"apical{k}"]) for k in self.hidden]
            apart = [activity[f"pyramidal{k + 1}"] - activity[f"inter{k}"] for k in self.hidden]
            measures["apical"] = torch.cat(apical, 1).norm(dim=1)
            measures["mismatch"] = torch.cat(apart, 1).norm(dim=1)
        return measures

    def make_observer(self) -> CircuitObserver:
        return CircuitObserver(self.engine, self.hidden)
