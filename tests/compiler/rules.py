"""Small rules, and running them on both backends."""

import torch

from datamodules.chunk import Chunk, Trials
from lit_models import Learner, drive, outer

CHANNELS = 6


def normal(noise):
    return 0.5 * noise.normal(0, 7, CHANNELS)


class Hebb(Learner):
    """Tests give it a `shape`, which is applied to the neurons' input."""

    def build(self, network, channels):
        network.add_population("y", 7)
        network.add_state("ring", (5, 7))
        network.add_weight("w", (7, channels), normal, post="y")

    def shape(self, x, now, before):
        return x

    def respond(self, now, before):
        return before | {"y": self.shape(drive(self.w, now.stimulus), now, before)}

    def plasticity(self, now, activity):
        return {"w": 0.01 * outer(activity["y"].tanh(), now.stimulus)}


def shaped(shape):
    return type("Shaped", (Hebb,), {"shape": staticmethod(shape), "__module__": shape.__module__})


def prepared(rule, *args, channels=CHANNELS, **options):
    learner = rule(*args, **{"replicas": 2} | options)
    learner.prepare(channels)
    return learner


def both(rule, *args, **options):
    return [prepared(rule, *args, backend=backend, **options) for backend in ("auto", "torch")]


def chunk(steps=4, start=0, channels=CHANNELS):
    stimulus = torch.randn(steps, channels, generator=torch.Generator().manual_seed(start))
    resets = torch.zeros(steps, dtype=torch.bool)
    return Chunk("train", start, stimulus, resets, trials=Trials.regular(start, steps, 5))


def learned(learner, *chunks, record=("y",)):
    """The traces, the last state, and the changes in the weights."""
    start = {name: weight.clone() for name, weight in learner.engine.main_weights.items()}
    parts = [
        learner.engine.run(c, learner.engine.state, learning=True, record=record) for c in chunks
    ]
    return (
        {f"trace {name}": torch.cat([part[name] for part in parts], 1) for name in parts[0]}
        | {f"state {name}": state.clone() for name, state in learner.engine.state.items()}
        | {f"change {name}": learner.weights[name] - weight for name, weight in start.items()}
    )


def assert_close(got, wanted):
    torch.testing.assert_close(got, wanted, rtol=1e-4, atol=1e-5, equal_nan=True)


def assert_compiled(learner):
    assert learner.engine.is_compiled, list(learner.engine.compiled.refusals)


def assert_compiles_and_agrees(rule, *chunks):
    compiled, defined = both(rule)
    assert_close(learned(compiled, *chunks), learned(defined, *chunks))
    assert_compiled(compiled)
    return compiled


def cases(learner):
    return [
        case
        for listed in learner.engine.compiled.variants(learner.engine).cases.values()
        for case in listed
    ]
