"""What ONNX's node tests leave out: older opsets, combinations of modes, and constant inputs."""

import itertools

import numpy as np
import pytest
from graphs import compare, ints, noise, one_node

F = np.float32
IMAGE = noise(2, 4, 7, 6)
CUBE = noise(3, 4, 5)


def older_opsets():
    yield "Clip", 7, [CUBE], {"min": -0.5, "max": 0.25}
    yield "Clip", 11, [CUBE, None, F(0.25)], {}
    yield "Slice", 9, [CUBE], {"starts": [1, -3], "ends": [9, -1], "axes": [0, 2]}
    yield "Pad", 10, [CUBE], {"pads": [0, 1, -1, 0, 2, 3], "value": 1.5}
    yield "Split", 11, [CUBE], {"axis": -1, "split": [2, 0, 3], "outputs": 3}
    yield "Squeeze", 11, [noise(1, 3, 1)], {"axes": [-1]}
    yield "Unsqueeze", 11, [CUBE], {"axes": [3, 0]}
    yield "TopK", 9, [CUBE], {"k": 2, "axis": 1, "outputs": 2}
    yield "Dropout", 7, [CUBE], {"ratio": 0.3}
    yield "Upsample", 7, [IMAGE], {"scales": [1.0, 1.0, 2.0, 1.5]}
    yield "Upsample", 9, [IMAGE, np.array([1, 1, 2, 3], F)], {"mode": "linear"}
    yield "BatchNormalization", 7, [CUBE, *[noise(4, 5) ** 2] * 4], {"spatial": 0}
    yield "BatchNormalization", 9, [noise(3, 4), *[noise(4) ** 2] * 4], {}
    for mode in ("nearest", "linear"):
        yield "Resize", 10, [IMAGE, np.array([1, 1, 0.6, 1.7], F)], {"mode": mode}
    for name, opset in itertools.product(("Softmax", "LogSoftmax", "Hardmax"), (11, 13)):
        yield name, opset, [CUBE], {"axis": 1}
    for name in ("Sum", "Mean", "Max", "Min", "Prod", "L1", "L2", "SumSquare", "LogSumExp"):
        yield f"Reduce{name}", 11, [CUBE], {"axes": [0, -1], "keepdims": 0}


def integers():
    a, b = ints(-7, 7, -7, 7, dtype="int32"), ints(2, -2, -2, 3, dtype="int32")
    for name in ("Div", "Mod", "Max", "Equal"):
        yield name, 18, [a, b], {}
    for name in ("Sum", "Mean", "Prod", "L2"):
        yield f"Reduce{name}", 18, [np.stack([a, b]), ints(0)], {}
    yield "Pow", 18, [a, ints(3)], {}
    yield "Cast", 18, [np.array([-1.9, 0, 2.5], F)], {"to": 6}
    yield "Range", 18, [np.int64(9), np.int64(-2), np.int64(-4)], {}
    yield "Range", 18, [F(0), F(1), F(0.1)], {}
    image, filters = (abs(noise(*s) * 60).astype("uint8") for s in ((1, 64, 4, 4), (2, 64, 3, 3)))
    yield "ConvInteger", 18, [255 - image, 255 - filters, np.uint8(3)], {"pads": [1, 0, 1, 0]}


def shapes_and_indices():
    yield "Slice", 18, [CUBE, ints(-99, 3), ints(-99, 0), ints(0, 2), ints(-1, -2)], {}
    yield "Reshape", 18, [CUBE, ints(0, -1, 2)], {}
    yield "Tile", 18, [CUBE, ints(2, 1, 3)], {}
    yield "Expand", 18, [noise(3, 1), ints(2, 1, 4)], {}
    yield "Flatten", 18, [noise(0, 3, 2)], {"axis": 2}
    yield "NonZero", 18, [CUBE > 0.5], {}
    yield "NonZero", 18, [CUBE > 9], {}
    yield "Unique", 18, [np.round(CUBE) + F(0)], {"sorted": 0, "outputs": 4}
    yield "OneHot", 18, [ints(0, -1, 7), np.int64(4), np.array([2, 5], F)], {"axis": 0}
    corner = np.array([[[0, -1], [2, 1]]])
    yield "GatherElements", 18, [CUBE, corner], {"axis": 1}
    yield "ScatterElements", 18, [CUBE, corner, noise(1, 2, 2)], {"axis": 1, "reduction": "add"}
    yield "CumSum", 18, [CUBE, np.int64(-2)], {"exclusive": 1, "reverse": 1}
    for mode in ("reflect", "edge", "wrap"):
        yield "Pad", 19, [CUBE, ints(2, 3, 1, 0), None, ints(-1, 1)], {"mode": mode}


def products():
    for equation, shapes in [
        ("bhqd,bhkd->bhqk", [(2, 3, 4, 5), (2, 3, 6, 5)]),
        ("...ij,jk,k", [(2, 3, 4), (4, 5), (5,)]),
        ("iij,kj->ki", [(3, 3, 2), (4, 2)]),
        ("ab,cd->da", [(2, 3), (4, 5)]),
        ("...i,...i->...", [(2, 1, 3), (1, 4, 3)]),
    ]:
        yield "Einsum", 18, [noise(*shape) for shape in shapes], {"equation": equation}


