"""Notices a timestep that is too coarse for a spiking rule."""

from dataclasses import replace

import torch

from datamodules.chunk import Chunk
from lit_models.engine.network import Network
from lit_models.engine.request import Request
from lit_models.engine.torch_backend import moments

_MOST_LOST = 0.06
"""The share of a variable that may decay in one timestep. At 0.1, `classic/stdp` is far off."""
_NUDGE = 2.0**-6
_MOST_SYNAPSES = 5_000_000  # A timestep in PyTorch for each state would take long.


def timestep_warnings(network: Network, chunk: Chunk) -> list[str]:
    """A line if the timestep is longer than the rule allows, or than its time constants do."""
    declared, step_ms = network.blueprint, network.rule.step_ms
    if (coarsest := declared.coarsest_step_ms) is not None:
        reason = f"the {coarsest:g} ms that it allows"
    elif (network.rule.uniform_noise or declared.synapses) and (losses := _losses(network, chunk)):
        name = max(losses, key=losses.__getitem__)
        coarsest = step_ms * _MOST_LOST / losses[name]
        reason = f'"{name}" can follow: it decays by {losses[name]:.0%} in each'
    if coarsest is None or step_ms <= coarsest:
        return []
    return [
        f"warning: the timesteps of {type(network.rule).__name__} last {step_ms:g} ms, which is "
        f"longer than {reason}. Its firing may then be far from the model's. Lower --data.step_ms "
        f"to {coarsest:.2g} or less."
    ]


@torch.no_grad()
def _losses(network: Network, chunk: Chunk) -> dict[str, float]:
    """How much of each state decays in a timestep at rest, where that depends on its duration."""
    declared, rule = network.blueprint, network.rule
    others = {
        *declared.populations,
        *declared.pasts.values(),
        *(network.loop.names if network.loop else ()),
    }
    names = [name for name in declared.state if name not in others]
    is_large = sum(map(len, declared.synapses.values())) > _MOST_SYNAPSES
    if not names or "step_ms" not in network.python_values().names or is_large:
        return {}
    quiet = replace(chunk.part(0, 1), closed_loop=False)
    quiet.stimulus = torch.zeros_like(quiet.stimulus)

    def after(nudged: str | None) -> dict[str, torch.Tensor]:
        state = network.resting_state()
        now = next(moments(network, Request(quiet, state, False, (), None, {}, True)))
        if rule.uniform_noise:  # Draws of zero would make every spike come.
            now.noise = {name: torch.ones_like(draws) for name, draws in now.noise.items()}
        if nudged:
            state[nudged] += _NUDGE
        return network.respond(now, state)

    def kept(names: list[str]) -> dict[str, float]:
        usual = after(None)
        return {k: float((after(k)[k].float() - usual[k].float()).median()) / _NUDGE for k in names}

    now = kept(names)
    if not (fast := [name for name in names if 1 - now[name] > _MOST_LOST]):
        return {}
    step_ms = rule.step_ms
    try:
        rule.step_ms = step_ms / 2
        finer = kept(fast)
    finally:
        rule.step_ms = step_ms
    return {name: 1 - now[name] for name in fast if finer[name] > now[name] + 0.01}
