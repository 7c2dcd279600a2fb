"""The spiking network's options, schedule and starting weights."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, Literal

import numpy as np
from torch import Tensor

from datamodules.errors import InputError, check_range
from impression_native.noise import Noise
from lit_models.balance.options import (
    DECAY,
    SCHEMES,
    SIMULTANEOUS,
    SLOW,
    SOMATIC,
    BalanceOptions,
)
from lit_models.blueprint import Blueprint
from lit_models.learner import FamilyLearner


class SpikingNetwork(FamilyLearner):
    """Stochastic spiking neurons that learn to encode their input. Learning rates are per ms.

    The stream's timestep is the transmission delay δ. The gate has no effect.

    Args:
        scheme: `somatic` balances point neurons. The others balance dendrites: `analytic` assumes
            that they are, and in `simultaneous`, `decay` and `slow` compartments learn it.
        neurons: The size of the network.
        feedforward_rate: η_F. A list is a scan.
        recurrent_rate: η_W, which is also the slow scheme's η_G. `analytic` has none.
        decoder_rate: η_D.
        threshold_rate: η_T.
        firing_rate: The rate ρ that thresholds hold each neuron at, in Hz.
        trace_ms: The time constant of a spike's trace.
        stochasticity: The final Δu.
        initial_stochasticity: Where Δu starts.
        annealing_rate: How fast it relaxes.
        relative_threshold: Whether thresholds are in units of Δu.
        instant_inhibition: Allow only the likeliest spike of each timestep.
        weight_decay: The decay scheme's λ.
        initial_weights: The feedforward weights: a number, `lognormal` as the authors have them for
            MNIST, or `rectified` as for speech. In `decay` and `slow`, 0 becomes 0.001.
        stage_seconds: The durations of any first stages, after which all rates are as given.
        stage_feedforward: What each of them multiplies `feedforward_rate` by.
        stage_recurrent: The same for `recurrent_rate`.
        pruned_share: The share of the compartments' connections that decay away, if any do. They
            are ranked anew every two seconds, and the soma gets recurrent weights of its own.
        prune_seconds: When any pruning starts.
        speedup: Multiplies the rates of weights and annealing, and divides the times above.
        update_every: Change weights only in every so many timesteps, by so many times as much.
            This approximates the rule, to save time.
    """

    uniform_noise = True
    neuron_gates = False
    feedforward_rate: Tensor
    recurrent_rate: Tensor
    decoder_rate: Tensor
    threshold_rate: Tensor
    feedforward: Tensor
    recurrent: Tensor
    dendritic: Tensor
    decoder: Tensor
    threshold: Tensor
    stochasticity: Tensor

    def __init__(
        self,
        scheme: Literal["somatic", "analytic", "simultaneous", "decay", "slow"] = "analytic",
        neurons: int = 16,
        feedforward_rate: float | list[float] = 5e-5,
        recurrent_rate: float | list[float] = 1e-4,
        decoder_rate: float | list[float] = 5e-5,
        threshold_rate: float | list[float] = 1e-2,
        firing_rate: float = 15.0,
        trace_ms: float = 10.0,
        stochasticity: float = 0.1,
        initial_stochasticity: float = 1.0,
        annealing_rate: float = 1.4e-7,
        relative_threshold: bool = False,
        instant_inhibition: bool = False,
        weight_decay: float = 0.005,
        initial_weights: float | Literal["lognormal", "rectified"] = 0.0,
        stage_seconds: Sequence[float] = (),
        stage_feedforward: Sequence[float] = (),
        stage_recurrent: Sequence[float] = (),
        pruned_share: float | None = None,
        prune_seconds: float = 400.0,
        speedup: float = 1.0,
        update_every: int = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_range("model.neurons", neurons, least=1, most=10**6)
        check_range("model.update_every", update_every, least=1, most=10**6)
        check_range("model.pruned_share", pruned_share or 0, least=0, most=1)
        for name, value in {
            "firing_rate": firing_rate,
            "trace_ms": trace_ms,
            "stochasticity": stochasticity,
            "initial_stochasticity": initial_stochasticity,
            "speedup": speedup,
        }.items():
            check_range(f"model.{name}", value, least=1e-6, most=1e6)
        for name, values in {
            "annealing_rate": [annealing_rate],
            "weight_decay": [weight_decay],
            "initial_weights": [] if isinstance(initial_weights, str) else [initial_weights],
            "prune_seconds": [prune_seconds],
            "stage_seconds": stage_seconds,
            "stage_feedforward": stage_feedforward,
            "stage_recurrent": stage_recurrent,
        }.items():
            check_range(f"model.{name}", values or 0, least=0, most=1e9)
        if not len(stage_seconds) == len(stage_feedforward) == len(stage_recurrent):
            raise InputError(
                "--model.stage_seconds, stage_feedforward and stage_recurrent differ in length.\n"
                "Give each a value for every stage."
            )
        if pruned_share is not None and SCHEMES.index(scheme) < SIMULTANEOUS:
            raise InputError(
                f"--model.pruned_share is set, and the {scheme} scheme has no compartments.\n"
                "Pass --model.scheme slow."
            )
        self._per_ms = BalanceOptions(
            SCHEMES.index(scheme),
            math.exp(-1 / trace_ms),
            firing_rate / 1_000,
            float(stochasticity),
            float(annealing_rate * speedup),
            relative_threshold,
            instant_inhibition,
            float(weight_decay) * (scheme == "decay"),
            update_every,
            pruned_share is not None,
        )
        self.neurons, self.speedup, self.pruned_share = neurons, speedup, pruned_share or 0
        self.initial_weights, self.initial_stochasticity = initial_weights, initial_stochasticity
        self.stage_seconds, self.prune_seconds = stage_seconds, prune_seconds
        self._stage_factors = [*zip(stage_feedforward, stage_recurrent, strict=True), (1.0, 1.0)]
        self.add_rate("feedforward_rate", feedforward_rate)
        self.add_rate("recurrent_rate", recurrent_rate)
        self.add_rate("decoder_rate", decoder_rate)
        self.add_rate("threshold_rate", threshold_rate)
        self.fixed_on_resume |= {"scheme", "neurons", "initial_weights", "initial_stochasticity"}
        self.fixed_on_resume |= {"relative_threshold"}

    def build(self, network: Blueprint, channels: int) -> None:
        ms, n, each = self.step_ms, self.neurons, "neurons"
        self.options = o = self._per_ms._replace(
            trace_decay=self._per_ms.trace_decay**ms,
            spike_chance=self._per_ms.spike_chance * ms,
            annealing=min(1.0, self._per_ms.annealing * ms),
        )
        if o.spike_chance >= 1:
            raise InputError(
                f"--model.firing_rate asks for a spike in every timestep of {ms:g} ms.\n"
                "Lower it, or --data.step_ms."
            )
        steps = 1_000 / ms / self.speedup
        self.stage_ends = [round(steps * seconds) for seconds in accumulate(self.stage_seconds)]
        self.first_ranking, self.rank_every = (
            round(steps * self.prune_seconds),
            math.ceil(2 * steps),
        )

        def add(name: str, shape: tuple[int, ...], start: Any = 0.0, **more: Any) -> None:
            network.add_weight(name, shape, start, compensated=True, **more)

        unit = 1.0 if o.relative_threshold else self.initial_stochasticity
        network.add_population(each, n, noisy=True)
        add("feedforward", (n, channels), self._start, post=each)
        add("decoder", (channels, n), pre=each)
        add("threshold", (n,), unit * math.log(1 / o.spike_chance - 1), post=each)
        add("stochasticity", (1,), self.initial_stochasticity)
        if o.scheme == SOMATIC or o.prunes:
            add("recurrent", (n, n), post=each, pre=each)
        if o.scheme >= SIMULTANEOUS:
            add("dendritic", (n, channels, n), post=each, pre=each)
        if o.scheme == SLOW:
            add("integral", (n, channels), post=each)
        if o.prunes:
            add("coactivity", (n, n), post=each, pre=each, auxiliary=True)
            network.add_weight("pruned", (n, channels, n), post=each, pre=each)

    def _start(self, noise: Noise) -> np.ndarray:
        draws = noise.normal(0, self.neurons, self.channels)
        if self.initial_weights == "lognormal":
            start = np.exp((0.3 * draws - 0.2).clip(min=0)) - 0.99
        elif self.initial_weights == "rectified":
            start = (0.05 + 0.1 * draws).clip(min=0)
        else:
            start = np.full_like(draws, self.initial_weights)
        # In these two schemes, a weight of zero would stay there.
        return np.where(start == 0, 0.001 * (self.options.scheme in (DECAY, SLOW)), start)

    def finish_weights(self) -> None:
        """At the start, a neuron inhibits only itself."""
        squares = self.feedforward.square()
        if "recurrent" in self.weights:
            self.recurrent.diagonal(dim1=1, dim2=2).sub_(squares.sum(2))
        if "dendritic" in self.weights:
            self.dendritic.diagonal(dim1=1, dim2=3).sub_(squares.mT)
        if "integral" in self.weights:
            self.weights["integral"].add_(squares)

    def factors(self, timestep: int) -> tuple[float, float, float]:
        """What the feedforward, the recurrent and the decoder's rate are multiplied by."""
        feedforward, recurrent = self._stage_factors[bisect_right(self.stage_ends, timestep)]
        scale = self.step_ms * self.speedup * self.options.update_every
        return scale * feedforward, scale * recurrent, scale
