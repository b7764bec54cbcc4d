"""td.nn against NumPy: on Arrays and in compiled functions, on every device."""

import re

import nn_reference
import numpy as np
import pytest

import tensord as td
from namespace.expressions import define, with_numpy

RANDOM = np.random.default_rng(0)
SHAPES = {
    "x": (2, 4, 6), "image": (2, 4, 7, 6), "volume": (1, 4, 4, 5, 3), "c": (4,), "b": (6,),
    "w": (6, 6), "w1": (6, 2, 3), "w2": (6, 4, 3, 2), "w3": (6, 4, 2, 2, 2), "t1": (4, 3, 3),
    "t2": (4, 6, 3, 2), "t3": (4, 2, 2, 1, 2), "q": (2, 4, 5, 8), "k": (2, 2, 7, 8),
    "v": (2, 2, 7, 3), "bias": (4, 5, 7), "long": (2, 1100, 4),
}  # fmt: skip
ARRAYS = {name: RANDOM.normal(size=shape).astype("float32") for name, shape in SHAPES.items()}
ARRAYS["ids"] = np.array([[0, 5, 2], [2, 1, 1]])
ARRAYS["keep"] = np.array([[0, 1, 1, 0, 1, 1, 1], [0] * 7], bool)[:, None, None]
ARRAYS["shifts"] = np.array([[2], [-1]], "int32")

# Those that `make test` runs on the GPU devices too.
ESSENTIAL = [
    "xp.gelu(xp.linear(x, w, b))",
    "xp.flash_attention(q, k, v, keep, is_causal=True)",
]
ACTIVATIONS = "relu relu6 hardtanh leaky_relu elu celu selu gelu sigmoid logsigmoid silu softplus"
ACTIVATIONS += " softsign mish hardsigmoid hardswish tanh glu softmax log_softmax"
OTHERS = [
    *(f"xp.{name}(x * 9)" for name in ACTIVATIONS.split()),
    "xp.gelu(x, approximate='tanh')",
    "xp.leaky_relu(x, 0.3) + xp.elu(x, 2.0) + xp.celu(x, 0.5) + xp.softplus(x, 2.0, 1.0)",
    "xp.prelu(image, c) + xp.prelu(image, c[:1])",
    "xp.relu(ids - 2)",
    "xp.softmax(x, dim=1) + xp.log_softmax(x, 0)",
    "xp.linear(x, b)",
    "xp.embedding(ids, w)",
    "xp.one_hot(ids)",
    "xp.one_hot(ids, 8)",
    "xp.conv1d(x, w1, b, 2, 1, groups=2)",
    "xp.conv2d(image, w2, stride=(2, 1), padding=(0, 2), dilation=2)",
    "xp.conv2d(image[0], w2, b, padding='same')",
    "xp.conv3d(volume, w3, b)",
    "xp.conv_transpose1d(x, t1, b, 3, 1, 2, 2, 2)",
    "xp.conv_transpose2d(image, t2, b, stride=2, padding=(1, 0), output_padding=1)",
    "xp.conv_transpose3d(volume, t3)",
    "xp.max_pool1d(x, 2, 2, 1, 2)",
    "xp.max_pool2d(image, 2)",
    "xp.max_pool2d(image[0], (2, 3), 2, 1, ceil_mode=True)",
    "xp.max_pool3d(volume, 2, 1)",
    "xp.avg_pool1d(x, 3, 2, 1, True)",
    "xp.avg_pool2d(image, 3, 2, 1, count_include_pad=False)",
    "xp.avg_pool3d(volume, (2, 2, 3), ceil_mode=True)",
    "xp.adaptive_avg_pool1d(x, 9) + xp.adaptive_max_pool1d(x, 9)",
    "xp.adaptive_avg_pool2d(image, 1)",
    "xp.adaptive_avg_pool2d(image, (5, 3))",
    "xp.adaptive_max_pool2d(image[0], (None, 4))",
    "xp.adaptive_avg_pool3d(volume, 2) + xp.adaptive_max_pool3d(volume, 2)",
    "xp.layer_norm(x, 6, b, -b)",
    "xp.layer_norm(x, x.shape[1:], eps=0.1)",
    "xp.rms_norm(x, (6,), b)",
    "xp.batch_norm(image, c, c * c, -c, c + 1)",
    "xp.batch_norm(x, None, None, training=True)",
    "xp.group_norm(image, 2, c, -c)",
    "xp.instance_norm(x, weight=c)",
    "xp.normalize(x) + xp.normalize(x, 1, -1) + xp.normalize(x, np.inf)",
    "xp.einsum('bhqd,bgkd,hqk->bg', q, k, bias)",
    "xp.einsum('...i,ii', x, w)",
    "xp.attention(q, k, v)",
    "xp.attention(q[0, 0], k[0, 0], v[0, 0], is_causal=True, scale=0.2)",
    "xp.attention(q, k[:, :1], v[:, :1], keep, is_causal=True)",
    "xp.attention(q, k[:, :, :0], v[:, :, :0])",
    "xp.scaled_dot_product_attention(q, k, v, attn_mask=bias)",
    "xp.flash_attention(q, k[:, :, :3], v[:, :, :3], is_causal=True)",
    "xp.flash_attention(q, k, v, bias, window_size=(1, 2), softcap=1.5)",
    "xp.flash_attention(q, k, v, is_causal=True, offset=shifts)",
    "xp.flash_attention(q, k, v, window_size=(0, -1), offset=99)",
    "xp.flash_attention(long, long, long, window_size=(300, 7))",
    "xp.flash_attention(long[:, 9:], long, long, long[0, :, 0] > 0, is_causal=True, softcap=2.0)",
]


