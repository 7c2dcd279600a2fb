"""The continuous circuit against its rivals, and the two-step form against backpropagation."""

from collections.abc import Iterable
from itertools import pairwise

import jax.numpy as jnp
import torch
from jax import Array, nn
from torch import Tensor
from torch.nn.functional import cross_entropy, softplus

from benchmarks.harness import Contender, race, report
from benchmarks.rivals import Rule, State, compare
from datamodules.associations import TeacherNetwork
from datamodules.digits import Digits
from datamodules.errors import InputError
from lit_models.microcircuit import Backpropagation, Continuous, TwoStep

RATES = {"basal1": 3.6e-4, "basal2": 1.5e-4, "to_inter1": 3.6e-4, "from_inter1": 1.8e-3}
CELLS = {"pyramidal1": 50, "inter1": 10, "pyramidal2": 10}
DT, NOISE, SMOOTHING, G, TOTAL = 0.1, 0.1 * 0.1**0.5, 0.1 / 30, 0.8, 1.9
"""g_A and g_S are both G, so every soma has the same total conductance."""


def run() -> None:
    learner = Continuous(
        basal_rates=[3.6e-4, 1.5e-4],
        to_inter_rates=3.6e-4,
        from_inter_rates=1.8e-3,
        backend="numba",
    )
    learner.step_ms, stream = DT, TeacherNetwork()
    learner.prepare(30)
    stream.open()
    chunk = stream.read("train", 0, 100_000)
    state = [
        *RATES,
        "top_down1",
        *(f"{k}_trace" for k in RATES),
        *CELLS,
        *(f"{k}_soma" for k in CELLS),
    ]
    series = [chunk.stimulus, chunk.targets["target"]]
    compare("Microcircuit, 30-50-10", learner, chunk, series, Rule(eager, step, state, list(RATES)))
    try:
        _digits()
    except InputError as error:
        print(f"\nMNIST was left out: {error}")


def eager(state: State, rows: Iterable[tuple[Tensor, ...]]) -> None:
    """All somata are one vector, and so are the potentials that drive them."""
    somata, rates = (torch.cat([state[name + end] for name in CELLS]) for end in ("_soma", ""))
    driven, pulls, sizes = torch.empty(70), torch.empty(70), list(CELLS.values())
    hidden, inter, output = rates.split(sizes)
    (basal, dendrite, top), (apical, partner, teacher) = driven.split(sizes), pulls.split(sizes)
    shares = torch.cat([torch.full((50,), 1 / TOTAL), torch.full((20,), 1 / 1.1)])
    for stimulus, target, draws in rows:
        torch.mv(state["basal1"], stimulus, out=basal)
        torch.mv(state["to_inter1"], hidden, out=dendrite)
        torch.mv(state["basal2"], hidden, out=top)
        torch.mv(state["top_down1"], output, out=apical).addmv_(state["from_inter1"], inter)
        partner.copy_(somata[60:])
        teacher.copy_(target)
        first, lateral, second = (rates - softplus(driven * shares)).split(sizes)
        factors = (first, stimulus), (second, hidden), (lateral, hidden), (-apical, inter)
        for (name, rate), (error, pre) in zip(RATES.items(), factors, strict=True):
            trace = state[f"{name}_trace"].addr_(error, pre, beta=1 - SMOOTHING, alpha=SMOOTHING)
            state[name].add_(trace, alpha=DT * rate)
        somata.mul_(1 - DT * TOTAL).add_(driven.add_(pulls, alpha=G), alpha=DT)
        rates.copy_(softplus(somata.add_(draws, alpha=NOISE)))


def step(state: State, row: tuple[Array, ...]) -> State:
    (stimulus, target, draws), (hidden, inter, output) = row, (state[name] for name in CELLS)
    basal, dendrite, top = (
        stimulus @ state["basal1"],
        hidden @ state["to_inter1"],
        hidden @ state["basal2"],
    )
    apical, after = output @ state["top_down1"] + inter @ state["from_inter1"], dict(state)
    factors = (
        (hidden - nn.softplus(basal / TOTAL), stimulus),
        (output - nn.softplus(top / 1.1), hidden),
        (inter - nn.softplus(dendrite / 1.1), hidden),
        (-apical, inter),
    )
    for (name, rate), (error, pre) in zip(RATES.items(), factors, strict=True):
        trace = state[f"{name}_trace"]
        after[f"{name}_trace"] = trace = trace + SMOOTHING * (jnp.outer(pre, error) - trace)
        after[name] = state[name] + DT * rate * trace
    currents = basal + G * apical, dendrite + G * state["pyramidal2_soma"], top + G * target
    for name, current, noise in zip(CELLS, currents, jnp.split(draws, [50, 60]), strict=True):
        soma = state[f"{name}_soma"] * (1 - DT * TOTAL) + DT * current + NOISE * noise
        after |= {f"{name}_soma": soma, name: nn.softplus(soma)}
    return after


def _digits() -> None:
    """On one thread each, in batches of 10."""
    stream, layers, threads = Digits(), [500, 500, 10], torch.get_num_threads()
    stream.open()
    chunk = stream.read("train", 0, 5_000)
    circuit = TwoStep(layers=layers, transfer="logistic", self_predicting=True, backend="numba")
    ours = Backpropagation(layers=layers, backend="numba")
    for learner in circuit, ours:
        learner.prepare(784)
        learner.engine.learn(chunk.part(0, 10))
    linear = [torch.nn.Linear(*sizes) for sizes in pairwise([784, *layers])]
    network = torch.nn.Sequential(
        linear[0], torch.nn.Sigmoid(), linear[1], torch.nn.Sigmoid(), linear[2]
    )
    optimizer = torch.optim.SGD(network.parameters(), 0.1)
    labels = chunk.targets["target"].argmax(1)

    def ordinary() -> None:
        for images, answers in zip(chunk.stimulus.split(10), labels.split(10), strict=True):
            optimizer.zero_grad()
            cross_entropy(network(images), answers).backward()
            optimizer.step()

    torch.set_num_threads(1)
    contenders = {
        "two-step kernel": Contender(lambda: circuit.engine.learn(chunk), chunk.steps),
        "backpropagation kernel": Contender(lambda: ours.engine.learn(chunk), chunk.steps),
        "autograd and SGD": Contender(ordinary, chunk.steps),
    }
    ratios = [("two-step kernel", rival) for rival in list(contenders)[1:]]
    report("MNIST, 784-500-500-10; a timestep is an image", race(contenders), ratios)
    torch.set_num_threads(threads)
