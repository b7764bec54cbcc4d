"""Every derivative against finite differences, and the same on every device."""

import numpy as np
import pytest
from differences import check, normal, weighted_sum

import tensord as td

pytestmark = pytest.mark.usefixtures("client")


def write(x, key, value):
    x = x.copy()
    x[key] = value
    return x


def bump(x, y):
    x = x * 1
    x[1:] += x[:-1] * y[1:]
    x.T[0] *= y[:, 2]
    x[:, ::-1] = td.sin(x)
    return x


def instruction(text, *args):
    """Runs assembly that leaves its result in x, for what the namespace does not reach."""
    parameters = ", ".join(f"{name}: tensor" for name in "xyz"[: len(args)])
    code = td.assemble(f".func f({parameters}) -> (tensor)\n{text}\nRet x\n.end\n")
    return td.current_client().load(code)["f"](*args)


ARGUMENTS = {
    "x": normal(3, 4),
    "y": normal(3, 4, seed=1),
    "v": normal(4),
    "c": normal(3, 1),
    "s": normal(),
    "p": np.abs(normal(3, 4, seed=2)) + 0.3,
    "u": np.tanh(normal(3, 4, seed=3)) * 0.9,
    "m": normal(4, 5),
    "t": normal(2, 3, 4),
    "long": normal(150),
    "line": normal(2, 4, 9),
    "image": normal(2, 4, 7, 6),
    "volume": normal(1, 2, 4, 5, 4),
    "w1": normal(6, 2, 3),
    "w2": normal(6, 4, 3, 2),
    "grouped": normal(6, 2, 3, 3),
    "depthwise": normal(4, 1, 3, 3),
    "w3": normal(3, 2, 2, 3, 2),
    "back": normal(4, 3, 3, 2),
    "q": normal(2, 4, 5, 3),
    "k": normal(2, 4, 6, 3),
    "val": normal(2, 4, 6, 2),
    "bias": normal(5, 6),
}
HOLES = np.array([[1, 0, 1, 1], [1, 0, 1, 0], [1, 1, 1, 1]])
PLACES = np.array([[0, 3, 3, -1], [1, 1, 1, 2], [2, 0, 1, 3]])
BLIND = np.tril(np.ones((5, 6), bool), -1)
CONSTANTS = {"td": td, "nn": td.nn, "np": np, "write": write, "bump": bump, "asm": instruction}
CONSTANTS |= {"HOLES": HOLES, "PLACES": PLACES, "BLIND": BLIND}

UNARY = "abs negative positive square exp expm1 sin cos tan atan sinh cosh tanh asinh erf"
UNARY += " reciprocal floor ceil round trunc sign real conj"
ACTIVATIONS = "celu elu gelu glu hardsigmoid hardswish hardtanh leaky_relu logsigmoid mish relu"
ACTIVATIONS += " relu6 selu sigmoid silu softplus softsign softmax log_softmax normalize"
BINARY = "add subtract multiply divide floor_divide remainder fmod maximum minimum atan2 hypot"
BINARY += " copysign logaddexp"
REDUCTIONS = "sum mean prod max min var std"

