"""The com.microsoft operators, each against ONNX Runtime."""

import itertools

import numpy as np
import pytest
from graphs import compare, noise, one_node, reference
from node_cases import assert_agree
from onnx import helper

import tensord as td
from nn import nn_reference
from tensord.onnx import import_model

F, U, S = np.float32, np.uint8, np.int8
X, VECTOR = noise(2, 5, 16), noise(16)


def i32(values):
    return np.array(values, "int32")


def codes(*shape, dtype=U):
    return np.random.default_rng(shape).integers(0, 256, shape).astype(dtype)


def small_weights(*shape):
    """In 7 bits, with which ONNX Runtime's sums do not saturate on any processor."""
    return codes(*shape, dtype=S) // 2


def masks(keys):
    yield None
    yield i32([keys, 2])
    yield i32([keys, 4, 1, 0])
    yield i32(np.arange(keys) < [[keys], [3]])
    yield i32([np.arange(keys) != 2] * 2)
    yield i32((noise(2, 5, keys) > 0) | (np.arange(keys) == 0))


def attention():
    weights, bias, past = noise(16, 48) / 4, noise(48), noise(2, 2, 2, 3, 8)
    for mask in masks(5):
        yield "Attention", [X, weights, bias, mask], {"num_heads": 2}
    for mask in masks(8):
        if mask is None or mask.shape != (4,):  # There a query would see only masked keys.
            options = {"num_heads": 2, "unidirectional": 1, "outputs": 2}
            yield "Attention", [X, weights, bias, mask, past], options
    yield "Attention", [X[:, :1], weights, bias, None, past], options
    options = {"num_heads": 2, "scale": 0.2, "mask_filter_value": -2.0}
    yield "Attention", [X, weights, bias, i32([5, 2]), None, noise(1, 2, 5, 5)], options
    yield "Attention", [X, weights, bias], {"num_heads": 4, "qkv_hidden_sizes": [12, 12, 24]}
    inputs = [codes(2, 5, 16), small_weights(16, 48), bias, F(0.01)]
    for mask in (None, i32([5, 2]), i32([[1, 1, 0, 1, 0]] * 2)):
        yield "QAttention", [*inputs, F(0.005), mask, U(120), S(3)], {"num_heads": 2}
    inputs += [abs(bias) / 200, None, U(128), small_weights(48) // 8, past]
    yield "QAttention", inputs, {"num_heads": 2, "unidirectional": 1, "outputs": 2}


def multi_head_attention():
    name, key, value, past = (
        "MultiHeadAttention",
        noise(2, 7, 16),
        noise(2, 7, 8),
        noise(2, 2, 3, 8),
    )
    for mask in masks(7):
        if mask is None or mask.shape != (4,):
            yield name, [X, key, value, noise(40), mask], {"num_heads": 2}
    yield name, [X, key, value, None, None, noise(2, 1, 5, 7)], {"num_heads": 2, "scale": 0.5}
    yield name, [X, past, -past], {"num_heads": 2}
    yield name, [X, past, -past, noise(48)], {"num_heads": 2}
    yield name, [X, X * 2, -X], {"num_heads": 2, "unidirectional": 1}
    for x, causal in itertools.product((X, X[:, :1]), (0, 1)):
        mask = i32([np.arange(3 + x.shape[1]) != 1] * 2)
        options = {"num_heads": 2, "unidirectional": causal, "outputs": 3}
        yield name, [x, x * 2, -x, noise(48), mask, None, past, -past], options


def group_query_attention():
    name, heads = "GroupQueryAttention", {"num_heads": 4, "kv_num_heads": 2, "outputs": 3}
    tables = [np.cos(noise(12, 8)), np.sin(noise(12, 8))]
    # A prompt, one token for sequences of different lengths, and several more tokens.
    for length, lasts, past_length in [(5, [4, 4], 0), (1, [6, 3], 6), (3, [6], 4)]:
        batch, total = len(lasts), max(lasts) + 1
        q, k, past = (
            noise(batch, length, 64),
            noise(batch, length, 32),
            noise(batch, 2, past_length, 16),
        )
        state = [past, -past, i32(lasts), i32(total)]
        for options in ({}, {"local_window_size": 2}, {"softcap": 1.5, "scale": 0.4}):
            yield name, [q, k, k * 2, *state], heads | options
        for interleaved in (0, 1):
            options = heads | {"do_rotary": 1, "rotary_interleaved": interleaved}
            yield name, [noise(batch, length, 128), None, None, *state, *tables], options
        places = np.tile(np.arange(length) + 2, (batch, 1))
        yield name, [q, k, -k, *state, *tables, places, noise(batch, 1, length, total)], options
    yield name, [noise(1, 4, 64), *[noise(1, 4, 32)] * 2, None, None, i32([3]), i32(4)], heads


def rotary_embedding():
    tables, places = [noise(9, 4), -noise(9, 4)[::-1]], codes(2, 5).astype("int64") % 9
    for x, interleaved in itertools.product((X, noise(2, 3, 5, 8)), (0, 1)):
        for where in (places, np.array([3])):
            yield "RotaryEmbedding", [x, where, *tables], {"interleaved": interleaved}
    yield "RotaryEmbedding", [X, places, *tables], {"num_heads": 1, "rotary_embedding_dim": 8}


def normalizations():
    for skip in (-X[::-1], X[:1], X[0]):
        yield "SkipLayerNormalization", [X, skip, VECTOR], {"epsilon": 0.1}
    with_sum = {"outputs": 4, "unused": (1, 2)}
    yield "SkipLayerNormalization", [X, X**2, VECTOR, -VECTOR, VECTOR**2], with_sum
    yield "SkipSimplifiedLayerNormalization", [X, X**2, VECTOR, -VECTOR], with_sum
    yield "SkipSimplifiedLayerNormalization", [X, X**2, VECTOR], {}
    yield "SimplifiedLayerNormalization", [X, VECTOR], {"outputs": 2}
    yield "SimplifiedLayerNormalization", [X, X[0]], {"axis": 1, "epsilon": 0.1}
    yield "LayerNormalization", [X, VECTOR, -VECTOR], {"outputs": 3}
    name, ids = "EmbedLayerNormalization", i32(codes(2, 5) % 7)
    tables, mask = [noise(7, 16), noise(9, 16)], i32(np.arange(5) < [[5], [2]])
    yield name, [ids, None, *tables, None, VECTOR, -VECTOR], {"outputs": 2}
    inputs = [ids, ids % 2, *tables, noise(2, 16), VECTOR, -VECTOR, mask]
    for places in (None, ids + 1, ids[:1]):
        yield name, [*inputs, places], {"outputs": 3}
    tables = [codes(7, 16), codes(9, 16), codes(2, 16), codes(16), 255 - codes(16)]
    inputs = [ids, ids % 2, *tables, mask, *F([0.01, 0.02, 0.03, 0.01, 0.005]), *codes(5)]
    yield f"Q{name}", inputs, {"outputs": 2}


def fused():
    for name in ("Gelu", "FastGelu", "QuickGelu"):
        yield name, [X * 3], {}
    yield "QuickGelu", [X], {"alpha": 1.0}
    yield "BiasGelu", [X, VECTOR], {}
    yield "FastGelu", [X, VECTOR], {}
    for flags in itertools.product((0, 1), repeat=2):
        for names in (
            ("transA", "transBatchB"),
            ("transB", "transBatchA"),
            ("transA", "transBatchA"),
        ):
            options = dict(zip(names, flags, strict=True), alpha=0.5)
            yield "FusedMatMul", [noise(3, 3, 3, 3), noise(3, 3, 3, 3) ** 2], options
    yield "FusedMatMul", [VECTOR, X], {"transA": 1, "transB": 1}
    for activation, values in [
        ("Relu", []), ("Tanh", []), ("Sigmoid", []), ("LeakyRelu", [0.2]),
        ("HardSigmoid", [0.3, 0.4]), ("Clip", [-1.0, 2.0]),
    ]:  # fmt: skip
        options = {"activation": activation, "pads": [1, 0, 1, 0], "group": 2}
        options |= {"activation_params": values} if values else {}
        inputs = [noise(1, 4, 5, 5), noise(6, 2, 3, 2), noise(6), noise(1, 6, 5, 4)]
        yield "FusedConv", inputs, options
        if activation != "Clip":
            options = dict(zip(("activation_alpha", "activation_beta"), values, strict=False))
            options |= {"activation": activation, "transB": 1, "beta": 0.5}
            yield "FusedGemm", [X[0], X[1], noise(5)], options


def quantized_products():
    a, b, scales = codes(2, 5, 16), small_weights(16, 6), abs(noise(6)) / 100
    yield "MatMulIntegerToFloat", [a, codes(16, 6), F(0.01), F(0.02)], {}
    yield "MatMulIntegerToFloat", [a, b, F(0.01), scales, U(99), b[0], noise(6)], {}
    yield "DynamicQuantizeMatMul", [X, b, F(0.02)], {}
    yield "DynamicQuantizeMatMul", [X, b, scales, b[0], noise(6)], {}
    inputs = [a[0], F(0.01), U(99), b.T, scales, b[0], i32(range(6))]
    yield "QGemm", inputs, {"transB": 1, "alpha": 0.5}
    for bits, depth in [(2, 64), (4, 40), (4, 64), (8, 48)]:
        blocks, options = -(-depth // 16), {"K": depth, "N": 6, "bits": bits, "block_size": 16}
        inputs = [noise(2, 3, depth), codes(6, blocks, 2 * bits), abs(noise(6, blocks)) / 2**bits]
        yield "MatMulNBits", inputs, options
        yield "MatMulNBits", [*inputs, codes(6, -(-blocks * bits // 8)), None, noise(6)], options
        if bits == 4:
            yield "MatMulNBits", [*inputs, noise(6, blocks) + 8], options


def between_quantizations():
    for dtype in (U, S):
        x, y = [codes(2, 3, 4, 4, dtype=dtype), F(0.031), dtype(100)], [F(0.047), dtype(9)]
        other = [codes(4, 4, dtype=dtype), F(0.013), dtype(7)]
        yield "QLinearAdd", x + other + y, {}
        yield "QLinearMul", x + other + y, {}
        yield "QLinearSigmoid", [*x, F(0.004), None], {}
        yield "QLinearLeakyRelu", x + y, {"alpha": 0.2}
        yield "QLinearConcat", y + x + x[:1] + other[1:], {"axis": 1}
        for opset in (11, 13):
            lowest = dtype(np.iinfo(dtype).min)
            yield "QLinearSoftmax", [*x, F(1 / 256), lowest], {"axis": 2, "opset": opset}
        for last in (0, 1):
            yield "QLinearGlobalAveragePool", x + y, {"channels_last": last}
            window = {"kernel_shape": [2, 3], "pads": [1, 0, 0, 1], "channels_last": last}
            yield "QLinearAveragePool", x + y, window
    yield "QGemm", [x[0][0, 0], *x[1:], *other, None, *y], {"transA": 1}


def model_of(name, inputs, attributes, known="shapes"):
    attributes = dict(attributes)
    unused = attributes.pop("unused", ())
    model, arguments = one_node(name, 14, inputs, attributes, known)
    if name not in ("LayerNormalization", "SimplifiedLayerNormalization"):
        model.graph.node[0].domain = "com.microsoft"
        model.opset_import.append(helper.make_opsetid("com.microsoft", 1))
    for place in reversed(unused):
        model.graph.node[0].output[place] = ""
        del model.graph.output[place]
    return model, arguments


def run(client, *case):
    model, arguments = model_of(*case)
    return client.load(import_model(model))["main"](*arguments)


def name_of(value):
    return f"{value[0]}-"


FAMILIES = attention, multi_head_attention, group_query_attention, rotary_embedding
FAMILIES += normalizations, fused, quantized_products


@pytest.mark.parametrize("case", [case for family in FAMILIES for case in family()], ids=name_of)
def test_agrees_with_onnx_runtime(client, case):
    for known in ("shapes", "weights"):
        model, arguments = model_of(*case, known)
        compare(client, model, arguments)


@pytest.mark.parametrize("case", list(between_quantizations()), ids=name_of)
def test_codes_are_those_of_onnx_runtime_but_for_ties(client, case):
    model, arguments = model_of(*case)
    (expected,), actual = reference(model)(*arguments), run(client, *case)
    assert (actual.dtype, actual.shape) == (expected.dtype, expected.shape)
    errors = abs(actual.astype(int) - expected)
    assert errors.max() <= 1
    assert errors.mean() < 0.05


def test_what_onnx_runtime_has_no_cpu_kernel_for(client):
    def check(expected, *case):
        assert_agree(run(client, *case), expected.astype(F), 1e-4, 1e-5)

    check(X + VECTOR + X**2, "BiasAdd", [X, VECTOR, X**2], {})
    left, right = np.split(X + VECTOR, 2, -1)
    check(left * nn_reference.gelu(right), "BiasSplitGelu", [X, VECTOR], {})
    image, terms = noise(2, 16, 3, 4), [VECTOR, VECTOR**2]
    y, options = nn_reference.group_norm(image, 4, *terms), {"groups": 4, "activation": 0}
    check(y, "GroupNorm", [image, *terms], options | {"channels_last": 0})
    image, y = np.moveaxis(image, 1, -1), np.moveaxis(y, 1, -1)
    check(nn_reference.silu(y), "GroupNorm", [image, *terms], options | {"activation": 1})
    packed, name, options = noise(2, 5, 2, 3, 8), "MultiHeadAttention", {"num_heads": 2}
    apart = [packed[:, :, :, place].reshape(2, 5, 16) for place in range(3)]
    (expected,) = reference(model_of(name, apart, options)[0])(*apart)
    check(expected, name, [packed], options)
    check(expected, name, [apart[0], packed[:, :, :, 1:]], options)


@pytest.mark.parametrize(
    ("name", "inputs", "attributes", "message"),
    [
        ("Attention", [X, noise(16, 48)], {"num_heads": 2, "do_rotary": 1}, "do_rotary=1"),
        ("Attention", [X, noise(16, 48), None, i32([0] * 8)], {"num_heads": 2}, "3 . batch"),
        ("MultiHeadAttention", [X, X, X], {"num_heads": 2, "outputs": 4}, "output 'y3'"),
        ("MultiHeadAttention", [X] * 3 + [None] * 5 + [i32(1)], {"num_heads": 2}, "past_sequence"),
        ("SkipLayerNormalization", [X, X, VECTOR], {"outputs": 2}, "mean"),
        ("FusedGemm", [X[0], X[0].T], {"activation": "Wave"}, "Wave"),
        ("Gelu", [X], {"novelty": 1}, "attribute novelty"),
        ("Novelty", [X], {}, "com.microsoft.Novelty"),
    ],
)
def test_what_is_not_handled_is_refused(name, inputs, attributes, message):
    with pytest.raises(td.Unsupported, match=message):
        import_model(model_of(name, inputs, attributes)[0])
