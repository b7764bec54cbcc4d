"""Narrow element types, half-precision chains and random numbers."""

import numpy as np
import onnx
import pytest
from graphs import compare, noise, one_node, parse
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator

from tensord.onnx import import_model, narrow


def load(client, model):
    return client.load(import_model(model))["main"].options(device="cpu")


@pytest.mark.parametrize("source", ["float16", "float32", "float64"])
@pytest.mark.parametrize("dtype", narrow.BITS)
def test_every_half_is_cast_as_the_reference_does(client, dtype, source):
    x = np.arange(2**16, dtype=np.uint16).view(np.float16)
    x = x[~np.isnan(x)].astype(source)
    settings = [{"saturate": 0}, {"saturate": 1}]
    if "e8m0" in dtype:
        settings = [{"round_mode": mode} for mode in ("up", "down", "nearest")]
        x = x if source == "float16" else np.concatenate([x, x * 2.0**-120])
    for attributes in settings:
        to = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
        model, _ = one_node("Cast", 25, [x], {"to": to, **attributes}, "shapes")
        with np.errstate(all="ignore"):
            (expected,) = ReferenceEvaluator(model).run(None, {"x0": x})
        actual = load(client, model)(x).view(dtype)
        np.testing.assert_array_equal(actual.astype("float32"), expected.astype("float32"))


def test_packed_weights_in_a_file_are_rearranged_and_dequantised(client, tmp_path):
    model = parse(
        """g (int64[2] i) => (float[5, 2] y) <float s = {0.5}> {
            rows = Gather(w, i)
            columns = Transpose(rows)
            y = DequantizeLinear(columns, s)
        }""",
        21,
    )
    w = np.arange(-8, 7).reshape(3, 5)
    model.graph.initializer.append(numpy_helper.from_array(w.astype("int4"), "w"))
    onnx.save(model, tmp_path / "m.onnx", save_as_external_data=True, size_threshold=0)
    y = load(client, tmp_path / "m.onnx")(np.array([2, 0]))
    np.testing.assert_array_equal(y, w[[2, 0]].T / 2)


@pytest.mark.parametrize(
    ("form", "size"),
    [("q4_0", 18), ("q4_1", 20), ("q5_0", 22), ("q5_1", 24), ("q8_0", 34), ("q8_1", 36)],
)
def test_packed_blocks_are_decoded_as_the_reference_does(client, form, size):
    x = np.random.default_rng(size).integers(0, 256, (4, size), np.uint8)
    x[:, :4] &= 0xBF  # finite scales
    attributes = {"format": f"gguf:{form}", "shape": [2, 64]}
    model, (x,) = one_node("DequantizePacked", 29, [x.ravel()], attributes, "shapes")
    (expected,) = ReferenceEvaluator(model).run(None, {"x0": x})
    np.testing.assert_allclose(load(client, model)(x), expected, 1e-6)


def test_a_half_precision_chain_does_not_overflow_on_the_way(client):
    model = parse("""g (float16[n] x) => (float16[n] y) {
        squares = Mul(x, x)
        mean = ReduceMean(squares)
        root = Sqrt(mean)
        y = Div(x, root)
    }""")
    x = np.array([1000, -1000, 1000], np.float16)
    np.testing.assert_array_equal(load(client, model)(x), [1, -1, 1])


def test_the_logarithm_of_summed_exponentials_is_exact_at_the_extremes(client):
    model = parse("""g (float[n, k] x) => (float[n] y) <int64[1] axes = {1}> {
        powers = Exp(x)
        total = ReduceSum<keepdims = 0>(powers, axes)
        y = Log(total)
    }""")
    x = np.array([[0, -30], [500, 500], [-np.inf, -np.inf], [np.inf, 0], [np.nan, 0]], np.float32)
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(load(client, model)(x), np.logaddexp(*x.T), 1e-6)
    compare(client, model, [noise(3, 4)], [noise(2, 0)])


