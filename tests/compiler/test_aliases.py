"""Views, aliases and changes in place mean in compiled code what they mean in PyTorch."""

import pytest
import torch

from lit_models import drive, outer
from tests.compiler.rules import (
    Hebb,
    assert_close,
    assert_compiles_and_agrees,
    both,
    chunk,
    learned,
)


def keeping(view, use):
    class Keeps(Hebb):
        def finish_weights(self):
            self.kept = view(self.w)

        def shape(self, x, now, before):
            return x + use(self.kept, now)

    return Keeps


KEPT_VIEWS = {
    "transpose": (lambda w: w.mT, lambda kept, now: drive(kept.mT, now.stimulus)),
    "column": (lambda w: w[:, :, 2], lambda kept, now: kept),
    "every other": (lambda w: w[:, :, ::2], lambda kept, now: kept.sum(2)),
    "diagonal": (lambda w: w.diagonal(0, 1, 2), lambda kept, now: kept.sum(1, True)),
    "flat": (lambda w: w.flatten(1), lambda kept, now: kept[:, 3:10]),
    "detached": (lambda w: w.detach(), lambda kept, now: kept[:, :, 0]),
    "data": (lambda w: w.data, lambda kept, now: kept[:, :, 1]),
    "in a dict": (lambda w: {"w": w.mT}, lambda kept, now: kept["w"][:, 0]),
    "unbound": (lambda w: w.unbind(2), lambda kept, now: kept[0] - kept[5]),
    "windows": (lambda w: w.unfold(2, 2, 1), lambda kept, now: kept.prod(3).sum(2)),
}


@pytest.mark.parametrize("name", KEPT_VIEWS)
def test_a_view_that_a_rule_keeps_follows_its_weight(name):
    assert_compiles_and_agrees(keeping(*KEPT_VIEWS[name]), chunk(6), chunk(6, start=6))


def test_a_numpy_view_of_a_weight_falls_back():
    rule = keeping(lambda w: w.numpy()[:, :, 0], lambda kept, now: torch.from_numpy(kept))
    compiled, defined = both(rule)
    assert_close(learned(compiled, chunk(6)), learned(defined, chunk(6)))
    assert not compiled.engine.is_compiled


WRITES = {
    "a slot by add_": "ring[:, (t + 3) % 5].add_(x); y = ring[:, t % 5].clone()",
    "a slot that is named": "slot = ring[:, t % 5]; slot += x; slot.mul_(0.5); y = ring.sum(1)",
    "a slot before its write": "y = ring[:, t % 5]; ring[:, t % 5] = x",
    "a slot of a slot": "ring[:, t % 5][:, t % 7] = x[:, 0]; y = ring.sum(1)",
    "a slot from the end": "ring[:, -1 - t % 5] = x; y = ring[:, 0] + ring[:, -2]",
    "a slot after an ellipsis": "ring[..., t % 7] = x[:, :5]; y = ring[:, 2]",
    "two slots that meet": "ring[:, t % 2] += x; ring[:, t % 3] *= 0.5; y = ring[:, 0] * 1",
    "a transposed slot": "ring.mT[:, :, t % 5].copy_(x); y = ring[:, 1] * 1",
    "a shift": "ring[:, 1:] = ring[:, :-1].clone(); ring[:, 0] = x; y = ring[:, -1]",
    "a diagonal": "ring.diagonal(0, 1, 2).add_(x[:, :5]); y = ring.sum(1)",
    "a flat view": "ring.view(-1, 35)[:, 3:10] += x; y = ring[:, 0] + ring[:, 1]",
    "chunks": "a, b = ring.chunk(2, 1); a.add_(x[:, None]); b.sub_(1); y = ring.mean(1)",
    "unbound rows": "rows = ring.unbind(1); rows[2].add_(x); y = ring.amax(1)",
    "a mask": "ring += x[:, None]; ring[ring > 1] = 0; y = ring[:, 3]",
    "out": "torch.add(ring[:, 0], x, out=ring[:, 1]); y = ring[:, 1] + ring[:, 0]",
    "an alias of the output": "y = x; x += 1; ring[:, 0] = y",
    "an expanded view": "wide = x[:, None].expand(-1, 5, -1); x.mul_(2); ring += wide; y = x",
    "index_add_": "ring.index_add_(1, torch.tensor([1, 1, 4]), x[:, None].repeat(1, 3, 1)); y = x",
    "the state itself": "ring = before['ring']; ring[:, t % 5] += x; y = ring[:, 0] * 1",
    "last timestep's activity": "y = before['y']; y.mul_(0.5).add_(x); ring[:, 0] = y",
}


@pytest.mark.parametrize("name", WRITES)
def test_a_change_in_place_reaches_every_alias(name):
    lines = "ring, t, x = before['ring'].clone(), now.timestep, drive(self.w, now.stimulus)"
    code = f"def respond(self, now, before): {lines}; {WRITES[name]}; return dict(y=y, ring=ring)"
    exec(code, names := {"torch": torch, "drive": drive})
    rule = type("Writes", (Hebb,), {"respond": names["respond"]})
    assert_compiles_and_agrees(rule, chunk(7), chunk(9, start=7))


class Momentum(Hebb):
    def build(self, network, channels):
        super().build(network, channels)
        network.add_state("old", (7, channels))
        network.add_weight("twin", (7, channels))

    def respond(self, now, before):
        return super().respond(now, before) | {"old": self.w, "moved": self.w - before["old"]}

    def plasticity(self, now, activity):
        hebb = 0.01 * outer(activity["y"].tanh(), now.stimulus)
        return {"w": hebb + 0.1 * activity["moved"], "twin": self.w}


def test_a_weight_that_is_returned_as_state_or_as_a_change_is_a_snapshot():
    learner = assert_compiles_and_agrees(Momentum, chunk())
    old, twin = learner.w.clone(), learner.twin.clone()
    learned(learner, chunk(1, start=4))
    assert_close((learner.engine.state["old"], learner.twin), (old, twin + old))
    assert not torch.equal(learner.w, old)


def test_two_states_can_swap():
    class Swaps(Hebb):
        def respond(self, now, before):
            ring = torch.cat([before["y"][:, None], before["ring"][:, :-1]], 1)
            return {"y": before["ring"][:, -1] + drive(self.w, now.stimulus), "ring": ring}

    assert_compiles_and_agrees(Swaps, chunk(12))


@pytest.mark.parametrize("compensated", [False, True])
def test_a_weight_may_have_the_name_of_a_residue(compensated):
    class Named(Hebb):
        def build(self, network, channels):
            super().build(network, channels)
            network.add_weight("w", (7, channels), 0.1, compensated=compensated)
            network.add_weight("w_residue", (7, channels), 0.25)

    assert (assert_compiles_and_agrees(Named, chunk()).w_residue == 0.25).all()
