"""Section 3.1: weak feedback makes the updates those of backpropagation."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cosine_similarity

from lightning_app.analysis import plots
from lightning_app.studies.claims import Claim, Experiment, Findings, Verdict
from lightning_app.studies.lab import Lab
from lit_models.microcircuit import Continuous
from lit_models.rule import Activity, Moment, drive

_INPUTS, _LAYERS, _NETWORKS = 30, [20, 20, 10], 10
_STRENGTHS = [0.8, 0.3, 0.1, 0.03, 0.01]


def settled(circuit: Continuous, stimulus: Tensor, target: Tensor) -> Activity:
    """The taught circuit's fixed point, with its weights held. Float64 resolves the deep errors."""
    activity = {name: state.double() for name, state in circuit.engine.resting_state().items()}
    noise = dict.fromkeys(circuit.blueprint.noisy, torch.zeros(()))
    now = Moment(stimulus, torch.ones(1, 1), noise, True, {"target": target})
    for _ in range(300):
        activity = circuit.respond(now, activity)
    return activity


def cosines(strength: float) -> np.ndarray:
    """[networks, layers]: between the circuit's updates and autograd's."""
    circuit = Continuous(
        layers=_LAYERS,
        apical=strength,
        nudging=strength,
        filter_ms=1.0,
        basal_scale=0.3,
        self_predicting=True,
        replicas=_NETWORKS,
    )
    circuit.step_ms = 0.5
    circuit.prepare(_INPUTS)
    for k in circuit.hidden:
        circuit.weights[f"top_down{k}"].copy_(circuit.weights[f"basal{k + 1}"].mT)
    circuit.double().make_self_predicting()
    generator = torch.Generator().manual_seed(0)
    stimulus, target = (
        2 * torch.rand(_NETWORKS, size, generator=generator, dtype=torch.float64) - 1
        for size in (_INPUTS, _LAYERS[-1])
    )
    activity, layers = settled(circuit, stimulus, target), range(1, circuit.top + 1)

    weights, rates = (
        [circuit.weights[f"basal{k}"].clone().requires_grad_() for k in layers],
        stimulus,
    )
    for k, weight in zip(layers, weights, strict=True):
        potential = circuit.attenuation(k) * drive(weight, rates)
        rates = circuit.transfer.of(potential)
    # The loss whose slope along each output's rate is its potential's distance from the target.
    descents = torch.autograd.grad(rates, weights, (target - potential).detach())
    pairs = zip(descents, (activity[f"basal{k}_trace"] for k in layers), strict=True)
    return np.transpose([cosine_similarity(a.flatten(1), b.flatten(1), eps=0) for a, b in pairs])


def _run(lab: Lab) -> Findings:
    found = np.array([cosines(strength) for strength in _STRENGTHS])
    figure, (panel,) = plots.panels("Distance from backpropagation", columns=1)
    for k, color in enumerate([plots.BLUE, plots.GREEN, plots.ORANGE]):
        plots.over_seeds(
            panel, _STRENGTHS, 1 - found[..., k].T, f"layer {k + 1}", color, marker="o"
        )
    plots.finish(panel, "g_A and g_S", "1 - cosine", xscale="log", yscale="log")
    verdict = Verdict(
        found[-1].min() >= 0.99 and (np.diff(found.mean(1), axis=0) > 0).all(),
        {
            f"layer {k + 1} at {_STRENGTHS[i]}": found[i, :, k]
            for i in (0, -1)
            for k in range(len(_LAYERS))
        },
    )
    return Findings({"T": verdict}, f"{_NETWORKS} networks of 30-20-20-10", {"theory": figure})


THEORY = Experiment(
    "Section 3.1: the limit of weak feedback",
    [
        Claim(
            "T",
            "with weak feedback and B = Wᵀ the updates are backpropagation's",
            "at conductances of 0.01 the cosine with autograd's is ≥ 0.99 in every layer of every "
            "network, and its mean rises at each step down from 0.8",
            "equal in the limit",
        )
    ],
    _run,
    full_minutes=0.1,
)
