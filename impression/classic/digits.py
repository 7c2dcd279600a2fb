"""Diehl and Cook (2015), "Unsupervised learning of digit recognition using spike-timing-dependent
plasticity", Front Comput Neurosci 9, 99.

The neurons' constants and the scaling of each neuron's weights are those of the authors' code, as
the example Diehl_Cook_2015 of Brian 2 gives them. STDP is the paper's power law with the exponent
1, where that code has a triplet rule. This model differs from theirs in these ways:

- An image that draws few spikes is not shown again, more brightly. The stream gives all one norm.
- The weights and the thresholds learn twice as fast as in that code, from fewer images.
- The inputs have no delays, and no voltage falls below the inhibitory reversal potential.
- The labels come from the responses during training, and not from a pass after it.
"""

import math
from typing import Any

import torch
from torch import Tensor

from impression import (
    Activity,
    Blueprint,
    Changes,
    InputError,
    Learner,
    Moment,
    drive,
    outer,
    within,
)

# In mV. Excitation reverses at 0.
REST_E = -65.0
THRESHOLD_E = -72.0  # Each neuron adds its own `theta`.
INHIBITORY_REVERSAL = -100.0
REST_I = -60.0
RESET_I = -45.0
THRESHOLD_I = -40.0
THETA_START = 20.0

MEMBRANE_E_MS = 100.0
MEMBRANE_I_MS = 10.0
EXCITATION_MS = 1.0
INHIBITION_MS = 2.0
HELD_E_MS = 5.0  # After a spike, the voltage stands still for this long,
SILENT_E_MS = 50.0  # and the neuron cannot fire for this long.
HELD_I_MS = 2.0
TRACE_MS = 20.0
THETA_MS = 1e7
SCALING_MS = 500.0  # How often each neuron's weights are scaled back to their mean.

# As multiples of the leak conductance.
E_TO_I = 10.4
I_TO_E = 17.0
MEAN_WEIGHT = 0.1
MAX_WEIGHT = 1.0

TARGET_TRACE = 0.4  # An input whose trace is below this is weakened.
LABEL_MEMORY = 300  # About how many images of each class decide the labels.