CASES = [
    *(f"td.{name}(x)" for name in UNARY.split()),
    *(f"td.{name}(p)" for name in ("sqrt", "log", "log1p", "log2", "log10")),
    *(f"td.{name}(u)" for name in ("asin", "acos", "atanh")),
    *(f"nn.{name}(x * 3)" for name in ACTIVATIONS.split()),
    *(f"td.{name}(x, v)" for name in BINARY.split()),
    *(f"td.{name}(t, axis={axis})" for name in REDUCTIONS.split() for axis in (None, (0, 2))),
    *(
        f"asm('TensorScatter x, {how}, x, z, y, 1', x, y, PLACES)"
        for how in ("last", "sum", "prod", "max", "min")
    ),
    *(f"asm('TensorScan x, {how}, x, 1', t)" for how in ("sum", "prod", "max", "min")),
    *"""
td.acosh(p + 1)
p ** x + 2.0 ** x + x ** 3 + p ** -0.5 + (x * HOLES) ** 2.0
nn.gelu(x, approximate="tanh") + nn.prelu(x, v) + nn.softplus(x - x + s - s)
td.where(x > 0, y * c, s) + td.clip(x, -0.5, p)
x.astype(td.int32) * x
td.prod(x * HOLES + (1 - HOLES) * (y - ARGUMENTS["y"]), axis=1)
td.cumprod(x * HOLES + (1 - HOLES) * (y - ARGUMENTS["y"]), axis=1)
td.cumsum(x, axis=0) + td.sort(x, axis=0) + td.sort(y, descending=True)
td.diff(x) * td.take(x, [3, 3, 0], axis=1)
td.take_along_axis(x, PLACES, axis=1) + x[PLACES[0, :3] % 3] + td.take_along_axis(v[None], PLACES)
x[x > 0]
td.asarray([[s, 1.0], [v[2], s]]) * td.array(s)
nn.embedding(PLACES, m)
x.T[::-1, 1:] * x[2, 1] + x.reshape(6, 2)[1:5]
t.transpose(2, 0, 1).reshape(8, 3)[::3] + td.flip(t)[0, :, 1]
td.broadcast_to(c, (2, 3, 5))
td.concat([x, ARGUMENTS["y"], y * x, x[:1]]) + td.stack([v] * 10)
td.roll(x, 1, 1) + td.tile(c, (1, 4)) + td.repeat(c, 4, axis=1) + td.tril(x)
td.diag(v) + td.trace(m) + td.outer(v, v)
write(x, (slice(1, None), slice(None, None, 2)), s) + write(y, 0, v)
write(x, x > 0, 0.0) + write(y, ([0, 2, 0], [1, 1, 1]), c[:, 0])
write(td.concat([x, y]), 1, v)
bump(x, y)
asm("TensorWindows x, x, 3, 2, 2", line)
asm("TensorWindows x, x, 70, 1, 0", long)
asm("TensorWindows x, x, 3, 1, 2" + chr(10) + "TensorWindows x, x, 2, 1, 3", image[..., ::-1])
asm("TensorPad x, x, [1, -1, 2, 3], y", x, s)
x @ m + (x @ v)[:, None] + v @ m + v @ v
t @ m
m.T @ t.mT
t @ t.mT
td.linalg.solve(m[:, :4], t.mT) + td.linalg.inv(m[:, 1:])[:, :3] * td.linalg.vector_norm(v)
nn.linear(t, x, c[:, 0])
td.einsum("bij,jk,kk->bk", t, m[:, :4], m[:, 1:]) + td.tensordot(x, y) + td.vecdot(x, y, axis=0)
nn.conv1d(line, w1, stride=2, padding=3, groups=2)
nn.conv2d(image, w2, long[:6], padding=1)
nn.conv2d(image, w2, padding=(4, 0), dilation=(1, 2))
nn.conv2d(image, w2, stride=(3, 2), padding=(1, 2), dilation=(2, 1))
nn.conv2d(image, w2[:, :, :1, :1], stride=4)
nn.conv2d(image, grouped, stride=2, groups=2)
nn.conv2d(image, depthwise, padding="same", groups=4)
nn.conv2d(image[:1], depthwise, groups=4)
nn.conv3d(volume, w3, stride=(1, 2, 1), padding=1)
nn.conv_transpose2d(image, back, stride=2, padding=1, output_padding=1)
nn.conv_transpose2d(image, back, stride=(1, 3), dilation=2, groups=2)
nn.max_pool1d(line, 3, 1, dilation=2)
nn.max_pool2d(image, 2)
nn.max_pool2d(image, 3, 2, 1, ceil_mode=True)
nn.max_pool3d(volume, 2, 1)
nn.avg_pool2d(image, 3, 2, 1, ceil_mode=True)
nn.avg_pool2d(image, (3, 2), 1, 1, count_include_pad=False)
nn.adaptive_avg_pool2d(image, (3, 4)) + nn.adaptive_max_pool2d(image, (3, 4))
asm("TensorPool x, sum, x, [2], [3], [1, 1], [2], false, false", line)
nn.softmax(t, 1) + nn.log_softmax(t, 0)
nn.layer_norm(t, (3, 4), x, y) + nn.rms_norm(t, 4, v)
nn.batch_norm(image, None, None, v, x[0], training=True)
nn.batch_norm(image, ARGUMENTS["v"], ARGUMENTS["p"][0], v, x[0])
nn.group_norm(image, 2, v, x[0]) + nn.instance_norm(image)
nn.dropout(x, 0.4, seed=3)
nn.attention(q, k, val)
nn.attention(q, k[0, 0], val[:1], is_causal=True)
nn.attention(q, k, val, bias)
nn.attention(q, k, val, BLIND)
nn.flash_attention(q, k[:, :2], val[:, :2], window_size=(2, 1), softcap=1.5)
nn.mse_loss(x, y) + nn.l1_loss(x, y) + nn.huber_loss(x, y, delta=0.7)
nn.binary_cross_entropy_with_logits(x * HOLES, p, pos_weight=v)
nn.cross_entropy(x, [1, -100, 3], p[0], label_smoothing=0.1) + nn.cross_entropy(x, p)
nn.nll_loss(t, PLACES[1:] % 3)
td.checkpoint(lambda a, b: td.tanh(td.checkpoint(bump)(a, b) @ m) * a[0, 0])(x, y)
""".strip().splitlines(),
]