@pytest.fixture(autouse=True)
def current_client(client):
    return client.__enter__()


def arguments_of(source):
    return {name: x for name, x in ARRAYS.items() if re.search(rf"\b{name}\b", source)}


def on_arrays(source, arguments, device="cpu"):
    placed = [td.asarray(x, device=device) for x in arguments.values()]
    return define(source, arguments, td.nn)(*placed)


def compiled(source, arguments, device="cpu"):
    function = td.function(define(source, arguments, td.nn))
    return function.options(device=device, strict=True)(*arguments.values())


def trials():
    for source in ESSENTIAL + OTHERS:
        yield source, "cpu"
        for device in ("opencl", "vulkan"):
            yield pytest.param(source, device, marks=[pytest.mark.slow] * (source in OTHERS))


@pytest.mark.parametrize(("source", "device"), list(trials()))
def test_agrees_with_numpy(source, device):
    arguments = arguments_of(source)
    exact = {name: x.astype(float) if name in SHAPES else x for name, x in arguments.items()}
    expected = with_numpy(source, nn_reference, **exact)
    for run in (on_arrays, compiled):
        actual = np.asarray(run(source, arguments, device))
        assert actual.dtype == ("float32" if expected.dtype == float else expected.dtype)
        assert actual.shape == expected.shape
        np.testing.assert_allclose(actual, expected, 2e-5, 2e-5)


def test_every_operation_has_a_case():
    assert set(re.findall(r"xp\.(\w+)", " ".join(OTHERS))) == set(td.nn.__all__) - {
        "dropout",
        *td.nn.losses.__all__,
        *td.nn.optimizers.__all__,
    }


@pytest.mark.parametrize(("dtype", "error"), [("float16", 2e-2), ("float64", 1e-12)])
def test_the_type_of_the_input_is_kept(dtype, error):
    for source in ESSENTIAL + [s for s in OTHERS if re.search("norm|pool2d|softcap=1|elu", s)]:
        given = arguments_of(source)
        if "ids" not in given:
            given = {name: x.astype(dtype) if name in SHAPES else x for name, x in given.items()}
            exact = {name: x.astype(float) if name in SHAPES else x for name, x in given.items()}
            actual = np.asarray(on_arrays(source, given))
            assert actual.dtype == dtype, source
            expected = with_numpy(source, nn_reference, **exact)
            np.testing.assert_allclose(actual, expected, error, error, err_msg=source)


@pytest.mark.parametrize(
    "source",
    [
        "xp.softmax(ids)",
        "xp.softmax(x, 3)",
        "xp.gelu(x, 'fast')",
        "xp.glu(image, 2)",
        "xp.prelu(x, b)",
        "xp.linear(image, t1)",
        "xp.embedding(ids + 1, w)",
        "xp.embedding(x, w)",
        "xp.one_hot(ids, 5)",
        "xp.one_hot(-ids, 9)",
        "xp.dropout(x, 1.5, seed=0)",
        "xp.conv2d(image, t2)",
        "xp.conv2d(image, w2, c)",
        "xp.conv2d(image, w2, stride=0)",
        "xp.conv2d(image, w2, dilation=9)",
        "xp.conv2d(image, w2, stride=2, padding='same')",
        "xp.max_pool2d(image, 9)",
        "xp.max_pool2d(image, 2, padding=2)",
        "xp.avg_pool1d(image, 2)",
        "xp.adaptive_avg_pool2d(image, 0)",
        "xp.layer_norm(x, 4)",
        "xp.layer_norm(x, 6, c)",
        "xp.batch_norm(x, b, b)",
        "xp.batch_norm(x, None, None)",
        "xp.group_norm(x, 3)",
        "xp.attention(q, v, v)",
        "xp.attention(q[:, :3], k, v)",
        "xp.attention(q, k, v, bias[:2])",
        "xp.attention(q, k, v, ids)",
        "xp.einsum('ij,jk', w, c)",
        "xp.einsum('ii', ids)",
        "xp.einsum('ij,ij', w, ids)",
    ],
)
def test_misuse_raises_at_its_line(source):
    for run in (on_arrays, compiled):
        with pytest.raises(td.Error) as caught:
            run(source, arguments_of(source))
        assert not isinstance(caught.value, td.InternalError | td.ConnectionLost)


@pytest.mark.parametrize(
    "device", ["cpu", *(pytest.param(d, marks=pytest.mark.slow) for d in ("opencl", "vulkan"))]
)
def test_the_seed_decides_what_is_dropped(device):
    @td.function
    def drop(x, p: float, training: bool, seed: int):
        return td.nn.dropout(x, p, training, seed=seed)

    x, there = np.ones(20_000, "float32"), drop.options(device=device, strict=True)
    y = there(x, 0.75, True, 1)
    assert set(y) == {0, 4}
    assert abs(y.mean() - 1) < 0.05
    np.testing.assert_array_equal(y, td.nn.dropout(x, 0.75, seed=1))
    assert abs((y * there(x, 0.75, True, 2)).mean() - 1) < 0.15
    assert (there(x, 0.75, False, 1) == 1).all()
    assert (there(x, 1.0, True, 1) == 0).all()


def test_training_moves_the_running_statistics():
    x, mean, variance = ARRAYS["x"], td.zeros(4, dtype=td.float32), td.ones(4, dtype=td.float32)
    td.nn.batch_norm(x, mean, variance, training=True, momentum=0.25)
    np.testing.assert_allclose(mean, x.mean((0, 2)) / 4, 1e-5)
    np.testing.assert_allclose(variance, 0.75 + x.var((0, 2), ddof=1) / 4, 1e-5)
