"""Both rules as plain PyTorch loops."""

from collections.abc import Iterator

import torch
from torch import Tensor

from benchmarks.decision.problem import Problem, Weights


def _trials(problem: Problem) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Each trial's evidence, target and scaled noise."""
    for trial, (evidence, target) in enumerate(zip(problem.evidence, problem.target, strict=True)):
        shape = len(evidence), problem.neurons
        draws = torch.randn(shape) if problem.draws is None else torch.tensor(problem.draws[trial])
        yield torch.from_numpy(evidence), torch.from_numpy(target), draws.mul_(problem.noise)


def backpropagation(problem: Problem) -> Weights:
    w = Weights(*(torch.tensor(weights, requires_grad=True) for weights in problem.start))
    optimizer = torch.optim.Adam(w, problem.rate, fused=True)
    for evidence, target, noise in _trials(problem):
        rates = [torch.zeros_like(w.readout)]
        for current in noise.addr(evidence, w.input):
            rates.append(current.addmv(w.recurrent, rates[-1]).tanh_())
        optimizer.zero_grad()
        (torch.stack(rates[1:]) @ w.readout - target).square().sum().backward()
        for weights, exists in zip(w, problem.exists, strict=True):
            weights.grad.mul_(torch.from_numpy(exists))
        optimizer.step()
    return Weights(*(weights.detach().numpy() for weights in w))


@torch.inference_mode()
def rflo(problem: Problem) -> Weights:
    """For one fully connected population. The input weights are the matrix's last column."""
    recurrent, inputs, readout = map(torch.tensor, problem.start)
    weights = torch.column_stack([recurrent, inputs])
    own, feedback, one = weights.diagonal()[:, None], readout[:, None], torch.ones(())
    for evidence, target, noise in _trials(problem):
        rates, traces = torch.zeros_like(readout), torch.zeros_like(weights)
        for stimulus, direction, current in zip(evidence[:, None], target, noise, strict=True):
            pre = torch.cat([rates, stimulus])
            rates = current.addmv_(weights, pre).tanh_()
            slope = one.addcmul(rates, rates, value=-1)
            traces = pre.addcmul(own, traces).mul_(slope[:, None])
            signal = problem.rate * (direction - readout.dot(rates).sigmoid_()).item()
            weights.addcmul_(feedback, traces, value=signal)
            readout.add_(rates, alpha=signal)
    return Weights(weights[:, :-1].numpy(), weights[:, -1].numpy(), readout.numpy())
