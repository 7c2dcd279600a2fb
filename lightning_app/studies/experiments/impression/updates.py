"""Samples of what a rule would do to fixed weights."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lit_models.learner import Learner
from lit_models.rule import Changes, Moment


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
    samples, sizes = len(draws[0]), learner.blueprint.noisy
    before = learner.blueprint.resting_state(samples, learner.device)
    sums: Changes = {}
    for step, (stimulus, gate, row) in enumerate(zip(stimuli, gates, draws, strict=True)):
        noise = dict(zip(sizes, row.split(list(sizes.values()), 1), strict=True))
        gate_column = torch.full((samples, 1), float(gate))
        now = Moment(stimulus.expand(samples, -1), gate_column, noise, step >= lead_in)
        activity = learner.respond(now, before)
        if now.learning:
            for name, change in learner.plasticity(now, activity).items():
                sums[name] = sums.get(name, 0) + change
        before = {name: activity[name] for name in before}
    return sums
