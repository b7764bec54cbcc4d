"""The operators of ai.onnx.ml, beside ONNX Runtime."""

import itertools

import numpy as np
import pytest
from graphs import compare, ints, noise, one_node

X = np.round(noise(40, 4), 1)
HOLES = np.where(noise(4, 40).T > 1, np.nan, X)


def forest(prefix, targets, weights=lambda w: w):
    """Three lopsided trees, whose nodes have every kind of test."""
    rng = np.random.default_rng(targets)
    modes = [f"BRANCH_{name}" for name in ("LEQ", "LT", "GTE", "GT", "EQ", "NEQ")]
    rows, votes = [], []
    for tree, node in itertools.product(range(3), range(9)):
        leaf = node > 3
        mode = "LEAF" if leaf else modes[(4 * tree + node) % 6]
        children = (0, 0) if leaf else (2 * node + 1, 2 * node + 2)
        test = int(rng.integers(4)), float(rng.choice(X.ravel())), int(rng.integers(2))
        rows.append((tree, node, mode, *children, *test))
        votes += [(tree, node, k, weights(rng.normal())) for k in range(targets) if leaf]
    names = ["treeids", "nodeids", "modes", "truenodeids", "falsenodeids", "featureids", "values"]
    names = [f"nodes_{name}" for name in (*names, "missing_value_tracks_true")]
    names += [f"{prefix}_{name}" for name in ("treeids", "nodeids", "ids", "weights")]
    return dict(zip(names, [*zip(*rows, strict=True), *zip(*votes, strict=True)], strict=True))


def trees():
    for how in ("SUM", "AVERAGE", "MIN", "MAX"):
        attributes = {"n_targets": 2, "aggregate_function": how, "base_values": [1.0, -2.0]}
        yield "TreeEnsembleRegressor", [HOLES], forest("target", 2) | attributes
    for how in ("NONE", "SOFTMAX", "LOGISTIC", "SOFTMAX_ZERO"):
        attributes = {"classlabels_int64s": [5, 7, 9], "post_transform": how, "outputs": 2}
        yield "TreeEnsembleClassifier", [HOLES], forest("class", 3) | attributes
    two = {"classlabels_int64s": [0, 1], "outputs": 2}
    yield "TreeEnsembleClassifier", [X], forest("class", 1, lambda w: abs(w) / 5) | two
    yield "TreeEnsembleClassifier", [X], forest("class", 1) | two
    two |= {"post_transform": "LOGISTIC"}
    yield "TreeEnsembleClassifier", [X], forest("class", 1) | two
    yield "TreeEnsembleClassifier", [X], forest("class", 1) | two | {"base_values": [0.3]}


def features():
    line = {"coefficients": noise(12).tolist(), "intercepts": [0.5, -1.0, 0.0]}
    yield "LinearRegressor", [X], {"targets": 3, **line}
    for how in ("NONE", "SOFTMAX", "LOGISTIC"):
        attributes = {"classlabels_ints": [3, 1, 2], "post_transform": how, "outputs": 2}
        yield "LinearClassifier", [X], line | attributes
    for norm in ("MAX", "L1", "L2"):
        yield "Normalizer", [X], {"norm": norm}
    yield "Scaler", [X], {"offset": noise(4).tolist(), "scale": [2.0, 3.0, 4.0, 5.0]}
    yield "Imputer", [HOLES], {"imputed_value_floats": [9.0], "replaced_value_float": np.nan}
    yield "Imputer", [ints(1, 2)[None]], {"imputed_value_int64s": [8, 9], "replaced_value_int64": 2}
    yield "ArrayFeatureExtractor", [X[0], ints(3, 0)], {}
    yield "OneHotEncoder", [ints(4, 1, 7)], {"cats_int64s": [1, 4]}
    yield "FeatureVectorizer", [X, X], {"inputdimensions": [4, 4]}
    mapping = {"keys_int64s": [7, -1, 3, 5, 0], "values_floats": noise(5).tolist()}
    yield "LabelEncoder", [np.arange(-2, 9)], {"default_float": 4.0, **mapping}
    yield "LabelEncoder", [HOLES], {"keys_floats": [0.1, np.nan, -0.5], "values_int64s": [1, 2, 3]}


CASES = [*trees(), *features()]


@pytest.mark.parametrize(("name", "inputs", "attributes"), CASES, ids=[case[0] for case in CASES])
def test_agrees_with_onnx_runtime(client, name, inputs, attributes):
    opset = 4 if name == "LabelEncoder" else 3
    model, arguments = one_node(
        name, opset, inputs, {"domain": "ai.onnx.ml", **attributes}, "weights"
    )
    model.opset_import[0].domain = "ai.onnx.ml"
    compare(client, model, arguments)
