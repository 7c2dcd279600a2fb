"""Samples of what a rule would do to fixed weights."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from lit_models.impression import AlternatingNVI
from lit_models.learner import Learner
from lit_models.rule import Activity, Changes, Moment


def summed_updates(
    learner: Learner,
    stimuli: Sequence[Tensor] | Tensor,
    gates: Sequence[float],
    draws: Sequence[Tensor],
    lead_in: int = 0,
) -> Changes:
    """Each weight's updates over a short sequence, summed and not applied: [samples, ...].

    Samples take the place of replicas, so the learner must have one. For each timestep, `stimuli`
    is [samples or 1, channels] and `draws` [samples, noisy neurons]. The first `lead_in` timesteps
    only set the state, without plasticity.
    """
    sums: Changes = {}
    for now, activity in _timesteps(learner, stimuli, gates, draws, lead_in):
        for name, change in learner.plasticity(now, activity).items() if now.learning else ():
            sums[name] = sums.get(name, 0) + change
    return sums


def reparameterised_gradient(
    learner: AlternatingNVI,
    stimuli: Sequence[Tensor] | Tensor,
    gates: Sequence[float],
    draws: Sequence[Tensor],
    name: str,
    lead_in: int = 0,
) -> Tensor:
    """The slope of the mean loss in one weight, by autograd. NVI* estimates the same with noise."""
    weight, total = learner.weights[name], torch.zeros(())
    with torch.enable_grad():
        weight.requires_grad_()
        for now, activity in _timesteps(learner, stimuli, gates, draws, lead_in):
            if now.learning:
                total = total + learner.mixed_loss(now, activity).mean()
        (gradient,) = torch.autograd.grad(total, weight)
    weight.requires_grad_(False)
    return gradient[0]


def _timesteps(
    learner: Learner,
    stimuli: Sequence[Tensor] | Tensor,
    gates: Sequence[float],
    draws: Sequence[Tensor],
    lead_in: int,
) -> Iterator[tuple[Moment, Activity]]:
    samples, sizes = len(draws[0]), learner.blueprint.noisy
    before = learner.blueprint.resting_state(samples, learner.device)
    for step, (stimulus, gate, row) in enumerate(zip(stimuli, gates, draws, strict=True)):
        noise = dict(zip(sizes, row.split(list(sizes.values()), 1), strict=True))
        gate_column = torch.full((samples, 1), float(gate))
        now = Moment(stimulus.expand(samples, -1), gate_column, noise, step >= lead_in)
        yield now, (activity := learner.respond(now, before))
        before = {
            name: activity[name] if now.learning else activity[name].detach() for name in before
        }
