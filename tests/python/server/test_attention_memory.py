"""Attention fits in far less memory than a score for each query and key would take."""

import numpy as np
import pytest
from onnx import helper

import tensord as td
from nn.nn_reference import flash_attention
from tensord.onnx import import_model

LENGTH = 6144  # The scores of one head would take 144 MiB.
LIMIT = "memory = 48MiB"
DEVICES = ["cpu", *(pytest.param(name, marks=pytest.mark.slow) for name in ("opencl", "vulkan"))]

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(1, 1, LENGTH, 4)).astype("float32")
KEEP = RANDOM.random((1, 1, 1, LENGTH)) < 0.9
PAST, NEW = X[:, :, :64], X[:, :, 64:]

# The inputs, the attributes, and what else the reference has to be told.
CASES = {
    "plain": ([X, X, X], {}, {}),
    "causal": ([X, X, X, KEEP], {"is_causal": 1}, {"mask": KEEP, "is_causal": True}),
    "past": ([NEW] * 3 + [KEEP, PAST, PAST], {"is_causal": 1}, {"mask": KEEP, "is_causal": True}),
    "lengths": (
        [X, X, X, None, None, None, np.array([LENGTH - 5])],
        {"is_causal": 1},
        {"is_causal": True, "offset": LENGTH - 13},
    ),
    "window": (
        [X, X, X],
        {"left_window_size": 2000, "softcap": 3.0},
        {"window_size": (2000, -1), "softcap": 3},
    ),
}


def model_of(inputs, attributes):
    names = ["" if x is None else f"x{place}" for place, x in enumerate(inputs)]
    declared = [
        helper.make_tensor_value_info(n, helper.np_dtype_to_tensor_dtype(x.dtype), [None] * x.ndim)
        for n, x in zip(names, inputs, strict=True)
        if n
    ]
    node = helper.make_node("Attention", names, ["y"], **attributes)
    graph = helper.make_graph([node], "test", declared, [helper.make_empty_tensor_value_info("y")])
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 25)])


@td.function
def spelled_out(x):
    return td.nn.softmax(x @ x.mT + td.max(x @ x.mT, axis=-2)) @ x


@td.function
def with_a_broadcast_mask(x, keep):
    return td.nn.attention(x, x, x, td.broadcast_to(keep, (1, 1, LENGTH, LENGTH)))


@pytest.mark.parametrize("device", DEVICES)
def test_long_sequences_fit(team, device):
    def check(y, **settings):
        expected = flash_attention(X[:, :, -8:], X, X, **settings)
        np.testing.assert_allclose(y[:, :, -8:], expected, 1e-4, 1e-5)

    team.start(LIMIT)
    client = team.connect("alice")
    with pytest.raises(td.LimitExceeded):
        spelled_out.options(device=device)(X)
    check(with_a_broadcast_mask.options(device=device, strict=True)(X, KEEP), mask=KEEP)
    for inputs, attributes, settings in CASES.values():
        main = client.load(import_model(model_of(inputs, attributes)))["main"]
        given = [x for x in inputs if x is not None]
        check(main.options(device=device, strict=True)(*given), **settings)
