"""Section 3.1: weak feedback makes the updates those of backpropagation."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cosine_similarity

from lightning_app.analysis import plots
from lightning_app.analysis.statistics import interval
from lightning_app.studies.claims import Claim, Control, Experiment, Findings, Verdict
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


def cosines(strength: float, seed: int = 0, transposed: bool = True) -> np.ndarray:
    """[networks, layers]: between the circuit's updates and autograd's. B is Wᵀ, or else random."""
    circuit = Continuous(
        layers=_LAYERS,
        apical=strength,
        nudging=strength,
        filter_ms=1.0,
        basal_scale=0.3,
        self_predicting=True,
        replicas=_NETWORKS,
    )
    circuit.step_ms, circuit.engine.seed = 0.5, seed
    circuit.prepare(_INPUTS)
    for k in circuit.hidden if transposed else ():
        circuit.weights[f"top_down{k}"].copy_(circuit.weights[f"basal{k + 1}"].mT)
    circuit.double().make_self_predicting()
    generator = torch.Generator().manual_seed(seed)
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


def _judge(found: np.ndarray) -> tuple[bool, str]:
    """`found` is [strengths, networks, layers], from the strongest feedback to the weakest."""
    # The distances span decades, so each step is judged by their ratio.
    steps = np.diff(np.log(1 - found), axis=0).transpose(0, 2, 1).reshape(-1, _NETWORKS)
    closer = all(interval(step).high < 0 for step in steps)
    strong, weak = interval(found[0, :, 0]), found[-1, :, 0].mean()
    return closer and bool(found[-1].min() >= 0.99), (
        f"In the first layer, the cosine with backpropagation's update is {strong:.3f} at "
        f"conductances of {_STRENGTHS[0]}, and {weak:.5f} at {_STRENGTHS[-1]}, where the lowest of "
        f"any layer and network is {found[-1].min():.5f}."
    )


def _run(lab: Lab) -> Findings:
    strengths = lab.scaled(_STRENGTHS, _STRENGTHS, [_STRENGTHS[0], _STRENGTHS[-1]])
    found, random = (
        np.array([cosines(strength, lab.seed, transposed) for strength in strengths])
        for transposed in (True, False)
    )
    figure, panels = plots.panels("B = Wᵀ", "Random B", columns=2)
    panels[1].sharey(panels[0])
    for panel, values in zip(panels, (found, random), strict=True):
        for k, color in enumerate([plots.BLUE, plots.GREEN, plots.ORANGE]):
            distance = 1 - values[..., k].T
            plots.over_seeds(panel, strengths, distance, f"layer {k + 1}", color, marker="o")
    for panel in panels:
        plots.finish(
            panel, "g_A and g_S", "1 - cosine with backpropagation", xscale="log", yscale="log"
        )
    passed, summary = _judge(found)
    verdict = Verdict(
        passed,
        {
            f"layer {k + 1} at {strengths[i]}": found[i, :, k]
            for i in (0, -1)
            for k in range(len(_LAYERS))
        },
        summary=summary,
        control=Control("the circuit with a random B", *_judge(random)),
    )
    return Findings({"T": verdict}, f"{_NETWORKS} networks of 30-20-20-10", {"theory": figure})


THEORY = Experiment(
    "Section 3.1: the limit of weak feedback",
    [
        Claim(
            "T",
            "with weak feedback and B = Wᵀ the updates are backpropagation's",
            "at conductances of 0.01 the cosine with autograd's is ≥ 0.99 in every layer of every "
            "network, and it rises at each step down from 0.8, by an interval over networks",
            "equal in the limit",
        )
    ],
    _run,
    full_minutes=0.1,
)
