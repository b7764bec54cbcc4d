"""ONNX's node tests as exporters would have written them: less declared, more stored, older."""

import dataclasses

import onnx
import pytest
from graphs import reference
from node_cases import (
    as_bytecode_has_it,
    cases,
    name_of,
    outcomes,
    passes_on_onnx_runtime,
    refusals,
)
from onnx import numpy_helper

pytestmark = pytest.mark.xdist_group("onnx_nodes")


def copy_of(case, **changes):
    model = onnx.ModelProto()
    model.CopyFrom(case.model)
    return dataclasses.replace(case, model=model, **changes)


def tensors(case):
    """The inputs of a case that has nothing but tensors, else None."""
    values = (*case.model.graph.input, *case.model.graph.output)
    if not all(value.type.HasField("tensor_type") for value in values):
        return None
    return [as_bytecode_has_it(x, values[0].type) for x in case.data_sets[0][0]]


def unknown_sizes(case):
    """Integer vectors keep their lengths: they are lists of axes and the like."""
    case = copy_of(case)
    for value in (*case.model.graph.input, *case.model.graph.output):
        kind = value.type.tensor_type
        if kind.elem_type != onnx.TensorProto.INT64:
            for dim in kind.shape.dim:
                dim.Clear()
    yield case


def unknown_rank(case):
    case = copy_of(case)
    for value in (*case.model.graph.input[:1], *case.model.graph.output):
        if value.type.HasField("tensor_type"):
            value.type.tensor_type.ClearField("shape")
    yield case


def stored_inputs(case):
    """All but the first input, and then all, become initializers and stay listed as inputs."""
    inputs = tensors(case)
    for fed in (1, 0) if inputs else ():
        varied = copy_of(case, data_sets=[(inputs[:fed], case.data_sets[0][1])])
        names = [value.name for value in case.model.graph.input]
        varied.model.graph.initializer.extend(
            map(numpy_helper.from_array, inputs[fed:], names[fed:])
        )
        yield varied


def by_onnx_runtime(case, inputs):
    """The case with these inputs and ONNX Runtime's answers, if it has any."""
    for value in case.model.graph.output:
        value.type.tensor_type.ClearField("shape")
    case.model.ir_version = min(case.model.ir_version, 10)
    try:
        outputs = reference(case.model)(*inputs)
    except Exception:
        return
    yield dataclasses.replace(case, data_sets=[(inputs, outputs)], atol=1e-5)


def older_opsets(case):
    """Each earlier definition of the operator that the node is also valid for."""
    inputs, model = tensors(case), case.model
    if not inputs or len(model.graph.node) > 1 or model.graph.node[0].domain:
        return
    if not passes_on_onnx_runtime(case):
        return
    node = model.graph.node[0]
    name, modes = (
        node.op_type,
        {a.name: a.s.decode() for a in node.attribute if a.name == "reduction"},
    )
    opset = onnx.defs.get_schema(name, model.opset_import[0].version).since_version - 1
    while opset >= 7 and onnx.defs.has(name, opset):
        declared = onnx.defs.get_schema(name, opset).attributes
        if any(
            key not in declared or mode not in declared[key].description
            for key, mode in modes.items()
        ):
            return  # ONNX Runtime takes a reduction that the opset lacks for none.
        varied = copy_of(case, name=f"{case.name} in opset {opset}")
        varied.model.opset_import[0].version = opset
        yield from by_onnx_runtime(varied, inputs)
        opset = onnx.defs.get_schema(name, opset).since_version - 1


def empty_batch(case):
    inputs = tensors(case)
    # ONNX leaves the mean of nothing undefined, and empty recurrent layers abort ONNX Runtime.
    if {node.op_type for node in case.model.graph.node} & {"ReduceMean", "RNN", "GRU", "LSTM"}:
        return
    if inputs and inputs[0].ndim > 1 and passes_on_onnx_runtime(case):
        batch = inputs[0].shape[0], inputs[0].ndim
        emptied = [x[:0] if (*x.shape[:1], x.ndim) == batch else x for x in inputs]
        yield from by_onnx_runtime(next(unknown_sizes(case)), emptied)


@pytest.mark.slow
@pytest.mark.parametrize(
    "vary", [unknown_sizes, unknown_rank, stored_inputs, older_opsets, empty_batch]
)
def test_a_varied_case_gives_the_same_answer(client, vary):
    refused = refusals()
    plain = [c for c in cases() if "_expanded" not in c.name and name_of(c) not in refused]
    varied = [other for case in plain for other in vary(case)]
    found = outcomes(client, varied, "cpu")
    assert found.wrong == {}
    assert len(found.strict) > 10 * len(found.refused)
