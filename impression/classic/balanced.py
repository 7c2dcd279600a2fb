"""Vogels, Sprekeler, Zenke, Clopath and Gerstner (2011), "Inhibitory plasticity balances excitation
and inhibition in sensory pathways and memory networks", Science 334, 1569."""

from typing import Any

import torch
from torch import Tensor

from impression import Activity, Blueprint, Changes, Learner, Moment, drive, outer, within

CAPACITANCE = 200.0  # pF
LEAK = 10.0  # nS, as are all conductances and weights.
BACKGROUND = 200.0  # pA

# In mV. Excitation reverses at 0.
REST = -60.0
THRESHOLD = -50.0
INHIBITORY_REVERSAL = -80.0

EXCITATION_MS = 5.0
INHIBITION_MS = 10.0
REFRACTORY_MS = 5.0
TRACE_MS = 20.0

EXCITATORY_WEIGHT = 0.3
INHIBITORY_WEIGHT = 3.0
MAX_WEIGHT = 100.0


class Balanced(Learner):
    """Inhibitory synapses grow until they cancel each excitatory neuron's excitation.

    The network starts without that inhibition, and fires fast and in synchrony. It ends in the
    asynchronous, irregular state.

    Args:
        neurons: How many there are. Four fifths are excitatory.
        inputs: How many synapses a neuron has, on average.
        delay: The longest delay, in timesteps. Each synapse draws its own, from 1 to this.
        rate: What a pair of simultaneous spikes adds, in nS. A list is a scan.
        target_hz: The firing rate above which inhibition grows.
    """

    def __init__(
        self,
        neurons: int = 10_000,
        inputs: int = 200,
        delay: int = 1,
        rate: float | list[float] = 0.01,
        target_hz: float = 3.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.neurons, self.inputs, self.delay, self.target_hz = neurons, inputs, delay, target_hz
        self.add_rate("rate", rate)

    def build(self, network: Blueprint, channels: int) -> None:
        excitatory = 4 * self.neurons // 5
        self.add_neurons(network, "e", excitatory)
        self.add_neurons(network, "i", self.neurons - excitatory)

        def connect(name: str, pre: str, post: str | tuple[str, str], start: float) -> None:
            chance, delay = min(1, self.inputs / self.neurons), (1, self.delay)
            network.add_synapses(name, pre=pre, post=post, chance=chance, start=start, delay=delay)

        connect("e_to_all", "e", ("e", "i"), EXCITATORY_WEIGHT)
        connect("i_to_i", "i", "i", INHIBITORY_WEIGHT)
        connect("i_to_e", "i", "e", 0.0)

    def add_neurons(self, network: Blueprint, name: str, size: int) -> None:
        network.add_population(name, size)
        network.add_state(
            f"voltage_{name}",
            size,
            start=lambda noise: REST + (THRESHOLD - REST) * noise.uniform(0, 1, size),
        )
        for variable in "excitation", "inhibition", "refractory", "trace":
            network.add_state(f"{variable}_{name}", size)

    def respond(self, now: Moment, before: Activity) -> Activity:
        from_e, from_i = now.history("e"), now.history("i")
        sizes = [before["e"].shape[1], before["i"].shape[1]]
        onto_e, onto_i = drive(self.e_to_all, from_e).split(sizes, 1)
        e = self.integrate("e", before, onto_e, drive(self.i_to_e, from_i))
        i = self.integrate("i", before, onto_i, drive(self.i_to_i, from_i))
        return e | i

    def integrate(
        self, name: str, before: Activity, excited: Tensor, inhibited: Tensor
    ) -> Activity:
        """One Euler step of a population, given the conductances that spikes have just added."""
        dt = self.step_ms
        voltage = before[f"voltage_{name}"]
        excitation = before[f"excitation_{name}"] + excited
        inhibition = before[f"inhibition_{name}"] + inhibited
        refractory = before[f"refractory_{name}"] - 1  # The timesteps for which it is still held.

        current = BACKGROUND + LEAK * (REST - voltage)
        current = current - excitation * voltage + inhibition * (INHIBITORY_REVERSAL - voltage)
        voltage = torch.where(refractory > 0, voltage, voltage + dt / CAPACITANCE * current)
        fires = voltage > THRESHOLD
        spikes = fires.float()
        return {
            name: spikes,
            f"voltage_{name}": torch.where(fires, REST, voltage),
            f"excitation_{name}": (1 - dt / EXCITATION_MS) * excitation,
            f"inhibition_{name}": (1 - dt / INHIBITION_MS) * inhibition,
            f"refractory_{name}": torch.where(fires, round(REFRACTORY_MS / dt), refractory),
            f"trace_{name}": (1 - dt / TRACE_MS) * before[f"trace_{name}"] + spikes,
        }

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        weight = self.i_to_e
        depression = 2 * self.target_hz * TRACE_MS / 1000
        on_input = outer(activity["trace_e"] - depression, now.history("i"), on=weight)
        on_output = outer(activity["e"], activity["trace_i"], on=weight)
        return {"i_to_e": within(weight, self.rate * (on_input + on_output), 0, MAX_WEIGHT)}

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        return {f"{name}_hz": activity[name].mean(1) * (1000 / self.step_ms) for name in "ei"}