def compiled(case):
    """The expression as a function of the ARGUMENTS that it names, and their values."""
    code, names = compile(case, "case", "eval"), set()
    for each in (code, *(c for c in code.co_consts if hasattr(c, "co_names"))):
        names |= set(each.co_names) & ARGUMENTS.keys()
    names = sorted(names)
    scope = {**CONSTANTS, "ARGUMENTS": ARGUMENTS}
    function = eval(f"lambda {', '.join(names)}: {case}", scope)
    return function, [ARGUMENTS[name] for name in names]


@pytest.mark.parametrize("case", CASES)
def test_agrees_with_finite_differences(case):
    function, args = compiled(case)
    check(weighted_sum(function), *args)


@pytest.mark.parametrize(
    "case",
    [
        "td.tanh(x @ m) ** 3 / td.sum(p, axis=1)[:, None]",
        "nn.max_pool2d(td.sin(nn.conv2d(image, w2, stride=2)), 2, 1) ** 2",
        "nn.attention(nn.layer_norm(q, 3), k, val, BLIND)",
        "nn.cross_entropy(td.cumprod(bump(x, y), axis=0), [1, 0, 3])",
        "td.checkpoint(lambda a: td.exp(td.sin(a)) * y)(x)",
    ],
)
def test_gradients_of_gradients(case):
    function, args = compiled(case)
    slopes = td.grad(weighted_sum(function), tuple(range(len(args))))
    check(lambda *given: sum(map(weighted_sum(td.positive), slopes(*given))), *args)


@pytest.mark.parametrize("options", [{"is_causal": True}, {}, {"window_size": (300, 0)}])
def test_attention_in_several_blocks(options):
    attend = weighted_sum(lambda q, k, v: td.nn.flash_attention(q, k, v, **options))
    check(attend, *(normal(2, 900, 2, seed=seed) for seed in range(3)))


@pytest.mark.parametrize(
    ("function", "x", "expected"),
    [
        (td.nn.relu, [-1, 0, 1], [0, 0, 1]),
        (td.abs, [-1, 0, 1], [-1, 0, 1]),
        (td.max, [2, 1, 2], [0.5, 0, 0.5]),
        (lambda x: td.maximum(x, 1), [0, 1, 2], [0, 0.5, 1]),
        (td.nn.softplus, [-1000, 0, 1000], [0, 0.5, 1]),
        (td.nn.elu, [0, 1000], [1, 1]),
        (lambda x: x**0.0 + x**1.0 + 0.0 ** (x + 1), [0], [1]),
        (lambda x: td.hypot(x, x), [0], [0]),
        (lambda x: x * td.stop_gradient(x), [3], [3]),
        (lambda x: x.astype(td.float16) * 2, [3], [2]),
        (lambda x: x.to_device("vulkan") * 2, [3], [2]),
        (td.sum, [], []),
    ],
)
def test_corners(function, x, expected):
    slope = td.grad(lambda x: td.sum(function(x)))(np.array(x, np.float64))
    np.testing.assert_array_equal(slope, expected)


def test_half_types_are_summed_in_float32():
    slope = td.grad(lambda s: td.sum(td.ones(3000, dtype=td.float16)[:, None] * s))
    found = slope(np.ones(1, np.float16))
    assert found.dtype == np.float16
    assert found == 3000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "device"),
    [*((case, "vulkan") for case in CASES[-70::2]), *((case, "opencl") for case in CASES[-69::8])],
)
def test_devices_agree(case, device):
    function, args = compiled(case)
    args = [x.astype(np.float32) for x in args]
    gradient = td.grad(weighted_sum(function), tuple(range(len(args))))
    for found, expected in zip(
        gradient.options(device=device)(*args), gradient(*args), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)
