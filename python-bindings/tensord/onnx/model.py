"""Reads an ONNX file, and the tensors and types in it."""

from __future__ import annotations

import math
import os
from pathlib import Path

import numpy as np
import onnx
from google.protobuf.message import DecodeError  # type: ignore[import-untyped]
from onnx import numpy_helper

from tensord import _native
from tensord.bytecode import TENSOR, Parameter, Register, list_of
from tensord.errors import Unsupported, VerifyError
from tensord.onnx import narrow
from tensord.onnx.external import external_path
from tensord.onnx.values import Maybe, TensorSequence, Value
from tensord.symbolic.values import MAX_RANK, Array, Tensor

Source = str | os.PathLike[str] | bytes | onnx.ModelProto


def read(source: Source) -> tuple[onnx.ModelProto, Path | None]:
    """The model, and the folder its external data may come from."""
    if isinstance(source, onnx.ModelProto):
        return _complete(source, "the model"), None
    if isinstance(source, bytes | bytearray | memoryview):
        return parse(bytes(source), "the data"), None
    path = Path(source)
    return parse(path.read_bytes(), str(path)), path.absolute().parent


def parse(data: bytes, name: str) -> onnx.ModelProto:
    try:
        return _complete(onnx.ModelProto.FromString(data), name)
    except DecodeError:
        raise VerifyError(f"{name} is not an ONNX model, or is truncated") from None


def _complete(model: onnx.ModelProto, name: str) -> onnx.ModelProto:
    for part, present in (("graph", model.HasField("graph")), ("opset", model.opset_import)):
        if not present:
            raise VerifyError(f"{name} is not an ONNX model, or is truncated: it has no {part}")
    return model


def element_type(number: int) -> str:
    if not number or number not in onnx.TensorProto.DataType.values():
        raise ValueError(f"{number} is not an element type")
    name = onnx.helper.tensor_dtype_to_np_dtype(number).name
    if name not in _native.dtypes() and name not in narrow.BITS:
        spelled = onnx.TensorProto.DataType.Name(number).lower()
        raise Unsupported(f"the element type {spelled} is not supported")
    return name


def _external_bytes(tensor: onnx.TensorProto, size: int, folder: Path | None) -> bytes:
    fields = {entry.key: entry.value for entry in tensor.external_data}
    location: str = fields.get("location", "")
    path = external_path(folder, location)
    offset = int(fields.get("offset") or 0)
    if int(fields.get("length") or size) != size:
        raise ValueError(f"its external data has {fields['length']} bytes, not {size}")
    if not 0 <= offset <= path.stat().st_size - size:
        raise ValueError(f"its external data {location!r} is truncated")
    with path.open("rb") as file:
        file.seek(offset)
        return file.read(size)


def elements(tensor: onnx.TensorProto | onnx.SparseTensorProto, folder: Path | None) -> Array:
    if any(size < 0 for size in tensor.dims):
        raise ValueError("it has a negative size")
    if isinstance(tensor, onnx.SparseTensorProto):
        values, indices = elements(tensor.values, folder), elements(tensor.indices, folder)
        dense = np.zeros(tuple(tensor.dims), values.dtype)
        if indices.ndim == 1:
            dense.flat[indices] = values
        else:
            dense[tuple(indices.T)] = values
        return dense
    dtype = np.dtype(element_type(tensor.data_type))
    if tensor.data_location == onnx.TensorProto.EXTERNAL:
        bits = narrow.BITS.get(dtype.name, 8 * dtype.itemsize)
        data = _external_bytes(tensor, (math.prod(tensor.dims) * bits + 7) // 8, folder)
        if bits >= 8:
            return np.frombuffer(data, dtype).reshape(tensor.dims)
        tensor = onnx.TensorProto(dims=tensor.dims, data_type=tensor.data_type, raw_data=data)
    return numpy_helper.to_array(tensor)


def declared_shape(kind: onnx.TypeProto) -> tuple[int | str | None, ...] | None:
    if not kind.tensor_type.HasField("shape"):
        return None
    if len(kind.tensor_type.shape.dim) > MAX_RANK:
        raise Unsupported(f"tensors of rank above {MAX_RANK} are not supported")
    return tuple(
        dim.dim_value if dim.HasField("dim_value") and dim.dim_value >= 0 else dim.dim_param or None
        for dim in kind.tensor_type.shape.dim
    )


def _item(kind: onnx.TypeProto) -> Value:
    item = declared_value(kind)
    if isinstance(item, narrow.Codes):
        raise Unsupported(f"sequences and optionals of {item.meaning} are not supported")
    return item


def declared_value(kind: onnx.TypeProto) -> Value:
    """A value of this type, in a register of its own."""
    if kind.HasField("tensor_type"):
        sizes = declared_shape(kind)
        shape = None if sizes is None else tuple(s if isinstance(s, int) else None for s in sizes)
        return narrow.tensor(element_type(kind.tensor_type.elem_type), shape, Register(TENSOR))
    if kind.HasField("sequence_type"):
        item = _item(kind.sequence_type.elem_type)
        if isinstance(item, Tensor):
            # Nothing checks the shapes of a list's items at a call, so they are not relied on.
            return TensorSequence(item.dtype, None, Register(list_of(TENSOR)))
    if kind.HasField("optional_type"):
        item = _item(kind.optional_type.elem_type)
        if isinstance(item, Tensor):
            return Maybe(Tensor(item.dtype, None, item.source), Register(list_of(TENSOR)))
        if isinstance(item, TensorSequence):
            return Maybe(item, Register(list_of(item.source.type)))
    if kind.WhichOneof("value") is None:
        raise ValueError("it has no type")
    raise Unsupported("only tensors, sequences of tensors and optionals of those are supported")


def parameter(info: onnx.ValueInfoProto, value: Value) -> Parameter:
    if isinstance(value, Tensor):
        return Parameter(info.name, TENSOR, value.dtype, declared_shape(info.type))
    return Parameter(info.name, value.source.type)


def type_of(value: Value | None) -> onnx.TypeProto:
    if value is None:
        return onnx.TypeProto()
    if isinstance(value, Maybe):
        return onnx.helper.make_optional_type_proto(type_of(value.item))
    dtype = narrow.type_of(value) if isinstance(value, Tensor) else value.dtype
    number = onnx.helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    tensor = onnx.helper.make_tensor_type_proto(number, value.shape)
    return tensor if isinstance(value, Tensor) else onnx.helper.make_sequence_type_proto(tensor)
