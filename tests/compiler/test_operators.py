"""What a modeller would write. Each expression must compile, and agree with PyTorch."""

import numpy as np
import pytest
import torch
from torch import nn

from lit_models import Learner
from tests.compiler.rules import assert_close, assert_compiled, both, chunk, prepared

# x and y are [replicas, 6], p is within (0, 1), m is [replicas, 6, 6] and k holds three indices.
TABLE = {
    "arithmetic": """
        x + y; x - 2 * y; 1 - x; x / p; 2 / p; -x; x**2; x**3; p**-1; p**0.3; 2**x; p**y; x % 0.7
        x // 0.7; x.fmod(0.7); x.div(p, rounding_mode="trunc"); x.add(y, alpha=2); x.abs(); +x
        x.sign(); x.sgn(); x.square(); p.sqrt(); p.rsqrt(); p.reciprocal(); x.floor(); x.ceil()
        x.round(); x.round(decimals=1); x.trunc(); x.frac(); x.lerp(y, 0.3); x.lerp(y, p)
        x.addcmul(y, p, value=2); x.addcdiv(y, p); x.hypot(y); x.copysign(y); x.deg2rad()
    """,
    "functions": """
        x.exp(); x.exp2(); x.expm1(); p.log(); p.log2(); p.log10(); p.log1p(); x.sin(); x.cos()
        p.tan(); p.asin(); p.acos(); x.atan(); x.atan2(y); x.sinh(); x.cosh(); x.tanh(); x.asinh()
        (1 + p).acosh(); p.atanh(); x.erf(); x.erfc(); p.lgamma(); x.sigmoid(); p.logit(); x.sinc()
        x.logaddexp(y); x.xlogy(p); torch.special.expit(x); torch.special.ndtr(x)
        torch.special.entr(p); x.log().nan_to_num()
    """,
    "activations": """
        F.relu(x); F.relu6(9 * x); F.leaky_relu(x, 0.1); F.elu(x); F.selu(x); F.celu(x); F.gelu(x)
        F.gelu(x, approximate="tanh"); F.silu(x); F.mish(x); F.softplus(x); F.softplus(x, 5, 3)
        F.softsign(x); F.logsigmoid(x); F.hardtanh(x); F.hardsigmoid(x); F.hardswish(x); F.glu(x)
        F.tanhshrink(x); F.softshrink(x); F.hardshrink(x); F.threshold(x, 0.1, 2)
        F.dropout(x, training=False); F.relu(x + y, inplace=True); F.elu(x + y, inplace=True)
        nn.Tanh()(x); nn.Softplus()(x); self.prelu(x); self.layers(x)
    """,
    "logic": """
        x > y; x >= 0; x < 0.5; x <= y; x.round() == 0; x.round() != y.round(); (x > 0) & (y > 0)
        (x > 0) | (y > 0); (x > 0) ^ (y > 0); ~(x > 0); x.logical_and(y > 0); (x > 0) + (y > 0)
        (x > 0) * y; (x > 0) & True; torch.where(x > 0, x, y); torch.where(x > 0, 1.0, -1.0)
        x.masked_fill(y > 0, 2); x.log().isnan(); x.log().isfinite(); (1 / x.relu()).isinf()
        x.isclose(y, atol=1); x.heaviside(p); x.relu().heaviside(torch.tensor(0.5)); x.signbit()
        x.clamp(-0.5, 0.5); x.clamp(min=0); x.clamp(max=y); x.clip(-p, p); x.clamp_min(0)
        x.maximum(y); torch.min(x, y); x.log().fmax(y); x.fmin(y)
    """,
    "casts": """
        (x > 0).float(); (3 * x).long(); (3 * x).int(); x.relu().bool(); (x > 0).to(x.dtype)
        (x > 0).type_as(x); (3 * x).long() // 2; (3 * x).long() % 3; (3 * x).long() / 2; x.detach()
        x.data; torch.zeros_like(x); torch.full_like(x, 2) * x; x.new_ones(len(x), 3)
        x * torch.linspace(0, 1, 6); x + torch.arange(6); x * torch.tensor([1, 2, 3, 4, 5, 6.0])
    """,
    "sums": """
        x.sum(1); m.sum((1, 2)); m.sum(-2, keepdim=True); (x > 0).sum(1); x.mean(1); m.mean((1, 2))
        x.var(1); m.var(1, unbiased=False); x.std(1); torch.var_mean(x, 1)[0]; x.prod(1)
        torch.std_mean(x, 1)[1]; x.logsumexp(1); x.cumsum(1); m.cumsum(1); (x > 0).cumsum(1)
        x.cumprod(1); x.log().nansum(1); x.log().nanmean(1); x.diff(); (x > 0).count_nonzero(1)
        torch.trapezoid(x)
    """,
    "extremes": """
        x.amax(1); m.amin((1, 2)); x.max(1).values; x.max(1).indices; m.min(1, keepdim=True)[0]
        x.argmax(1); m.argmin(1); x.round().argmax(1); (x > 1).any(1); (m > -1).all(2)
        x.aminmax(dim=1).max; x.median(1).values; x.topk(2).values; x.topk(2).indices
        x.topk(2, largest=False).values; x.sort(1).values; m.sort(1, descending=True).indices
        x.argsort(1); x.round().sort(dim=1, stable=True).indices; x.kthvalue(2, 1).values
        torch.bucketize(x.clone(), torch.tensor([-1.0, 0, 1]))
    """,
    "norms": """
        x.softmax(1); m.softmax(1); x.log_softmax(1); F.softmin(x, 1); x.norm(dim=1)
        x.norm(p=1, dim=1); m.norm(dim=(1, 2)); torch.linalg.norm(x, dim=1)
        torch.linalg.vector_norm(x, torch.inf, 1); torch.linalg.matrix_norm(m); F.normalize(x)
        F.normalize(m, p=1, dim=2); F.layer_norm(x, (6,)); F.rms_norm(x, (6,)); F.group_norm(x, 2)
        F.cosine_similarity(x, y); F.pairwise_distance(x, y); torch.cdist(m, x[:, None])
    """,
    "losses": """
        F.mse_loss(x, y, **each); F.l1_loss(x, y, **each); F.smooth_l1_loss(x, y, **each)
        F.huber_loss(x, y, **each); F.binary_cross_entropy(p, y.sigmoid(), **each)
        F.binary_cross_entropy_with_logits(x, p, **each); F.cross_entropy(x, k[:, 0], **each)
        F.cross_entropy(x, y.softmax(1), **each); F.nll_loss(x, k[:, 0], **each)
        F.kl_div(x.log_softmax(1), y.softmax(1), **each); F.poisson_nll_loss(x, p, **each)
        F.soft_margin_loss(x, y.sign(), **each)
        torch.distributions.Normal(x, p, validate_args=False).log_prob(y)
    """,
    "products": """
        m @ m; m @ x[..., None]; x[:, None] @ m.mT; m.bmm(m.mT); torch.baddbmm(m, m, m, alpha=2)
        torch.einsum("rij,rj->ri", m, x); torch.einsum("ri,rj->rij", x, y); x @ self.mask
        torch.einsum("ri,rij,rj->r", x, m, y); torch.einsum("rii->r", m); m @ self.mask[0]
        F.linear(x, self.mask, self.mask[0]); torch.linalg.vecdot(x, y); m.matrix_power(2)
        torch.tensordot(m, self.mask, 2); torch.linalg.cross(x[:, :3], y[:, :3])
    """,
    "convolutions": """
        F.conv1d(x[:, None], self.mask[:2, None, :3], padding=1)
        F.conv1d(m, self.mask[:, None, :2], self.mask[0], stride=2, groups=6)
        F.conv2d(m[:, None], self.mask[None, None, :3, :2], dilation=2, padding=(1, 0))
        F.avg_pool1d(m, 2); F.max_pool1d(m, 2); F.avg_pool2d(m, 2); F.max_pool2d(m, 3, 2, 1)
        F.max_pool2d(m, 2, return_indices=True)[1]
    """,
    "views": """
        x[:, 1:4]; x[:, ::2]; m[:, 1::2, -3:]; m[..., 2]; x[:, None]; torch.cat([x, y[:, :2]], 1)
        torch.cat([m, m.mT], 2); torch.stack([x, y], 1); torch.stack([x, y], -1).flatten(1)
        x.split([2, 4], 1)[1]; x.chunk(3, 1)[2]; m.unbind(1)[3]; m.flatten(1); m.mT.flatten(1)
        m.reshape(-1, 4, 9) * 2; x.view(-1, 2, 3).sum(1); m.flatten(1)[:, 3:20:5]; m.transpose(1, 2)
        m.permute(0, 2, 1) + m; m.movedim(1, 2).contiguous(); x.unflatten(1, (3, 2))
        x.unfold(1, 3, 1); x[:, None].expand(-1, 3, -1); x.narrow(1, 2, 3); torch.hstack([x, y])
    """,
    "rearranging": """
        m.diagonal(dim1=1, dim2=2); m.diagonal(1, 1, 2); x.diag_embed(); m * (1 - torch.eye(6))
        m.masked_fill(torch.eye(6, dtype=torch.bool), 0); m.tril(); m.triu(1); x.roll(1, 1)
        m.roll((1, -2), (1, 2)); x.flip(1); m.flip(1, 2); m.rot90(1, (1, 2)); F.pad(x, (1, 2))
        F.pad(m, (1, -1, 2, 0), value=3); F.pad(m, (1, 1), "circular"); F.pad(m, (2, 1), "reflect")
        F.pad(m, (2, 1), "replicate"); x.repeat(1, 3); m.tile(1, 2, 1); x.repeat_interleave(2, 1)
    """,
    "indexing": """
        F.one_hot(k, 6); F.one_hot(x.argmax(1), 6).float(); x.gather(1, k); x.take_along_dim(k, 1)
        m.gather(1, k[..., None].expand(-1, -1, 6)); x[:, [0, 3, 3, -1]]; m[:, [0, 1], [2, 3]]
        x[:, torch.tensor([4, 1])]; x[torch.arange(len(x)), k[:, 0]]; self.mask[k]; x[:, self.order]
        x.index_select(1, self.order); F.embedding(k, self.mask); x.scatter(1, k, 1.0)
        x.scatter(1, k, y[:, :3]); x.scatter(1, k, y); x.scatter_add(1, k // 2, y[:, :3])
        x.index_add(1, self.order, y[:, :4]); x.index_fill(1, self.order, 2); x[:, np.array([1, 2])]
        x[:, torch.arange(6) % 2 == 0]; x.scatter(1, k, 2.0, reduce="multiply")
    """,
    "assignment": """
        put(x, at[:, :2], 0); put(x, at[:, 1::2], y[:, :3]); put(m, at[:, 2], x); put(x, y > 0, 0)
        put(m, at[:, 1:3, 2:], m[:, :2, :4]); put(x, at[:, [0, 2]], 1); put(m, x > 0, 1)
        put(x, at[:, [4, 2]], y[:, :2]); put(m, at[:, range(6), range(6)], 0)
        put(m, at[:, range(6), range(6)], x); put(x, at[torch.arange(len(x)), k[:, 0]], 1)
        put(m, at[:, torch.eye(6, dtype=torch.bool)], 0); put(torch.zeros(len(x), 6), at[:, 3:], 1)
        put(torch.zeros(len(x), 9), at[:, 3:], x); put((m * 2).flatten(1), at[:, ::7], 0)
        through(m, lambda m: m.flatten(1)[:, 4:9].zero_()); through(x, lambda x: x[:, 2:].mul_(2))
        through(m, lambda m: m.diagonal(dim1=1, dim2=2).fill_(3))
    """,
    "in place": """
        x.clone().add_(y); x.clone().mul_(2).sub_(1).div_(p); x.clone().clamp_(0, 1); (-x).relu_()
        x.clone().tanh_(); x.clone().copy_(y); x.clone().lerp_(y, 0.2); x.clone().addcmul_(x, y)
        x.clone().masked_fill_(y > 0, 0); torch.zeros_like(x).scatter_(1, k, 1); x.clone().pow_(2)
        torch.add(x, y, out=torch.empty_like(x)); (x > 0).__iand__(y > 0); m.clone().tril_()
        x.clone().unsqueeze_(1); m.clone().transpose_(1, 2)
    """,
    "constants": """
        m * self.mask; m * self.buffer; m * self.mask.T; m.where(self.mask > 0, 0); x * np.sqrt(2)
        x * torch.from_numpy(self.array); x * torch.as_tensor(self.array); x * self.array[2]
        x * torch.tensor(self.array); x * torch.tensor(np.arange(6) / 7, dtype=torch.float32)
        x * torch.from_numpy(np.arange(6) / 7).float(); x * self.doubles.float()
        x * self.mask.sum()
    """,
    "gradients": """
        grad(lambda x: (x.tanh() * y).square(), x); grad(lambda m: (m @ x[..., None]).sigmoid(), m)
        grad(lambda x: F.softplus(x) + x.relu() + F.gelu(x) + F.elu(x) + F.silu(x), x)
        grad(lambda x: F.cross_entropy(x, k[:, 0], reduction="sum"), x); grad(Spike.apply, x)
        grad(lambda x: F.mse_loss(x[:, 1:3], y[:, :2], reduction="sum") + x[:, 0].sum(), x)
        grad(lambda x: x.softmax(1) * y, x); grad(lambda x: x.norm(dim=1) + x.amax(1), x)
        torch.func.grad(lambda x: x.sin().sum())(x); torch.vmap(torch.outer)(x, y)
    """,
}