def test_random_numbers_have_their_distributions_and_do_not_repeat(client):
    model = parse("""
    g (float[n] x, float[1, 3] logits) => (float[] u, float[] g, int32[] m, float[] l)
      <int64 two = {2}, bool yes = {1}> {
        u = RandomUniform<shape = [40000], low = 2.0, high = 4.0>()
        g = RandomNormalLike<mean = 1.0, scale = 3.0, seed = 5.0>(x)
        m = Multinomial<sample_size = 40000>(logits)
        l = Loop(two, yes) <body = b (int64 i, bool c) => (bool d, float[] r) {
            d = Identity(c)
            r = RandomNormal<shape = [40000]>()
        }>
    }""")
    logits = np.log(np.array([[1, 3, 6]], np.float32))
    u, g, m, looped = load(client, model)(noise(40000), logits)
    np.testing.assert_allclose(np.quantile(u, [0, 0.25, 0.5, 1]), [2, 2.5, 3, 4], atol=0.03)
    np.testing.assert_allclose(np.quantile(g, [0.1587, 0.5, 0.8413]), [-2, 1, 4], atol=0.1)
    np.testing.assert_allclose(np.bincount(m[0]) / m.size, [0.1, 0.3, 0.6], atol=0.01)
    np.testing.assert_allclose(np.corrcoef([u, g, *looped]), np.eye(4), atol=0.03)


@pytest.mark.parametrize("seed", [{}, {"seed": 7}])
def test_dropout_in_training_drops_its_share_and_scales_the_rest(client, seed):
    inputs = [noise(50, 200), np.float32(0.25), np.True_]
    model, _ = one_node("Dropout", 22, inputs, {"outputs": 2, **seed}, "shapes")
    y, kept = load(client, model)(*map(np.asarray, inputs))
    assert kept.mean() == pytest.approx(0.75, abs=0.02)
    np.testing.assert_allclose(y, inputs[0] * kept / 0.75, 1e-6)
    if seed:
        np.testing.assert_array_equal(kept, np.random.RandomState(7).uniform(size=y.shape) >= 0.25)


@pytest.mark.parametrize("dtype", ["int8", "uint8"])
@pytest.mark.parametrize("ending", ["DequantizeLinear(q, s, z)", "Identity(q)"])
def test_fused_quantising_rounds_each_operation_once(client, dtype, ending):
    result = dtype if ending.startswith("Identity") else "float"
    model = parse(
        f"""g (float[N] x) => ({result}[N] y)
            <float s = {{0.3}}, float a = {{1.7}}, float b = {{0.9}}, {dtype} z = {{3}}> {{
            scaled = Mul(x, a)
            moved = Add(scaled, b)
            q = QuantizeLinear(moved, s, z)
            y = {ending}
        }}""",
        21,
    )
    s, a, b = np.float32([0.3, 1.7, 0.9])
    ties = np.float32(((np.arange(-300, 300) + 0.5) * s - b) / a)
    x = np.concatenate([np.nextafter(ties, -np.inf), ties, np.nextafter(ties, np.inf)])
    codes = np.clip(np.rint((x * a + b) / s) + 3, np.iinfo(dtype).min, np.iinfo(dtype).max)
    y = load(client, model)(x)
    np.testing.assert_array_equal(y, codes if result == dtype else (codes - 3) * s)


@pytest.mark.parametrize("least", [-20, 100])
def test_long_integer_convolutions_are_exact_whatever_their_weights(client, least):
    model = parse(
        "g (uint8[1, 900, 3, 3] x) => (int32[1, 5, 3, 3] y) { y = ConvInteger(x, w) }", 21
    )
    rng = np.random.default_rng(0)
    x = rng.integers(200, 256, (1, 900, 3, 3), np.uint8)
    w = rng.integers(least, least + 27, (5, 900, 1, 1), np.int8)
    model.graph.initializer.append(numpy_helper.from_array(w, "w"))
    sums = np.einsum("ncyx,oc->noyx", x.astype(int), w[:, :, 0, 0].astype(int))
    np.testing.assert_array_equal(load(client, model)(x), sums)
