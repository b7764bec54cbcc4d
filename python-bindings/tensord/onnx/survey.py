"""Finds what a session and the cache need to know of a model besides its code."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import onnx

from tensord.onnx.graph import free_inputs
from tensord.onnx.interface import Interface, ModelMetadata, Port
from tensord.onnx.model import type_of
from tensord.onnx.values import Value

_NO_VERSION = 2**63 - 1  # as ONNX Runtime reports it
_FIRST_OVERRIDING_IR = 4  # Before it, every initializer had to be listed as an input.
_LONGEST_SHAPE_TENSOR = 64


def external_files(message: Any) -> Iterator[str]:
    """The location of each tensor's external data, in subgraphs and functions too."""
    if isinstance(message, onnx.TensorProto):
        if message.data_location == onnx.TensorProto.EXTERNAL:
            yield from (entry.value for entry in message.external_data if entry.key == "location")
    elif not isinstance(message, onnx.ValueInfoProto):
        for field, value in message.ListFields():
            if field.message_type is not None:
                for item in [value] if hasattr(value, "ListFields") else value:
                    yield from external_files(item)


def _port(name: str, kind: onnx.TypeProto) -> Port | None:
    """None unless the type is complete."""
    optional = kind.HasField("optional_type")
    kind = kind.optional_type.elem_type if optional else kind
    sequence = kind.HasField("sequence_type")
    tensor = (kind.sequence_type.elem_type if sequence else kind).tensor_type
    if tensor.elem_type not in onnx.helper.get_all_tensor_dtypes():
        return None
    sizes: list[int | str | None] = [
        dim.dim_value
        if dim.HasField("dim_value") and dim.dim_value >= 0
        else _text(dim.dim_param) or None
        for dim in tensor.shape.dim
    ]
    return Port(
        name,
        onnx.TensorProto.DataType.Name(tensor.elem_type).lower(),
        onnx.helper.tensor_dtype_to_np_dtype(tensor.elem_type).name,
        sizes if tensor.HasField("shape") and not sequence else None,
        sequence,
        optional,
    )


def _ports(values: Sequence[onnx.ValueInfoProto]) -> list[Port]:
    return [port for value in values if (port := _port(value.name, value.type))]


def _inferred_outputs(model: onnx.ModelProto, names: set[str]) -> list[Port]:
    """The outputs after ONNX's shape inference, which carries `names` of sizes through a graph."""
    graph = model.graph
    inputs = {value.name: value for value in graph.input}
    small = []
    for tensor in graph.initializer:  # Inference copies the model, and needs no weights.
        if len(tensor.dims) < 2 and sum(tensor.dims) <= _LONGEST_SHAPE_TENSOR:
            small.append(tensor)
        else:
            value = onnx.helper.make_tensor_value_info(tensor.name, tensor.data_type, tensor.dims)
            inputs.setdefault(tensor.name, value)
    light = onnx.helper.make_model(
        onnx.helper.make_graph(graph.node, "light", list(inputs.values()), graph.output, small),
        opset_imports=model.opset_import,
        functions=model.functions,
    )
    try:
        ports = _ports(onnx.shape_inference.infer_shapes(light).graph.output)
    except (onnx.shape_inference.InferenceError, onnx.checker.ValidationError, ValueError):
        return []
    for shape in (port.shape for port in ports if port.shape):
        shape[:] = [None if isinstance(s, str) and s not in names else s for s in shape]
    return ports


def _outputs(model: onnx.ModelProto, results: Sequence[Value]) -> list[Port]:
    """As declared, and completed by what can be inferred."""
    graph = model.graph
    declared = {port.name: port for port in _ports(graph.output)}
    if len(declared) < len(graph.output) or any(
        not port.sequence and (port.shape is None or None in port.shape)
        for port in declared.values()
    ):
        known = _ports([*graph.input, *graph.output])
        names = {size for port in known for size in port.shape or () if isinstance(size, str)}
        declared.update({port.name: port for port in _inferred_outputs(model, names)})
    ports = []
    for value, result in zip(graph.output, results, strict=True):
        found = _port(value.name, type_of(result))
        assert found is not None
        port = declared.get(value.name, found)
        shape = found.shape if port.shape is None else port.shape
        if shape and found.shape and len(shape) == len(found.shape):
            shape = [a if b is None else b for a, b in zip(shape, found.shape, strict=True)]
        ports.append(dataclasses.replace(port if found.sequence else found, shape=shape))
    return ports


def interface_of(model: onnx.ModelProto, results: Sequence[Value]) -> Interface:
    graph = model.graph
    stored = {tensor.name for tensor in graph.initializer}
    may_override = model.ir_version >= _FIRST_OVERRIDING_IR
    return Interface(
        _ports(free_inputs(graph)),
        _outputs(model, results),
        _ports([value for value in graph.input if may_override and value.name in stored]),
        ModelMetadata(
            producer_name=_text(model.producer_name),
            graph_name=_text(graph.name),
            domain=_text(model.domain),
            description=_text(model.doc_string),
            graph_description=_text(graph.doc_string),
            version=model.model_version if model.HasField("model_version") else _NO_VERSION,
            custom_metadata_map={_text(e.key): _text(e.value) for e in model.metadata_props},
        ),
    )


def _text(field: str | bytes) -> str:
    """Protobuf gives bytes for a string that is not UTF-8."""
    return field if isinstance(field, str) else field.decode(errors="replace")
