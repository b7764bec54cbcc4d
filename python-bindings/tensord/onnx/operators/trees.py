"""Ensembles of decision trees. All samples go down all trees together, a level at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tensord.errors import Unsupported
from tensord.onnx.operators.control import iterate
from tensord.onnx.operators.features import post_transform, required, samples, table
from tensord.onnx.registry import Node, operator
from tensord.onnx.values import Value
from tensord.symbolic import tensors as t
from tensord.symbolic.values import Array, Tensor, constant

# In the order of TreeEnsemble's numbers for them.
_MODES = [f"BRANCH_{name}" for name in ("LEQ", "LT", "GTE", "GT", "EQ", "NEQ", "MEMBER")]
_TESTS = "less_equal", "less", "greater_equal", "greater", "equal", "not_equal"
_MEMBER = _MODES.index("BRANCH_MEMBER")
_AGGREGATES = "AVERAGE", "SUM", "MIN", "MAX"
_TRANSFORMS = "NONE", "SOFTMAX", "LOGISTIC", "SOFTMAX_ZERO", "PROBIT"


@dataclass
class Forest:
    """An entry for each node. A leaf is both of its own children."""

    roots: Array
    children: Array  # (nodes, 2): if the test fails, if it holds
    features: Array
    modes: Array
    splits: Array
    missing_holds: Array
    weights: Array  # (nodes, targets), NaN where a node says nothing of a target
    members: Array | None = None  # (nodes, the largest set's size), filled up with NaN

    def depth(self) -> int:
        level = np.unique(self.roots)
        for depth in range(len(self.children) + 1):
            level = level[(self.children[level] != level[:, None]).any(axis=1)]
            if not level.size:
                return depth
            level = np.unique(self.children[level])
        raise ValueError("a tree has a cycle")

    def leaves(self, x: Tensor) -> Tensor:
        """The leaf of each sample in each tree."""
        splits = self.splits.astype(x.dtype)
        tables = {
            "features": constant(self.features, "int32"),
            "modes": constant(self.modes, "int32"),
            "splits": constant(splits),
            "missing": constant(self.missing_holds, "bool"),
            "children": constant(self.children.ravel(), "int32"),
        }

        def descend(number: object, state: list[Value], *_: object) -> Sequence[Value]:
            (at,) = state
            assert isinstance(at, Tensor)
            here = {name: t.take(values, at, 0) for name, values in tables.items()}
            value, holds = t.gather(x, here["features"], 1), None
            for mode in map(int, np.unique(self.modes)):
                if mode == _MEMBER:
                    sets = t.take(constant(self.members, x.dtype), at, 0)
                    test = t.reduce("any", t.equal(sets, t.unsqueeze(value, [2])), [2])
                else:
                    test = t.binary(_TESTS[mode], value, here["splits"])
                holds = t.where(t.equal(here["modes"], mode), test, holds) if holds else test
            assert holds
            if self.missing_holds.any():
                holds = t.add(holds, t.both(t.unary("isnan", value), here["missing"]))
            return [t.take(tables["children"], t.add(t.add(at, at), t.cast(holds, "int32")), 0)]

        start = t.broadcast(constant(self.roots, "int32"), [x.dim(0), len(self.roots)])
        (leaves,), _ = iterate(self.depth(), [start], descend, 0)
        assert isinstance(leaves, Tensor)
        return leaves

    def scores(self, x: Tensor, aggregate: str) -> Tensor:
        x = samples(x if x.dtype == "float64" else t.cast(x, "float32"))
        neutral = {"MIN": np.inf, "MAX": -np.inf}.get(aggregate, 0)
        weights = constant(np.where(np.isnan(self.weights), neutral, self.weights), x.dtype)
        how = "mean" if aggregate == "AVERAGE" else aggregate.lower()
        y = t.reduce(how, t.take(weights, self.leaves(x), 0), [1])
        return t.where(t.equal(y, neutral), 0, y) if neutral else y


def _weights(count: int, targets: int, nodes: Array, columns: Array, values: Array) -> Array:
    weights = np.full((count, targets), np.nan)
    weights[nodes, columns] = 0
    np.add.at(weights, (nodes, columns), values)
    return weights


def _missing_holds(node: Node, count: int) -> Array:
    table(node, "nodes_hitrates", "nodes_hitrates_as_tensor")  # hints for speed
    given = np.array(node.get("nodes_missing_value_tracks_true") or [], bool)
    return np.pad(given, (0, count - len(given)))


@operator("ai.onnx.ml.TreeEnsemble")
def tree_ensemble(node: Node, x: Tensor) -> Tensor:
    modes, values = required(node, "nodes_modes"), required(node, "leaf_weights")
    leaves = len(modes) + np.arange(len(values))
    count = len(modes) + len(values)

    def child(side: str) -> Array:
        to_leaf = np.array(node.get(f"nodes_{side}leafs"))
        return np.append(required(node, f"nodes_{side}nodeids") + to_leaf * len(modes), leaves)

    def padded(entries: Array) -> Array:
        return np.pad(entries, (0, len(values)), "edge")

    forest = Forest(
        np.array(node.get("tree_roots")),
        np.stack([child("false"), child("true")], 1),
        padded(required(node, "nodes_featureids")),
        padded(modes),
        padded(required(node, "nodes_splits")),
        _missing_holds(node, count),
        _weights(count, node.get("n_targets"), leaves, required(node, "leaf_targetids"), values),
    )
    listed = table(node, "membership_values")
    if listed is not None and _MEMBER in modes:
        sets = np.split(listed, np.flatnonzero(np.isnan(listed)) + 1)
        forest.members = np.full((count, max(map(len, sets))), np.nan)
        for place, members in zip(np.flatnonzero(modes == _MEMBER), sets, strict=False):
            forest.members[place, : len(members)] = members
    y = forest.scores(x, _AGGREGATES[node.get("aggregate_function")])
    return t.cast(post_transform(y, _TRANSFORMS[node.get("post_transform")]), x.dtype)


def _older_forest(node: Node, prefix: str, targets: int) -> Forest:
    """From the attributes of the operators that name each node by its tree and a number."""
    trees, modes = node.get("nodes_treeids"), node.get("nodes_modes")
    places = {key: i for i, key in enumerate(zip(trees, node.get("nodes_nodeids"), strict=True))}
    sides = zip(node.get("nodes_falsenodeids"), node.get("nodes_truenodeids"), strict=True)
    children = [
        [i if modes[i] == "LEAF" else places[trees[i], child] for child in pair]
        for i, pair in enumerate(sides)
    ]
    voters = zip(node.get(f"{prefix}_treeids"), node.get(f"{prefix}_nodeids"), strict=True)
    usual = next((mode for mode in modes if mode != "LEAF"), _MODES[0])
    return Forest(
        np.unique(trees, return_index=True)[1],
        np.array(children),
        np.where(np.array(modes) == "LEAF", 0, required(node, "nodes_featureids")),
        np.array([_MODES[:_MEMBER].index(usual if mode == "LEAF" else mode) for mode in modes]),
        required(node, "nodes_values", "nodes_values_as_tensor"),
        _missing_holds(node, len(modes)),
        _weights(
            len(modes),
            targets,
            np.array([places[key] for key in voters]),
            required(node, f"{prefix}_ids"),
            required(node, f"{prefix}_weights", f"{prefix}_weights_as_tensor"),
        ),
    )


def _base(node: Node) -> Array:
    base = table(node, "base_values", "base_values_as_tensor")
    return np.zeros(1) if base is None or not base.size else base


@operator("ai.onnx.ml.TreeEnsembleRegressor")
def tree_regressor(node: Node, x: Tensor) -> Tensor:
    forest = _older_forest(node, "target", node.get("n_targets"))
    y = forest.scores(x, node.choice("aggregate_function", *_AGGREGATES))
    y = t.add(y, constant(_base(node), y.dtype))
    return t.cast(post_transform(y, node.get("post_transform")), "float32")


@operator("ai.onnx.ml.TreeEnsembleClassifier")
def tree_classifier(node: Node, x: Tensor) -> list[Tensor]:
    labels = required(node, "classlabels_int64s", "classlabels_strings")
    forest, base, how = (
        _older_forest(node, "class", len(labels)),
        _base(node),
        node.get("post_transform"),
    )
    y, scored = forest.scores(x, "SUM"), set(node.get("class_ids"))
    if len(labels) == 2 and len(scored) == 1:
        # The one score is the second class's: a probability, or else a margin.
        if base.size > 1 or how not in ("NONE", "LOGISTIC"):
            raise Unsupported("one score for two classes needs one base value, and no softmax")
        y = t.add(t.narrow(y, 1, min(scored), min(scored) + 1), float(base.flat[0]))
        is_probability = how == "NONE" and np.nanmin(forest.weights) >= 0
        y = t.concat([t.subtract(int(is_probability), y), y], 1)
    else:
        y = t.add(y, constant(base, y.dtype))
    best = t.take(constant(labels), t.reduce("argmax", y, [1]), 0)
    return [best, t.cast(post_transform(y, how), "float32")]