class Spike(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return (x > 0).float()

    @staticmethod
    def backward(context, gradient):
        return gradient / (1 + context.saved_tensors[0].abs()) ** 2


def grad(function, x):
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        return torch.autograd.grad(function(x).sum(), x)[0]


def through(x, change):
    change(x := x.clone())
    return x


def put(x, index, value):
    return through(x, lambda x: x.__setitem__(index, value))


NAMES = globals() | {"F": nn.functional, "at": np.s_, "each": {"reduction": "none"}}


class Expressions(Learner):
    def __init__(self, expressions, **options):
        super().__init__(**options)
        self.functions = {
            text: eval(compile(f"lambda self, x, y, p, m, k: {text}", text, "eval"), NAMES)
            for text in expressions
        }
        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            self.mask, self.order = torch.randn(6, 6), torch.tensor([5, 0, 2, 3])
            self.register_buffer("buffer", torch.randn(6, 6) > 0)
            self.prelu = nn.PReLU()
            self.layers = nn.Sequential(nn.Linear(6, 5), nn.LayerNorm(5), nn.ReLU())
        self.array = np.linspace(1, 2, 6, dtype=np.float32)
        self.doubles = torch.from_numpy(np.linspace(1, 2, 6))

    def build(self, network, channels):
        network.add_weight("matrix", (6, 6), sd=1)
        network.add_noise("x", 6)

    def respond(self, now, before):
        x = now.noise["x"]
        y = x.flip(1) * 0.5 + now.stimulus
        given = x, y, (x - y).sigmoid(), self.matrix + y[:, None], y.argsort(1)[:, :3]
        return {text: function(self, *given) for text, function in self.functions.items()}


def check(expressions):
    compiled, defined = both(Expressions, expressions)
    got, wanted = (x.engine.run(chunk(8), {}, record=expressions) for x in (compiled, defined))
    assert_compiled(compiled)
    assert_close(got, wanted)


def listed(group):
    return [text.strip() for line in TABLE[group].strip().splitlines() for text in line.split(";")]


@pytest.mark.parametrize("group", TABLE)
def test_it_compiles_and_agrees(group):
    check(listed(group))


class Function(Learner):
    def __init__(self, functions, **options):
        super().__init__(**options)
        self.functions = functions

    def build(self, network, channels):
        pass

    def respond(self, now, before):
        return {name: function(now.stimulus) for name, function in self.functions.items()}


def compiled_values(functions, x):
    values = chunk(len(x) // 8, channels=8)
    values.stimulus = x.view(-1, 8)
    learner = prepared(Function, functions, channels=8, replicas=1)
    traces = learner.engine.run(values, {}, record=functions)
    assert_compiled(learner)
    return {name: trace.flatten() for name, trace in traces.items()}


FUNCTIONS = {name: getattr(torch, name) for name in ("exp", "expm1", "log", "log1p", "tanh")}
FUNCTIONS |= {"sigmoid": torch.sigmoid, "softplus": nn.functional.softplus}


def test_functions_are_accurate_over_their_whole_range():
    sizes = torch.cat([torch.logspace(-37, 38.5, 40_000), torch.linspace(0, 104, 200_000)])
    x = torch.cat([sizes, -sizes])
    for name, got in compiled_values(FUNCTIONS, x).items():
        wanted = FUNCTIONS[name](x.double()).float()
        # Results near the smallest normal float are flushed to zero.
        torch.testing.assert_close(got, wanted, rtol=4e-7, atol=3e-38, equal_nan=True, msg=name)


def test_zeros_infinities_and_nan_come_out_as_in_pytorch():
    x = torch.tensor([0, -0.0, 1, -1, 2, torch.inf, -torch.inf, torch.nan])
    functions = FUNCTIONS | {
        "relu": torch.relu,
        "sign": torch.sign,
        "sqrt": torch.sqrt,
        "root": lambda x: x**0.5,
        "rsqrt": torch.rsqrt,
        "clamp": lambda x: x.clamp(-1, 1),
        "maximum": lambda x: x.maximum(x.flip(-1)),
        "remainder": lambda x: x % 2,
        "floor_divide": lambda x: x // 2,
        "by zero": lambda x: x.flip(-1) // x,
        "sort": lambda x: x.sort().values,
        "descending": lambda x: x.sort(descending=True).values,
        "amax": lambda x: x.amax(-1),
        "argmax": lambda x: x.argmax(-1),
        "median": lambda x: x.median(-1).values,
        "cumsum": lambda x: x.cumsum(-1),
        "nan_to_num": torch.nan_to_num,
    }
    wanted = {name: function(x).flatten() for name, function in functions.items()}
    got = compiled_values(functions, x)
    assert [k for k in got if not torch.allclose(got[k], wanted[k], atol=0, equal_nan=True)] == []
