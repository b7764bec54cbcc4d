"""Feature preparation and linear models: ai.onnx.ml without its trees, and TfIdfVectorizer."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from tensord.errors import Unsupported
from tensord.onnx import model
from tensord.onnx.operators.shape import as_matrix
from tensord.onnx.registry import Node, operator
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.values import Array, Tensor, constant, emit, is_float


def table(node: Node, *names: str) -> Array | None:
    """Whichever of these attributes, each a list or a tensor, the node has."""
    found = None
    for name in names:
        if name in node.attributes:
            value = node.get(name)
            if "string" in name:
                raise Unsupported("the element type string is not supported")
            if isinstance(value, list | int | float):
                whole = "int" in name.split("_")[-1] or name.endswith("ids")
                found = np.array(value, np.int64 if whole else np.float32)
            else:
                found = model.elements(value, node.scope.folder)
    return found


def required(node: Node, *names: str) -> Array:
    found = table(node, *names)
    if found is None:
        raise ValueError(f"the attribute {names[0]} is missing")
    return found


def samples(x: Tensor) -> Tensor:
    """A row for each sample; a vector is one sample."""
    return t.unsqueeze(x, [0]) if x.rank == 1 else x.with_rank(2)


def post_transform(scores: Tensor, how: str) -> Tensor:
    if how == "SOFTMAX":
        return emit("TensorSoftmax", scores.dtype, scores.shape, scores, -1)
    if how == "SOFTMAX_ZERO":
        zero = t.equal(scores, 0)
        return t.where(zero, 0, post_transform(t.where(zero, -math.inf, scores), "SOFTMAX"))
    if how == "LOGISTIC":
        return t.unary("sigmoid", scores)
    if how != "NONE":
        raise Unsupported(f"post_transform={how!r} is not supported")
    return scores


def _place_among(keys: Array, x: Tensor) -> Tensor:
    """Where each element is in `keys`, or len(keys): a binary search. NaN finds NaN."""
    order = np.argsort(keys, kind="stable")
    ordered = constant(keys[order], x.dtype)
    low = t.full("int32", x.sizes(), 0)
    for bit in reversed(range((len(keys) - 1).bit_length())):
        probe = t.minimum(t.add(low, 2**bit), len(keys) - 1)
        low = t.where(t.binary("less_equal", t.take(ordered, probe, 0), x), probe, low)
    found = t.equal(t.take(ordered, low, 0), x)
    places = t.where(found, t.take(constant(order, "int32"), low, 0), len(keys))
    if is_float(x.dtype) and np.isnan(keys[order[-1]]):
        return t.where(t.unary("isnan", x), int(order[-1]), places)
    return places


@operator("ai.onnx.ml.ArrayFeatureExtractor")
def extract_features(node: Node, x: Tensor, indices: Tensor) -> Tensor:
    return t.take(samples(x) if x.rank == 1 else x, t.reshape(indices, [-1]), -1)


@operator("ai.onnx.ml.Binarizer")
def binarize(node: Node, x: Tensor) -> Tensor:
    y = x if is_float(x.dtype) else t.cast(x, "float64")
    return t.cast(t.greater(y, node.get("threshold")), x.dtype)


@operator("ai.onnx.ml.Scaler")
def scale(node: Node, x: Tensor) -> Tensor:
    x = x if x.dtype == "float64" else t.cast(x, "float32")
    y = t.subtract(x, constant(node.get("offset", 0), x.dtype))
    return t.cast(t.multiply(y, constant(node.get("scale", 1), x.dtype)), "float32")


@operator("ai.onnx.ml.Normalizer")
def normalize(node: Node, x: Tensor) -> Tensor:
    x, how = t.cast(x, "float32"), node.choice("norm", "MAX", "L1", "L2")
    terms = x if how == "MAX" else t.unary("abs" if how == "L1" else "square", x)
    norm = t.reduce("max" if how == "MAX" else "sum", terms, [-1], True)
    return t.where(t.equal(norm, 0), x, t.divide(x, t.unary("sqrt", norm) if how == "L2" else norm))


@operator("ai.onnx.ml.Imputer")
def impute(node: Node, x: Tensor) -> Tensor:
    values = required(node, "imputed_value_floats", "imputed_value_int64s")
    whole, real = node.get("replaced_value_int64"), node.get("replaced_value_float")
    old = real if is_float(x.dtype) else whole
    missing = t.unary("isnan", x) if math.isnan(old) else t.equal(x, old)
    return t.where(missing, constant(values, x.dtype), x)


@operator("ai.onnx.ml.LabelEncoder")
def encode_labels(node: Node, x: Tensor) -> Tensor:
    keys, values = (
        required(node, *(f"{side}_{kind}" for kind in ("tensor", "int64s", "floats", "strings")))
        for side in ("keys", "values")
    )
    if len(keys) != len(values):
        raise ValueError("its keys and values differ in number")
    whole, real, _ = (node.get(f"default_{kind}") for kind in ("int64", "float", "string"))
    default = table(node, "default_tensor")
    if default is None:
        default = np.array(real if is_float(values.dtype.name) else whole)
    choices = constant(np.append(values, default.astype(values.dtype)))
    return t.take(choices, _place_among(keys, x), 0)


@operator("ai.onnx.ml.OneHotEncoder")
def encode_one_hot(node: Node, x: Tensor) -> Tensor:
    categories = constant(required(node, "cats_int64s", "cats_strings"))
    hits = t.equal(t.unsqueeze(t.cast(x, "int64"), [-1]), categories)
    if not node.get("zeros"):
        known = t.reduce("all", t.reduce("any", hits, [-1]))
        scalars.require(known.index(), "a value is in none of the categories")
    return t.cast(hits, "float32")


@operator("ai.onnx.ml.FeatureVectorizer")
def join_features(node: Node, *parts: Tensor) -> Tensor:
    rows = [t.cast(samples(x) if x.rank == 1 else as_matrix(x, 1), "float32") for x in parts]
    widths = zip(rows, node.get("inputdimensions"), strict=True)
    return t.concat([t.pad(x, [0, 0, 0, width - x.dim(1)]) for x, width in widths], 1)


def _linear(node: Node, x: Tensor, count: int) -> Tensor:
    weights = constant(required(node, "coefficients").reshape(count, -1).T)
    y = t.matmul(t.cast(samples(x), "float32"), weights)
    return t.add(y, constant(node.get("intercepts") or 0, "float32"))


@operator("ai.onnx.ml.LinearRegressor")
def linear_regression(node: Node, x: Tensor) -> Tensor:
    return post_transform(_linear(node, x, node.get("targets")), node.get("post_transform"))


@operator("ai.onnx.ml.LinearClassifier")
def linear_classifier(node: Node, x: Tensor) -> list[Tensor]:
    labels = required(node, "classlabels_ints", "classlabels_strings")
    node.get("multi_class")  # It says how the model was trained.
    if len(node.get("intercepts") or labels) != len(labels) or len(labels) == 1:
        raise Unsupported("a classifier with one score for two classes is not supported")
    scores = _linear(node, x, len(labels))
    best = t.take(constant(labels), t.reduce("argmax", scores, [1]), 0)
    return [best, post_transform(scores, node.get("post_transform"))]


def _gram_places(grams: Array, columns: Sequence[Tensor]) -> Tensor:
    """Which of the grams the columns spell, or len(grams). Prefixes are numbered as they grow."""
    known = np.zeros(len(grams), np.int64)
    found = t.as_tensor(0, "int64")
    for words, column in zip(grams.T, columns, strict=True):
        vocabulary, numbers = np.unique(words, return_inverse=True)
        base = len(vocabulary) + 1
        prefixes, known = np.unique(known * base + numbers, return_inverse=True)
        word = t.cast(_place_among(vocabulary, column), "int64")
        found = t.cast(_place_among(prefixes, t.add(t.multiply(found, base), word)), "int64")
    places = np.full(known.max() + 2, len(grams))
    places[known] = np.arange(len(grams))
    return t.take(constant(places), found, 0)


@operator("TfIdfVectorizer")
def count_grams(node: Node, x: Tensor) -> Tensor:
    pool, slots = required(node, "pool_int64s", "pool_strings"), np.array(node.get("ngram_indexes"))
    rows, width, first = t.cast(samples(x), "int64"), int(slots.max()) + 1, 0
    wanted = range(node.get("min_gram_length"), node.get("max_gram_length") + 1)
    skips = node.get("max_skip_count")
    counts = t.full("float32", [rows.dim(0), width + 1], 0)  # The last takes what is in no gram.
    for length, part in enumerate(np.split(pool, node.get("ngram_counts"))[1:], 1):
        grams = part.reshape(-1, length)
        targets = constant(np.append(slots[first : first + len(grams)], width))
        first += len(grams)
        if length not in wanted or not len(grams):
            continue
        for gap in range(1, 2 + (skips if length > 1 else 0)):
            starts = scalars.maximum(rows.dim(1) - (length - 1) * gap, 0)
            columns = [t.narrow(rows, 1, i * gap, i * gap + starts) for i in range(length)]
            places = t.take(targets, _gram_places(grams, columns), 0)
            counts = t.scatter("sum", counts, places, t.full("float32", places.dims(), 1), 1)
    counts, mode = t.narrow(counts, 1, 0, width), node.choice("mode", "TF", "IDF", "TFIDF")
    weights = node.get("weights")
    counts = t.minimum(counts, 1) if mode == "IDF" else counts
    if weights and mode != "TF":
        by_slot = np.zeros(width, np.float32)
        by_slot[slots] = weights
        counts = t.multiply(counts, constant(by_slot))
    return t.squeeze(counts, [0]) if x.rank == 1 else counts
