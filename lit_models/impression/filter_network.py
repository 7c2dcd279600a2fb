"""The options and the starting weights of the network whose basal dendrites remember."""

import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from torch import Tensor

from datamodules.errors import InputError, check_range
from datamodules.stream import Stream
from impression_native.noise import Noise
from lit_models.blueprint import Blueprint
from lit_models.learner import FamilyLearner

SHARPNESS = 4.0
"""Of the softplus that turns a Poisson neuron's apical potential into its rate."""
_INITIAL_LEAK = 0.8


class FilterNetwork(FamilyLearner):
    """One layer of linear latent neurons, which weigh each stimulus against what they expected.

    Args:
        latents: How many. By default 8, or one fewer than the channels.
        rate: The apical synapses' learning rate at first. A list is a scan.
        basal_rate: The same of the basal synapses.
        anneal_steps: The rates fall to a hundredth by this timestep. With null they stay, for
            signals that keep changing.
        transition: `full` connects all latent neurons to each other, and `diagonal` none.
        delays: How many of its own past timesteps each latent neuron's apical dendrite hears.
        stimulus: The noise of the stimulus neurons. `auto` is `poisson` if the data are counts.
        subtract_forecast: Whether the basal synapses carry only what the forecast has missed.
            If not they carry the stimulus, and the basal leak is the only memory.
        excitatory: Obey Dale's law, with this share of the latent neurons excitatory. Stimulus
            neurons are all excitatory then.
    """

    takes_gaps = True
    neuron_gates = False
    rate: Tensor
    basal_rate: Tensor

    def __init__(
        self,
        latents: int | list[int] | None = None,
        rate: float | list[float] = 0.005,
        basal_rate: float | list[float] = 0.025,
        anneal_steps: int | None = 1_000_000,
        transition: Literal["diagonal", "full"] = "full",
        delays: int = 13,
        stimulus: Literal["auto", "gaussian", "poisson"] = "auto",
        subtract_forecast: bool = True,
        excitatory: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if isinstance(latents, list) and len(latents) != 1:
            raise InputError(
                f"--model.latents is {latents}, and a filter has one layer.\nGive one size."
            )
        for name, value in ("latents", latents), ("anneal_steps", anneal_steps):
            if value is not None:
                check_range(f"model.{name}", value, least=1)
        check_range("model.delays", delays, least=1, most=1_000)
        if excitatory is not None:
            check_range("model.excitatory", excitatory, above=0, most=1)
        self.latents = latents[0] if isinstance(latents, list) else latents
        self.anneal_steps = anneal_steps
        self.full = transition == "full"
        self.delays = delays
        self.stimulus = stimulus
        self.subtract_forecast = subtract_forecast
        self.excitatory = excitatory
        self.add_rate("rate", rate)
        self.add_rate("basal_rate", basal_rate)
        self.fixed_on_resume |= {"latents", "transition", "delays", "stimulus"}
        self.fixed_on_resume |= {"subtract_forecast", "excitatory"}

    def usual_gate(self, timesteps: Tensor, stream: Stream) -> Tensor:
        return timesteps % 43 < 40

    def resized(self, factor: float) -> dict[str, Any]:
        return {"latents": math.ceil(factor * self.size)}

    def build(self, network: Blueprint, channels: int) -> None:
        self.size = size = self.latents or max(1, min(8, channels - 1))
        low, top = "layer0", "layer1"
        network.add_population(low, channels, noisy=True)
        network.add_population(top, size, noisy=True)
        network.add_state("missed", channels)
        network.add_state("awake", 1)
        network.add_state("started", 1)
        for name in "basal1", "belief":
            network.add_state(name, size)

        signs = np.where(np.arange(size) < math.ceil(size * (self.excitatory or 1)), 1.0, -1.0)
        if self.excitatory is not None:
            network.add_weight("sign", size, signs, post=top)
        up, down = (size, channels), (channels, size)
        network.add_weight("basal_weight1", up, self._drawn(up, 1 / channels, 1), post=top, pre=low)
        decoder = self._drawn(down, 0.1 / size**0.5, signs)
        network.add_weight("apical_weight0", down, decoder, post=low, pre=top)
        if self.full:
            start = _INITIAL_LEAK * np.eye(size)
            network.add_weight("apical_weight1", (size, size), start, post=top, pre=top)
        else:
            network.add_weight("leak", size, _INITIAL_LEAK, post=top)
        if self.delays > 1:
            network.add_weight("echo", (size, self.delays - 1), post=top)
            for name in "believed", "dreamt":
                network.add_state(name, (size, self.delays - 1))
        for name, value in {
            "onset": 0.0,
            "basal_leak": 0.0,
            "basal_variance1": 0.3,
            "apical_variance1": 1 - _INITIAL_LEAK**2,
        }.items():
            network.add_weight(name, size, value, post=top)
        self._build_stimulus_noise(network, channels)

    def _build_stimulus_noise(self, network: Blueprint, channels: int) -> None:
        if self.stimulus == "poisson" and self.count_units is None:
            raise InputError(
                "--model.stimulus is poisson, and the data are not counts.\nLeave it out, or give "
                "whole numbers from 0, with --data.scaling channel."
            )
        self.spiking = self.stimulus != "gaussian" and self.count_units is not None
        if not self.spiking or self.count_units is None:
            network.add_weight("apical_variance0", channels, 1.0, post="layer0")
            return
        offset, scale = self.count_units.numpy()
        network.add_noise("rounding", channels)
        network.add_weight("burst_size", channels, 1.0, post="layer0")
        # These never change. With the latents at zero, each neuron fires at its mean rate.
        mean = SHARPNESS * (offset / scale + 1e-3)
        resting = (mean + np.log(-np.expm1(-mean))) / SHARPNESS
        for name, value in {"mean": offset / scale, "spike": 1 / scale, "resting": resting}.items():
            network.add_weight(name, channels, value, post="layer0", auxiliary=True)

    def _drawn(
        self, shape: tuple[int, int], sd: float, signs: Any
    ) -> Callable[[Noise], np.ndarray]:
        def draw(noise: Noise) -> np.ndarray:
            weights = sd * noise.normal(0, *shape)
            return weights if self.excitatory is None else np.abs(weights) * signs

        return draw
