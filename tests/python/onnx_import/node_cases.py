"""ONNX's own node tests, and how to run one."""

import functools
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import onnx
import onnxruntime
from onnx import numpy_helper

import tensord as td
from tensord.onnx import import_model, narrow


@functools.cache
def cases():
    from onnx.backend.test.case.node import collect_testcases

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return collect_testcases(None)


def refusals():
    lines = Path(__file__).with_name("refusals.txt").read_text().splitlines()
    return {line for line in lines if line and not line.startswith("#")}


def simple_cases():
    from onnx.backend.test.case.model import collect_testcases

    return [case for case in collect_testcases() if case.kind == "simple"]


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


def _carried(value):
    """The types that the server lacks cross as their codes."""
    coded = isinstance(value, np.ndarray) and value.dtype.name in narrow.BITS
    return value.view(np.uint8) if coded else value


def check(case, module, **options):
    graph, main = case.model.graph, module["main"].options(**options)
    for inputs, outputs in case.data_sets:
        arguments = map(as_bytecode_has_it, inputs, [x.type for x in graph.input])
        expected = list(map(as_bytecode_has_it, outputs, [y.type for y in graph.output]))
        results = main(*map(_carried, arguments))
        results = list(results) if len(expected) > 1 else [results]
        for place, info in enumerate(graph.output):
            if dtype := module.metadata.get(f"onnx.output.{info.name}"):
                results[place] = results[place].view(dtype)
        assert_agree(results, expected, case.rtol, case.atol)


class Outcomes(NamedTuple):
    """Cases by name. Those that are not `strict` come with the reason."""

    strict: set
    fell_back: dict
    refused: dict
    wrong: dict


def name_of(case):
    return case.name.removeprefix("test_")


def outcomes(client, chosen, device):
    found = Outcomes(set(), {}, {}, {})
    for case in chosen:
        name = name_of(case)
        try:
            module = client.load(import_model(case.model))
        except td.Unsupported as error:
            found.refused[name] = str(error)
            continue
        except td.Error as error:
            found.wrong[name] = str(error)
            continue
        try:
            try:
                check(case, module, device=device, strict=True)
                found.strict.add(name)
            except td.Unsupported as error:
                check(case, module, device=device)
                found.fell_back[name] = str(error)
        except (td.Error, AssertionError) as error:
            found.wrong[name] = str(error)
    return found


def passes_on_onnx_runtime(case):
    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, 1
    graph = case.model.graph
    try:
        session = onnxruntime.InferenceSession(case.model.SerializeToString(), options)
        for inputs, outputs in case.data_sets:
            arrays = [
                numpy_helper.to_array(x) if isinstance(x, onnx.TensorProto) else x for x in inputs
            ]
            arrays = [np.asarray(x) if isinstance(x, np.generic) else x for x in arrays]
            results = session.run(
                None, dict(zip([x.name for x in graph.input], arrays, strict=True))
            )
            for info, *pair in zip(graph.output, results, outputs, strict=True):
                assert_agree(
                    *(as_bytecode_has_it(y, info.type) for y in pair), case.rtol, case.atol
                )
    except Exception:
        return False
    return True