def windows():
    for auto_pad in ("SAME_UPPER", "SAME_LOWER", "VALID"):
        moves = {"auto_pad": auto_pad, "strides": [2, 3]}
        yield "Conv", 18, [IMAGE, noise(6, 2, 4, 2), noise(6)], {"group": 2, **moves}
        yield "ConvTranspose", 18, [IMAGE, noise(4, 3, 3, 4), noise(6)], {"group": 2, **moves}
        yield "MaxPool", 18, [IMAGE], {"kernel_shape": [2, 4], "outputs": 2, **moves}
        yield "AveragePool", 18, [IMAGE], {"kernel_shape": [2, 4], **moves}
    odd = {"strides": [2, 2], "pads": [1, 0, 0, 1]}
    yield "ConvTranspose", 18, [IMAGE, noise(4, 2, 3, 2)], {"output_padding": [1, 0], **odd}
    yield "ConvTranspose", 18, [IMAGE, noise(4, 2, 3, 3)], {"output_shape": [8, 5]}
    odd |= {"kernel_shape": [3, 2], "ceil_mode": 1}
    yield "MaxPool", 18, [IMAGE], {"outputs": 2, "storage_order": 1, **odd}
    yield "AveragePool", 18, [IMAGE], {"count_include_pad": 1, **odd}
    yield "LRN", 18, [IMAGE], {"size": 3, "alpha": 0.5}


def resizing():
    transforms = "half_pixel", "pytorch_half_pixel", "asymmetric", "align_corners"
    modes = [{"nearest_mode": m} for m in ("floor", "ceil", "round_prefer_floor")]
    modes += [{"mode": "linear"}, {"mode": "cubic"}]
    for transform, mode in itertools.product(transforms, modes):
        attributes = {"coordinate_transformation_mode": transform, **mode}
        yield "Resize", 18, [IMAGE, None, np.array([1, 1, 2, 3], F)], attributes
        yield "Resize", 18, [IMAGE, None, np.array([1, 1, 0.6, 1.7], F)], attributes
        yield "Resize", 18, [IMAGE, None, None, ints(2, 4, 3, 20)], attributes
    yield "Resize", 18, [IMAGE, None, None, ints(2, 4, 2, 9)], {"mode": "linear", "antialias": 1}


def recurrent():
    for (name, gates), direction in itertools.product(
        [("RNN", 1), ("GRU", 3), ("LSTM", 4)], ["reverse", "bidirectional"]
    ):
        count, width = 1 + (direction == "bidirectional"), 3 * gates
        inputs = [noise(5, 2, 4), noise(count, width, 4), noise(count, width, 3)]
        inputs += [noise(count, 2 * width), ints(5, 2, dtype="int32"), noise(count, 2, 3)]
        attributes = {"hidden_size": 3, "direction": direction, "outputs": 2}
        yield name, 14, inputs, attributes
        if name == "GRU":
            yield name, 14, inputs, {"linear_before_reset": 1, **attributes}
        if name == "LSTM":
            inputs = [*inputs, -inputs[-1], noise(count, 9)]
            functions = ["HardSigmoid", "Softsign", "Tanh"] * count
            attributes |= {"activation_alpha": [0.3] * count, "activation_beta": [0.4] * count}
            yield name, 14, inputs, {**attributes, "activations": functions, "outputs": 3}
            yield name, 14, inputs, {**attributes, "activations": functions, "clip": 0.7}


def signals():
    for n, parts in itertools.product((1, 7, 12), (1, 2)):
        yield "DFT", 17, [noise(2, n, 3, parts)], {"inverse": parts - 1}
        yield "DFT", 20, [noise(2, 3, 8, parts), np.int64(n), np.int64(-2)], {}
    yield "DFT", 20, [noise(2, 9, 1)], {"onesided": 1}
    yield "STFT", 17, [noise(2, 50, 1), np.int64(7), noise(8)], {}
    yield "STFT", 17, [noise(2, 50, 1), np.int64(5), None, np.int64(9)], {"onesided": 0}
    yield "MelWeightMatrix", 17, [*ints(20, 128, 16000), F(20), F(7000)], {}


def sampling():
    yield "Det", 18, [noise(2, 3, 5, 5)], {}
    yield "Det", 18, [np.array([[0, 1, 2], [0, 3, 4], [0, 5, 6]], F)], {}
    boxes = np.array([[0, 0, 0, 11, 13], [1, 3, 1, 6, 9], [1, 20, 20, 30, 30], [0, -3, 2, 2, 2]], F)
    yield "MaxRoiPool", 18, [IMAGE, boxes], {"pooled_shape": [3, 2], "spatial_scale": 0.5}
    inputs = [IMAGE, noise(6, 2, 3, 2), noise(2, 24, 4, 4) * 2, noise(6), noise(2, 12, 4, 4)]
    moves = {"strides": [2, 1], "dilations": [1, 2], "pads": [1, 0, 1, 0]}
    yield "DeformConv", 19, inputs, {"group": 2, "offset_group": 2, **moves}
    grams = {"pool_int64s": [0, 2, 0, 1, 1, 1, 2, 0, 0, 1, 2], "ngram_counts": [0, 2, 8]}
    grams |= {"min_gram_length": 1, "max_gram_length": 3, "max_skip_count": 2}
    grams |= {"ngram_indexes": [1, 0, 2, 5, 4, 3], "weights": noise(6).tolist()}
    for mode in ("TF", "IDF", "TFIDF"):
        yield "TfIdfVectorizer", 9, [abs(noise(3, 20) * 2).astype("int32")], {"mode": mode, **grams}


FAMILIES = older_opsets, integers, shapes_and_indices, products, windows, resizing, recurrent
FAMILIES += signals, sampling
CASES = [case for family in FAMILIES for case in family()]


@pytest.mark.parametrize("case", CASES, ids=[f"{case[0]}-{case[1]}-" for case in CASES])
def test_agrees_with_onnx_runtime_however_much_is_known_at_import(client, case):
    for known in ("shapes", "weights", "all"):
        model, arguments = one_node(*case, known)
        compare(client, model, arguments)
