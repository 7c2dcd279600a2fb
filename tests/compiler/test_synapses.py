"""Synapses against a masked dense weight for each delay, and compiled against PyTorch."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from datamodules.chunk import Probe, Silence
from lit_models import Learner, drive, outer, within
from lit_models.compiler.ir.statements import Compute, Update, walk
from lit_models.compiler.runtime.team import Team
from lit_models.engine import variants
from tests.compiler.rules import assert_close, assert_compiled, both, chunk, learned, prepared
from tests.support import assert_identical


class Sparse(Learner):
    """Spikes come from noise alone, so that rounding cannot move one."""

    uniform_noise = True

    def __init__(self, sizes=(23, 17), connection=None, **kwargs):
        super().__init__(**kwargs)
        self.sizes, self.connection = sizes, connection or {"chance": 0.3, "delay": (1, 4)}

    def build(self, network, channels):
        for name, size in zip("ab", self.sizes, strict=True):
            network.add_population(name, size, noisy=True)
            network.add_state(
                f"trace_{name}", size, start=lambda noise, n=size: noise.uniform(0, 1, n)
            )
        network.add_state("current", self.sizes[1])
        self.connect(network)

    def connect(self, network):
        def start(noise):
            return noise.uniform(0, 1, len(self.group))

        self.group = network.add_synapses("w", pre="a", post="b", start=start, **self.connection)

    def arrived(self, now, before):
        return drive(self.w, now.history("a"))

    def respond(self, now, before):
        new = {name: now.silence(name, (now.noise[name] < 0.2).float()) for name in "ab"}
        new |= {f"trace_{name}": 0.8 * before[f"trace_{name}"] + new[name] for name in "ab"}
        return before | new | {"current": 0.5 * before["current"] + self.arrived(now, before)}

    def plasticity(self, now, a):
        on_pre = outer(a["trace_b"] - 0.9, now.history("a"), on=self.w)
        return {"w": within(self.w, 0.1 * (on_pre + outer(a["b"], a["trace_a"], on=self.w)), 0, 1)}

    def measure(self, now, activity):
        return {"rate": activity["a"].mean(1)}


def dense_reference(learner, start, spikes, resting):
    """The same rule in NumPy, with a masked matrix for each delay. Returns currents and weights."""
    group, (a, b) = learner.group, spikes
    masks = np.zeros((group.longest_delay, group.targets, group.sources))
    masks[group.delay - 1, group.post, group.pre] = 1
    weight = np.zeros(masks.shape[1:])
    weight[group.post, group.pre] = start
    past, (trace_a, trace_b), currents = np.zeros((len(masks), group.sources)), resting, [0]
    for fired_a, fired_b in zip(a, b, strict=True):
        arrived = np.einsum("dij,dj->ij", masks, past)
        currents.append(0.5 * currents[-1] + (weight * arrived).sum(1))
        trace_a, trace_b = 0.8 * trace_a + fired_a, 0.8 * trace_b + fired_b
        change = (trace_b - 0.9)[:, None] * arrived + np.outer(fired_b, trace_a) * masks.sum(0)
        weight = np.clip(weight + 0.1 * change, 0, 1)
        past = np.vstack([fired_a, past[:-1]])
    return np.array(currents[1:]), weight[group.post, group.pre]


@st.composite
def connections(draw):
    sizes = draw(st.tuples(*[st.sampled_from([1, 2, 9, 40])] * 2))
    shortest = draw(st.integers(1, 3))
    delay = shortest, shortest + draw(st.sampled_from([0, 1, 5]))
    way = draw(st.sampled_from(["chance", "inputs", "pairs"]))
    if way == "pairs":  # In no order.
        rng = np.random.default_rng(draw(st.integers(0, 99)))
        places = rng.permutation(sizes[0] * sizes[1])[: draw(st.integers(0, 60))]
        delays = rng.integers(*delay, len(places), endpoint=True)
        return sizes, {"pairs": np.divmod(places, sizes[0]), "delay": delays}
    return sizes, {way: 0.4 if way == "chance" else (sizes[0] + 1) // 2, "delay": delay}


@settings(max_examples=16)
@given(connections())
def test_synapses_equal_a_masked_dense_weight(connection):
    for learner in both(Sparse, *connection):
        start, rest = learner.weights["w"][1].clone(), learner.engine.resting_state()
        seen = learned(learner, chunk(13), chunk(17, 13), record=["a", "b", "current"])
        spikes = [seen[f"trace {name}"][1].numpy() for name in "ab"]
        resting = [rest[f"trace_{name}"][1].numpy() for name in "ab"]
        currents, weights = dense_reference(learner, start, spikes, resting)
        np.testing.assert_allclose(seen["trace current"][1], currents, atol=1e-4)
        np.testing.assert_allclose(learner.weights["w"][1], weights, atol=1e-5)
        assert not learner.engine.compiled.refusals


class WithResource(Sparse):
    """Each synapse's resource falls with a spike that arrives, and recovers as `recovery` says."""

    recovery = 0.0

    def connect(self, network):
        super().connect(network)
        network.add_state("resource", on="w", start=1.0)

    def arrived(self, now, before):
        return drive(self.w * before["resource"], now.history("a"))

    def respond(self, now, before):
        spikes = outer(torch.ones_like(before["b"]), now.history("a"), on=self.w)
        left = before["resource"] * (1 - 0.3 * spikes)
        return super().respond(now, before) | {"resource": left + self.recovery * (1 - left)}


