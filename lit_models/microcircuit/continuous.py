"""The circuit in continuous time."""

from typing import Any, NamedTuple

from datamodules.errors import InputError, check_range
from lit_models.blueprint import Blueprint
from lit_models.microcircuit.circuit import Circuit
from lit_models.rule import Activity, Changes, Moment, drive, outer


class Conductances(NamedTuple):
    leak: float
    basal: float
    apical: float
    dendritic: float
    nudging: float


class Continuous(Circuit):
    """Leaky somata and plasticity that never pauses. Conductances and learning rates are per ms.

    Args:
        leak: g_L.
        basal: g_B.
        apical: g_A.
        dendritic: The interneurons' g_D.
        nudging: g_S, from the teacher to the output and from each layer to the interneurons below.
        noise: The strength of each soma's white noise, in training.
        filter_ms: The time constant with which weight changes are smoothed.
    """

    def __init__(
        self,
        leak: float = 0.1,
        basal: float = 1.0,
        apical: float = 0.8,
        dendritic: float = 1.0,
        nudging: float = 0.8,
        noise: float = 0.1,
        filter_ms: float = 30.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.g = Conductances(*map(float, (leak, basal, apical, dendritic, nudging)))
        for name, value in self.g._asdict().items():
            check_range(f"model.{name}", value, least=1e-6 * (name in ("basal", "dendritic")))
        check_range("model.noise", noise, least=0, most=1e6)
        check_range("model.filter_ms", filter_ms, above=0, most=1e9)
        self.noise, self.filter_ms = noise, filter_ms

    def attenuation(self, layer: int | None) -> float:
        g = self.g
        if layer is None:
            return g.dendritic / (g.leak + g.dendritic)
        return g.basal / (g.leak + g.basal + g.apical * (layer < self.top))

    def add_synapses(
        self, network: Blueprint, name: str, shape: tuple[int, int], scale: float, **sides: Any
    ) -> None:
        super().add_synapses(network, name, shape, scale, compensated=True, **sides)
        network.add_state(f"{name}_trace", shape)

    def build(self, network: Blueprint, channels: int) -> None:
        g = self.g
        fastest = g.leak + max(g.basal + max(g.apical, g.nudging), g.dendritic + g.nudging)
        if self.step_ms > (longest := min(1 / fastest, self.filter_ms)):
            raise InputError(
                f"a timestep of {self.step_ms:g} ms is longer than the circuit's shortest time "
                f"constant.\nPass --data.step_ms {0.95 * longest:.2g} or less, if the data has it."
            )
        super().build(network, channels)
        for name, size in network.populations.items():
            network.add_noise(name, size)
            network.add_state(f"{name}_soma", (size,))

    def respond(self, now: Moment, before: Activity) -> Activity:
        """Eqs. 1-5, by an Euler-Maruyama step."""
        g, dt, activity = self.g, self.step_ms, dict(before)
        dendrites = {
            name: drive(self.weights[name], before[pre[0]] if pre else now.stimulus)
            for name, (_, pre) in self.blueprint.sides.items()
            if name in self.relative_rates
        }

        def relax(cells: str, *pulls: tuple[Any, Any]) -> None:
            soma = before[f"{cells}_soma"]
            current = sum(conductance * (to - soma) for conductance, to in pulls) - g.leak * soma
            noise = now.learning * self.noise * dt**0.5 * now.noise[cells]
            activity[f"{cells}_soma"] = soma = now.silence(cells, soma + dt * current + noise)
            activity[cells] = now.silence(cells, self.transfer.of(soma))

        for k in self.hidden:
            apical = activity[f"apical{k}"] = (
                dendrites[f"top_down{k}"] + dendrites[f"from_inter{k}"]
            )
            partner = before[f"pyramidal{k + 1}_soma"]
            relax(f"pyramidal{k}", (g.basal, dendrites[f"basal{k}"]), (g.apical, apical))
            relax(f"inter{k}", (g.dendritic, dendrites[f"to_inter{k}"]), (g.nudging, partner))
        teacher = now.learning * now.gate * g.nudging, now.targets["target"]
        relax(f"pyramidal{self.top}", (g.basal, dendrites[f"basal{self.top}"]), teacher)
        if now.learning:
            for name, (error, pre) in self.factors(now, before, before, dendrites).items():
                trace = before[f"{name}_trace"]
                activity[f"{name}_trace"] = trace.lerp(outer(error, pre), dt / self.filter_ms)
        return activity | {"output": activity[f"pyramidal{self.top}"]}

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        return {
            name: self.step_ms * rate * self.rate * activity[f"{name}_trace"]
            for name, rate in self.relative_rates.items()
            if rate
        }
