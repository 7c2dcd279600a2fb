"""An impression network's options, layers and starting weights."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from torch import Tensor

from datamodules.errors import check_range
from lit_models.blueprint import Blueprint
from lit_models.impression.options import MOST_TIED_LEAK, ImpressionOptions
from lit_models.learner import FamilyLearner


class ImpressionNetwork(FamilyLearner):
    """Layers whose somata follow their basal input (gate 1) or their apical input (gate 0).

    The compartment that is not in charge learns to predict the soma. Layer 0 holds the stimulus.

    Args:
        latents: The sizes of the layers above the stimulus, from the bottom up. By default one
            layer of 20, or of one fewer than the channels.
        rate: The learning rate η, which includes the 1/σ² of the printed rules. A list is a scan.
        noise: The standard deviation σ of every compartment but the top layer's apical one.
        top_noise: The standard deviation of the top layer's apical compartment.
        initial_leak: Where the top layer's diagonal transition starts.
        biases: Which layers have biases.
        decoder: The nonlinearity of the stimulus layer's apical compartment.
        transition: `full` connects all top neurons to each other, in place of the leak.
        leak_rate: The leak's own learning rate. By default, `rate`.
        normalise: Divide each update by 1 + ‖presynaptic activity‖², so one rate suits any size.
        noise_rate: Let each compartment's variance follow its squared error at this rate κ,
            starting from `noise` and `top_noise`. By default the variances are fixed.
        pooled_noise: Let all channels learn one apical variance, as in probabilistic PCA, instead
            of one each, as in factor analysis.
        least_noise: The floor of a learned standard deviation.
        most_basal_noise: The cap of a learned basal standard deviation.
        top_variance: Fix the top layer's stationary variance at this value, by tying its apical
            noise to its leak or its transition. This replaces `top_noise`.
        noise_free_r2: Report the R² of the noise-free pass, which is what `predict` writes, and
            that of its forecast of the next row.
        basal_rate: The basal synapses' learning rate. By default, `rate`.
    """

    differentiable = "loss"
    takes_gaps = True
    rate: Tensor
    basal_rate: Tensor
    leak: Tensor
    leak_rate: Tensor
    noise_rate: Tensor

    def __init__(
        self,
        latents: Sequence[int] | None = None,
        rate: float | list[float] = 1e-3,
        noise: float = 0.01,
        top_noise: float = math.sqrt(0.025),
        initial_leak: float = 0.6,
        biases: Literal["none", "middle", "all"] = "middle",
        decoder: Literal["identity", "tanh"] = "identity",
        transition: Literal["diagonal", "full"] = "diagonal",
        leak_rate: float | list[float] | None = None,
        normalise: bool = False,
        noise_rate: float | list[float] | None = None,
        pooled_noise: bool = False,
        least_noise: float = 0.001,
        most_basal_noise: float = 1e9,
        top_variance: float | None = None,
        noise_free_r2: bool = False,
        basal_rate: float | list[float] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.options = ImpressionOptions(
            noise=noise,
            top_noise=top_noise,
            squashed_decoder=decoder == "tanh",
            full_transition=transition == "full",
            normalise=normalise,
            learns_noise=noise_rate is not None,
            pooled_noise=pooled_noise,
            least_noise=least_noise,
            most_basal_noise=most_basal_noise,
            top_variance=top_variance,
        )
        if latents is not None:
            check_range("model.latents", latents, least=1)
        check_range("model.initial_leak", initial_leak, least=-MOST_TIED_LEAK, most=MOST_TIED_LEAK)
        self.latents = latents
        self.initial_leak = initial_leak
        self.biases = biases
        self.noise_free_r2 = noise_free_r2
        self.add_rate("rate", rate)
        self.fixed_on_resume |= {"latents", "biases", "initial_leak", "transition"}
        if basal_rate is not None:
            self.add_rate("basal_rate", basal_rate)
        if leak_rate is not None:
            self.add_rate("leak_rate", leak_rate)
        if noise_rate is not None:
            self.add_rate("noise_rate", noise_rate)
            self.fixed_on_resume |= {"noise", "top_noise"}

    def resized(self, factor: float) -> dict[str, Any]:
        return {"latents": [math.ceil(factor * size) for size in self.sizes[1:]]}

    def build(self, network: Blueprint, channels: int) -> None:
        self.sizes = sizes = (channels, *(self.latents or [max(1, min(20, channels - 1))]))
        self.top = top = len(sizes) - 1
        for layer, size in enumerate(sizes):
            post = f"layer{layer}"
            network.add_population(post, size, noisy=True)
            biased = self.biases == "all" or (self.biases == "middle" and 0 < layer < top)
            for side, source in ("basal", layer - 1), ("apical", layer + 1):
                if 0 <= source <= top:
                    name, shape = f"{side}_weight{layer}", (size, sizes[source])
                    network.add_weight(
                        name, shape, sd=1 / shape[1], post=post, pre=f"layer{source}"
                    )
                    if biased:
                        network.add_weight(f"{side}_bias{layer}", (size,), post=post)
                if self.options.learns_variance(side, layer, top):
                    bounds = self.options.variance_bounds(side)
                    start = np.clip(self.options.fixed_variance(side, layer, top), *bounds)
                    network.add_weight(f"{side}_variance{layer}", (size,), start, post=post)
        if self.options.full_transition:
            network.add_weight(
                f"apical_weight{top}",
                (size, size),
                self.initial_leak * np.eye(size),
                post=post,
                pre=post,
            )
        else:
            network.add_weight("leak", (size,), self.initial_leak, post=post)
        network.add_state("gate", (sizes[top],))