class DiehlCook(Learner):
    """Neurons compete for each image, and STDP turns the winners' weights into a picture of it.

    The stimulus is the inputs' rates in Hz. The target `label` is one-hot in the last timestep
    that belongs to an image, and zero otherwise. It only serves to read the network out.

    Args:
        neurons: How many excitatory ones there are. Each has an inhibitory partner.
        classes: The size of the target.
        rate: The learning rate of STDP. A list is a scan.
        theta_rate: How far a spike raises its neuron's threshold, in mV. A list is a scan.
    """

    uniform_noise = True

    def __init__(
        self,
        neurons: int = 400,
        classes: int = 10,
        rate: float | list[float] = 0.02,
        theta_rate: float | list[float] = 0.1,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if neurons < 1:
            raise InputError(f"--model.neurons is {neurons}.\nGive 1 or more.")
        self.neurons, self.classes = neurons, classes
        self.add_rate("rate", rate)
        self.add_rate("theta_rate", theta_rate)

    def build(self, network: Blueprint, channels: int) -> None:
        if self.step_ms > EXCITATION_MS:
            raise InputError(
                f"a timestep of {self.step_ms:g} ms is longer than excitation lasts.\n"
                f"Pass --data.step_ms {EXCITATION_MS:g} or less."
            )
        network.allow_step_ms(0.5)  # The authors' own.
        n = self.neurons
        network.add_population("input", channels, noisy=True)
        network.add_state("trace", channels)

        network.add_population("e", n)
        network.add_state("voltage_e", n, start=REST_E)
        network.add_state("excitation_e", n)
        network.add_state("inhibition_e", n)
        network.add_state("since_e", n, start=SILENT_E_MS)
        network.add_weight("theta", n, THETA_START, post="e", compensated=True)

        network.add_population("i", n)
        network.add_state("voltage_i", n, start=REST_I)
        network.add_state("excitation_i", n)
        network.add_state("since_i", n, start=HELD_I_MS)

        network.add_weight(
            "weight",
            (n, channels),
            lambda noise: 2 * MEAN_WEIGHT * noise.uniform(0, n, channels),
            post="e",
            pre="input",
        )
        all_but_partner = torch.where(torch.eye(n) == 0)
        network.add_synapses("i_to_e", pre="i", post="e", pairs=all_but_partner, start=I_TO_E)

        network.add_target("label", self.classes)
        network.add_state("count", n)
        network.add_state("elapsed", 1)
        # Each neuron's running mean count of spikes for each class.
        network.add_weight("answers", (self.classes, n), pre="e")

    def respond(self, now: Moment, before: Activity) -> Activity:
        spike_chance = now.stimulus * (self.step_ms / 1000)
        arrived = now.silence("input", (now.noise["input"] < spike_chance).float())
        trace = math.exp(-self.step_ms / TRACE_MS) * before["trace"] + arrived

        e = self.excitatory(now, before, arrived)
        i = self.inhibitory(before)
        readout = self.count_spikes(now, before, e["e"])
        return {"input": arrived, "trace": trace} | e | i | readout

    def excitatory(self, now: Moment, before: Activity, arrived: Tensor) -> Activity:
        dt = self.step_ms
        voltage = before["voltage_e"]
        excitation = before["excitation_e"] + drive(self.weight, arrived)
        inhibition = before["inhibition_e"] + drive(self.i_to_e, before["i"])
        since = before["since_e"] + dt  # The time since its last spike.

        current = REST_E - voltage - excitation * voltage
        current = current + inhibition * (INHIBITORY_REVERSAL - voltage)
        voltage = torch.where(since < HELD_E_MS, voltage, voltage + dt / MEMBRANE_E_MS * current)
        voltage = voltage.clamp(min=INHIBITORY_REVERSAL)  # Euler's step can overshoot it.
        fires = (voltage > THRESHOLD_E + self.theta) & (since > SILENT_E_MS)
        return {
            "e": now.silence("e", fires.float()),
            "voltage_e": torch.where(fires, REST_E, voltage),
            "excitation_e": (1 - dt / EXCITATION_MS) * excitation,
            "inhibition_e": (1 - dt / INHIBITION_MS) * inhibition,
            "since_e": torch.where(fires, 0, since),
        }

    def inhibitory(self, before: Activity) -> Activity:
        dt = self.step_ms
        voltage = before["voltage_i"]
        excitation = before["excitation_i"] + E_TO_I * before["e"]
        since = before["since_i"] + dt

        current = REST_I - voltage - excitation * voltage
        voltage = torch.where(since < HELD_I_MS, voltage, voltage + dt / MEMBRANE_I_MS * current)
        fires = voltage > THRESHOLD_I
        return {
            "i": fires.float(),
            "voltage_i": torch.where(fires, RESET_I, voltage),
            "excitation_i": (1 - dt / EXCITATION_MS) * excitation,
            "since_i": torch.where(fires, 0, since),
        }

    def count_spikes(self, now: Moment, before: Activity, spikes: Tensor) -> Activity:
        """In an image's last timestep, `response` has its spikes and `duration` its length."""
        ends = now.broadcast("the image's end", now.targets["label"].sum(1, keepdim=True)) > 0
        count = before["count"] + spikes
        elapsed = before["elapsed"] + 1
        return {
            "response": ends * count,
            "duration": ends * elapsed,
            "count": ~ends * count,
            "elapsed": ~ends * elapsed,
        }

    def plasticity(self, now: Moment, activity: Activity) -> Changes:
        fired = activity["e"]
        timing = outer(self.rate * fired, activity["trace"] - TARGET_TRACE)
        stdp = timing * (MAX_WEIGHT - self.weight)
        if now.timestep % round(SCALING_MS / self.step_ms) == 0:
            scaling = (MEAN_WEIGHT / self.weight.mean(2, keepdim=True) - 1) * self.weight
            change = within(self.weight, stdp + scaling, 0, MAX_WEIGHT)
        else:
            # With this factor, the compiler visits only the weights of the neurons that fired.
            change = fired[..., None] * within(self.weight, stdp, 0, MAX_WEIGHT)

        shown = now.targets["label"][..., None] > 0
        surprise = activity["response"][:, None] - self.answers
        return {
            "weight": change,
            "theta": self.theta_rate * fired - self.step_ms / THETA_MS * self.theta,
            "answers": shown * surprise / LABEL_MEMORY,
        }

    def measure(self, now: Moment, activity: Activity) -> dict[str, Tensor]:
        rate = {"rate_hz": activity["e"].mean(1) * (1000 / self.step_ms)}
        if now.learning:
            return rate
        # A neuron votes for the class that it answers most. The highest mean count wins.
        labelled = (self.answers == self.answers.amax(1, keepdim=True)) & (self.answers > 0)
        voters = labelled / labelled.sum(2, keepdim=True).clamp(min=1)
        guess = drive(voters, activity["response"]).argmax(1, keepdim=True)
        correct = now.targets["label"].gather(1, guess)
        # An image counts for all its timesteps, since a metric is a mean over those.
        return rate | {"accuracy": (correct * activity["duration"])[:, 0]}
