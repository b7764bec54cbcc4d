"""ONNX's own test runner drives tensord.onnx.backend."""

import unittest
import warnings

import numpy as np
import pytest
from graphs import noise, parse
from onnx import helper

import tensord as td
from tensord.onnx import backend

# One case for each way that a value or a model reaches a back end.
CASES = (
    "add_bcast",
    "cast_FLOAT_to_BFLOAT16",
    "cast_FLOAT_to_INT4",
    "constant",
    "identity_sequence",
    "optional_get_element_optional_sequence",
    "optional_has_element_empty_optional_input",
    "top_k",
    "sequence_model1",
    "single_relu_model",
)


@pytest.mark.slow  # The runner takes seconds to make its cases.
def test_the_runner_passes(client):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from onnx.backend.test import BackendTest

        runner = BackendTest(backend, __name__).include(f"^test_({'|'.join(CASES)})_cpu$")
    result = unittest.TestResult()
    runner.test_suite.run(result)
    assert result.errors + result.failures == []
    assert result.testsRun - len(result.skipped) == len(CASES)


def test_runs_models_and_nodes(client):
    x = noise(3)
    model = parse("g (float[3] x) => (float[3] y, float[3] z) { y = Neg(x)  z = Abs(x) }")
    for inputs in (x, [x], {"x": x}):
        outputs = backend.run_model(model, inputs)
        np.testing.assert_array_equal([outputs[0], outputs["z"]], [-x, abs(x)])
    with pytest.raises(td.InvalidArgument, match="takes 1 inputs, not 2"):
        backend.run_model(model, [x, x])
    (y,) = backend.run_node(helper.make_node("Clip", ["x", "", "top"], ["y"]), [x, np.float32(0)])
    np.testing.assert_array_equal(y, np.minimum(x, 0), strict=True)
    assert [backend.supports_device(name) for name in ("CPU", "CUDA")] == [True, False]
    assert backend.Backend("vulkan", True, client).prepare(model).session.device == "vulkan"
