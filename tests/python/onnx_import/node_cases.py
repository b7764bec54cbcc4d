"""ONNX's own node tests, and how to run one."""

import functools
import warnings

import numpy as np
import onnx
from onnx import numpy_helper


@functools.cache
def cases():
    from onnx.backend.test.case.node import collect_testcases

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return collect_testcases(None)


def as_bytecode_has_it(value, kind):
    """A sequence is a list, and an optional is a list of no item or one."""
    if kind.HasField("optional_type"):
        return [] if value is None else [as_bytecode_has_it(value, kind.optional_type.elem_type)]
    if kind.HasField("sequence_type"):
        return [as_bytecode_has_it(item, kind.sequence_type.elem_type) for item in value]
    if isinstance(value, onnx.TensorProto):
        return numpy_helper.to_array(value)
    return np.asarray(value)


def assert_agree(actual, expected, rtol, atol):
    if isinstance(expected, list):
        assert len(actual) == len(expected)
        for pair in zip(actual, expected, strict=True):
            assert_agree(*pair, rtol, atol)
        return
    assert (actual.dtype, actual.shape) == (expected.dtype, expected.shape)
    if "float" not in expected.dtype.name:
        np.testing.assert_array_equal(actual, expected)
        return
    if expected.dtype.name == "bfloat16":
        rtol = max(rtol, 2**-6)  # as ONNX's own runner does
    np.testing.assert_allclose(actual.astype(float), expected.astype(float), rtol, atol)


def check(case, function, inexact=False):
    """An inexact case may be off by the rounding of a number near 1."""
    graph = case.model.graph
    for inputs, outputs in case.data_sets:
        results = function(*map(as_bytecode_has_it, inputs, [x.type for x in graph.input]))
        expected = list(map(as_bytecode_has_it, outputs, [y.type for y in graph.output]))
        atol = np.finfo(expected[0].dtype).eps if inexact else case.atol
        assert_agree(results if len(expected) > 1 else [results], expected, case.rtol, atol)
