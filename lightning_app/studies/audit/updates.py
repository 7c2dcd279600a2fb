"""The rule's mean update with the weights held: its direction, and its noise."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import cosine_similarity

from datamodules.chunk import Chunk
from lightning_app.inference.model import Model
from lightning_app.studies.audit.subject import copy_of, following, responses
from lightning_app.studies.claims import Verdict
from lit_models.engine.torch_backend import add_change

SEGMENTS, STEPS, RESOLVED = 20, 500, 2.0
Sums = dict[str, Tensor]
"""For each weight, [segments, synapses]."""


class Sample:
    """Of one replica. Auxiliary weights go on changing, and the gradient stops at each segment."""

    def __init__(self, run: Model) -> None:
        self.run, self.learner = run, run.learner
        self.updates = self._updates()
        self.gradients = self._gradients() if self.learner.differentiable and self.updates else {}

    def _segments(self) -> Iterator[Chunk]:
        return (following(self.run, STEPS, number * STEPS) for number in range(SEGMENTS))

    def _zeros(self, weights: Mapping[str, Tensor]) -> Sums:
        return {name: torch.zeros(SEGMENTS, weight.numel()) for name, weight in weights.items()}

    @torch.no_grad()
    def _updates(self) -> Sums:
        learner, state = self.learner, copy_of(self.learner._framework.engine.state)
        sums, kept = (
            self._zeros(learner._framework.engine.main_weights),
            copy_of(learner._framework.weights),
        )
        for number, chunk in enumerate(self._segments()):
            for now, activity in responses(learner, chunk, state, learning=True):
                for name, change in learner.plasticity(now, activity).items():
                    if name in sums:
                        sums[name][number] += change.flatten()
                    else:
                        add_change(learner._framework.engine, name, change)
        learner.load_state_dict(kept, strict=False)
        return {name: values for name, values in sums.items() if values.any()}

    def _gradients(self) -> Sums:
        """Of the measure as validation takes it: with the gate open, and no plasticity."""
        learner, state = self.learner, copy_of(self.learner._framework.engine.state)
        weights = {name: learner._framework.weights[name].requires_grad_() for name in self.updates}
        sums = self._zeros(weights)
        for number, chunk in enumerate(self._segments()):
            steps = responses(learner, replace(chunk, gate=None), state, learning=False)
            name, nothing = learner.differentiable or "", torch.zeros(1)
            losses = [learner.measure(*step).get(name, nothing) for step in steps]
            if (loss := torch.stack(losses).sum()).requires_grad:
                gradients = torch.autograd.grad(loss, list(weights.values()), allow_unused=True)
                for name, gradient in zip(weights, gradients, strict=True):
                    sums[name][number] = 0 if gradient is None else gradient.flatten()
            state = copy_of(state)
        learner.requires_grad_(False)
        return {name: values for name, values in sums.items() if values.any()}


def alignment(samples: Mapping[str, Sample]) -> Verdict:
    measured, passed = {}, []
    for stage, sample in samples.items():
        if names := list(sample.gradients):
            updates, descents = _joined(sample.updates, names), -_joined(sample.gradients, names)
            measured[f"cosine, {stage}"] = cosine = _cosine(updates, descents)
            measured[f"standard errors, {stage}"] = errors = _standard_errors(updates, descents)
            for name in names if len(names) > 1 else ():
                measured[f"cosine of {name}, {stage}"] = _cosine(
                    sample.updates[name], -sample.gradients[name]
                )
            passed.append(cosine > 0 and errors >= RESOLVED)
    if not passed:
        return Verdict(None, {}, "The learner states no differentiable objective for what changes.")
    return Verdict(all(passed), measured)


def noise(samples: Mapping[str, Sample]) -> Verdict:
    measured, passed = {}, []
    for stage, sample in samples.items():
        if sample.updates:
            updates = _joined(sample.updates, list(sample.updates))
            variance = updates.var(0).sum()
            signal = updates.mean(0).square().sum() - variance / SEGMENTS
            measured[f"signal-to-noise ratio, {stage}"] = float(signal.clamp(0) / variance / STEPS)
            measured[f"standard errors, {stage}"] = errors = _standard_errors(updates, updates)
            passed.append(errors >= RESOLVED)
    if not passed:
        return Verdict(None, {}, "No weight changed in the timesteps that were examined.")
    return Verdict(any(passed), measured)


def _joined(sums: Sums, names: list[str]) -> Tensor:
    return torch.cat([sums[name] for name in names], 1).double()


def _cosine(one: Tensor, other: Tensor) -> float:
    return float(cosine_similarity(one.double().sum(0), other.double().sum(0), 0, eps=1e-300))


def _standard_errors(one: Tensor, other: Tensor) -> float:
    """How far above zero the inner product of the two means lies.

    Each segment is compared with the other segments, so that shared noise counts for nothing. The
    error is the jackknife's.
    """
    products = (one @ other.T).fill_diagonal_(0)
    without = (products.sum() - products.sum(0) - products.sum(1)) / (SEGMENTS - 1) / (SEGMENTS - 2)
    return float(without.mean() / (without.std(correction=0) * (SEGMENTS - 1) ** 0.5))