def arriving(formula, base=Sparse):
    return type("Variant", (base,), {"arrived": formula})


class Rates(Sparse):
    def plasticity(self, now, a):
        return {"w": 0.01 * outer(a["trace_b"], a["trace_a"], on=self.w)}


class Equal(Sparse):
    """One weight stands for all, until they begin to learn."""

    def connect(self, network):
        network.add_synapses("w", pre="a", post="b", start=0.5, **self.connection)

    def plasticity(self, now, a):
        return super().plasticity(now, a) if now.timestep >= 3 else {}


class OldTraces(Sparse):
    def plasticity(self, now, a):
        return {"w": 0.01 * outer(a["b"], now.history("trace_a")[:, 0] - a["trace_a"], on=self.w)}


class DelayedTrace(Sparse):
    def connect(self, network):
        network.add_state("trace_a", self.sizes[0], start=0.5, history=6)
        super().connect(network)

    def arrived(self, now, before):
        return super().arrived(now, before) + now.history("trace_a")[:, 5, :17]

    def plasticity(self, now, a):
        return {"w": 0.01 * outer(a["b"], now.history("trace_a"), on=self.w)}


class FromBoth(Sparse):
    def connect(self, network):
        network.add_synapses("w", pre=("a", "b"), post="b", chance=0.3, start=0.5, delay=(1, 3))

    def spikes(self, now):
        return now.history(("a", "b"))

    def arrived(self, now, before):
        return drive(self.w, self.spikes(now))

    def plasticity(self, now, a):
        return {"w": 0.01 * outer(a["trace_b"], self.spikes(now), on=self.w)}


class ReadsOldAndNew(WithResource):
    """Its resource needs the state as it was, and its weight and its measure as it will be."""

    def respond(self, now, before):
        spikes = outer(torch.ones_like(before["b"]), before["a"], on=self.w)
        return Sparse.respond(self, now, before) | {
            "resource": before["resource"] * (1 - spikes / 4)
        }

    def measure(self, now, activity):
        return {"drive": drive(self.w, activity["a"]).mean(1)}


class Neighbours(Sparse):
    def plasticity(self, now, a):
        return {"w": super().plasticity(now, a)["w"] * self.w.flip(1)}


RULES = {
    "old and new state": (ReadsOldAndNew, True),
    "another synapse": (Neighbours, False),
    "plain": (Sparse, True),
    "a resource": (WithResource, True),
    "a resource that recovers": (type("Recovers", (WithResource,), {"recovery": 0.1}), False),
    "equal weights": (Equal, True),
    "rates": (Rates, False),
    "old and new traces": (OldTraces, True),
    "a delayed trace": (DelayedTrace, True),
    "two populations": (FromBoth, True),
    "no delay": (arriving(lambda s, now, b: drive(s.w, (now.noise["a"] < 0.2).float())), True),
    "a gain": (
        arriving(lambda s, now, b: drive(s.w, now.history("a") * b["trace_a"][:, None])),
        True,
    ),
    "a sum": (arriving(lambda s, now, b: drive(s.w.square(), now.history("a") + 1)), True),
    "one lag": (arriving(lambda s, now, b: drive(s.w, now.history("a")[:, 2])), True),
    "a moving lag": (
        arriving(lambda s, now, b: drive(s.w, now.history("a")[:, now.timestep % 4])),
        True,
    ),
    "reversed": (arriving(lambda s, now, b: drive(s.w, now.history("a").flip(1, 2))), True),
}


def statements(learner):
    variant = learner.engine.compile_for(chunk())[-1]
    return list(walk(variant.executable.on_arrays.statements))


def lesioned(part):
    alive = {"a": (torch.arange(23) % 3 > 0).float().expand(2, -1)}
    alive["b"] = (torch.arange(17) > 2).float().expand(2, -1)
    part.silences = (Silence(np.arange(part.steps) >= 4, alive),)
    return part


@pytest.mark.parametrize("name", RULES)
def test_a_rule_on_synapses_is_compiled_and_follows_spikes_where_it_can(name):
    rule, is_event_driven = RULES[name]
    compiled, defined = both(rule)
    parts = [chunk(9), chunk(12, 9)]
    parts[1].resets[5] = True
    assert_close(*(learned(learner, *parts, record=["current"]) for learner in (compiled, defined)))
    assert_compiled(compiled)
    found = statements(compiled)
    assert any(isinstance(s, Compute) and s.node.op == "deliver" for s in found)
    assert any(isinstance(s, Update) for s in found) == is_event_driven


def test_the_synapses_of_a_silenced_neuron_stand_still():
    compiled, defined = both(Sparse)
    results = [learned(x, lesioned(chunk(30)).part(4, 30)) for x in (compiled, defined)]
    assert_close(*results)
    silenced = (compiled.group.pre % 3 == 0) | (compiled.group.post <= 2)
    moved = results[0]["change w"].any(0).numpy()
    assert not moved[silenced].any() and moved[~silenced].mean() > 0.9


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_probes_give_what_a_full_record_has(backend):
    probed, whole = (prepared(Sparse, backend=backend) for _ in range(2))
    probes = [Probe("a"), Probe("current", 3, (5, 0)), Probe("w", 4), Probe("rate", 1)]
    got = probed.engine.learn(chunk(14, 2), probes)
    wanted = whole.engine.learn(chunk(14, 2), ["a", "current", "w"])
    assert_identical(got[probes[0]].to_dense(), wanted["a"])
    assert_identical(got[probes[1]], wanted["current"][:, 1::3, [5, 0]])
    assert_identical(got[probes[2]], wanted["w"][:, 2::4])
    assert_identical(got[probes[3]], wanted["rate"])
    assert_identical(probed.state_dict(), whole.state_dict())


class OnThreads(Sparse):
    """It also has what is computed once, an index that is checked, and noise to share."""

    def arrived(self, now, before):
        steady = self.gain.exp().sum(1, keepdim=True)
        chosen = before["trace_b"].gather(1, (3 * before["b"][:, :1]).long())
        return super().arrived(now, before) * steady + chosen

    def connect(self, network):
        super().connect(network)
        network.add_weight("gain", 4, sd=0.1)


@pytest.mark.parametrize(("parts", "threads"), [(2, 2), (3, 2), (3, 1)])
def test_threads_and_chunks_change_no_bit(parts, threads, monkeypatch):
    def run(edges):
        connection = {"chance": 0.01, "delay": (1, 3)}
        learner = prepared(OnThreads, (1_100, 1_300), connection, replicas=1)
        whole = chunk(24)
        whole.resets[15] = True
        spikes = [
            learner.engine.learn(whole.part(*edge), [Probe("a")])[Probe("a")] for edge in edges
        ]
        assert_compiled(learner)
        return learner.state_dict() | {"spikes": torch.cat(spikes, 1).to_dense()}

    alone = run([(0, 7), (7, 8), (8, 24)])
    monkeypatch.setattr(variants, "_parts_for", lambda _: parts)

    def on_threads(team, orders):
        team.run_on(threads, orders, orders["first"][0], orders["last"][0])

    monkeypatch.setattr(Team, "run", on_threads)
    assert_identical(run([(0, 24)]), alone)


def test_a_team_takes_the_faster_way_and_runs_each_timestep_once(monkeypatch):
    team, calls = Team(2), []

    def run_on(threads, orders, first, last):
        calls.append((threads, first, last))
        return (last - first) * {1: 1e-4, 2: 1e-3}[threads]

    monkeypatch.setattr(team, "run_on", run_on)
    team.run({"first": [3], "last": [20_000]})
    assert [step for _, first, last in calls for step in range(first, last)] == [*range(3, 20_000)]
    assert 0 < sum(last - first for threads, first, last in calls if threads == 2) < 100
