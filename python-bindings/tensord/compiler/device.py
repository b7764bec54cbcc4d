"""What only kernels have: their arrays, work-item ids, shared memory, barriers and atomics."""

from __future__ import annotations

import ast
import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tensord import _dtypes, gpu
from tensord.compiler import operators
from tensord.compiler.signals import NotConstant, Refusal
from tensord.compiler.translator import DeviceArray, Translator, array_type
from tensord.compiler.values import Held, Value, compute, emit, kind_of, noun, widen
from tensord.errors import InvalidArgument

_MAX_SHARED_BYTES = 48 * 1024


def _element_kind(array: DeviceArray) -> type:
    return bool if array.dtype == "bool" else float if "float" in array.dtype else int


def _rank(array: DeviceArray) -> int:
    return len(array.shape) - len(array.indices)


def _sizes(array: DeviceArray) -> tuple[Value, ...]:
    return tuple(
        compute("ArrayDim", int, array.register, axis) if size is None else size
        for axis, size in enumerate(array.shape)
        if axis >= len(array.indices)
    )


def attribute(t: Translator, array: DeviceArray, name: str) -> Value:
    if name == "shape":
        return _sizes(array)
    if name == "size":
        multiply = functools.partial(operators.binary, t, ast.Mult)
        return functools.reduce(multiply, _sizes(array) or (1,))
    if name == "ndim":
        return _rank(array)
    if name == "dtype":
        return _dtypes.from_name(array.dtype)
    raise Refusal(f"an array in a kernel has shape, size, ndim and dtype, but no {name!r}")


def length(t: Translator, array: DeviceArray) -> Value:
    if not _rank(array):
        raise Refusal("an array without axes has no len()")
    return _sizes(array)[0]


def _select(t: Translator, array: DeviceArray, key: Value) -> DeviceArray:
    keys = key if type(key) is tuple else (key,)
    if any(isinstance(each, slice) or each is ... or each is None for each in keys):
        raise Refusal("a kernel cannot slice an array; index its elements")
    if len(keys) > _rank(array):
        raise Refusal(f"too many indices: {len(keys)} for an array of rank {_rank(array)}")
    return replace(array, indices=(*array.indices, *(operators.integer(t, k) for k in keys)))


def _element(t: Translator, array: Value, key: Value) -> DeviceArray:
    if not isinstance(array, DeviceArray):
        raise Refusal(f"an array is needed, not a {noun(array)}")
    element = _select(t, array, key)
    if _rank(element):
        raise Refusal(
            f"a kernel works on single elements, and this array takes {_rank(array)} "
            f"ind{'ex' if _rank(array) == 1 else 'ices'}"
        )
    return element


def as_number(t: Translator, array: DeviceArray) -> Held:
    element = _element(t, array, ())
    return compute("ArrayLoad", _element_kind(array), array.register, *element.indices)


def get_item(t: Translator, array: DeviceArray, key: Value) -> Value:
    part = _select(t, array, key)
    return part if _rank(part) else as_number(t, part)


def _convert(t: Translator, array: DeviceArray, value: Value) -> Value:
    value, kind = operators.number(t, value), _element_kind(array)
    if kind is bool:
        return operators.truth(t, value)
    if kind is int and kind_of(value) is float:
        return compute("CvtFI", int, value)
    return widen(value, kind)


def set_item(t: Translator, array: DeviceArray, key: Value, value: Value) -> None:
    element = _element(t, array, key)
    emit("ArrayStore", array.register, _convert(t, array, value), *element.indices)


def _position(name: str) -> Callable[..., Value]:
    def position(t: Translator, axis: Value = 0) -> Value:
        if isinstance(axis, Held):
            raise NotConstant("the axis must be known at compile time")
        if type(axis) is not int or not 0 <= axis <= 2:
            raise Refusal(f"a grid has the axes 0, 1 and 2, not {axis!r}")
        t.routine.reads_second_axis |= axis > 0
        return compute(name, int, axis)

    return position


def _shared(t: Translator, shape: Value, dtype: Value = np.float32) -> Value:
    sizes = tuple(shape) if isinstance(shape, tuple) else (shape,)
    if any(isinstance(each, Held) for each in (*sizes, dtype)):
        raise NotConstant("a shared array's shape and type must be known at compile time")
    if len(sizes) > 8 or not all(type(size) is int and size > 0 for size in sizes):
        raise Refusal("a shared array's shape is up to 8 positive ints")
    try:
        element = np.dtype(dtype)
        name = _dtypes.NAMES[_dtypes.number_of(element)]
    except (TypeError, InvalidArgument) as error:
        raise Refusal(str(error)) from None
    if element.kind == "c":
        raise Refusal("a kernel cannot use complex arrays")
    if functools.reduce(int.__mul__, sizes, element.itemsize) > _MAX_SHARED_BYTES:
        raise Refusal(f"a kernel's shared arrays hold at most {_MAX_SHARED_BYTES} bytes")
    register = t.code.compute("SharedArray", sizes, result=array_type(name, len(sizes)))
    return DeviceArray(register, name, sizes)


def _barrier(t: Translator) -> None:
    emit("Barrier")


def _atomic(t: Translator, name: str, array: Value, index: Value, *values: Value) -> Value:
    element = _element(t, array, index)
    takes = ["int32", "int64", "uint32", "uint64"]
    takes += ["float32", "float64"] if name in ("Add", "Min", "Max", "Exchange") else []
    if array.dtype not in takes:
        raise Refusal(f"this atomic operation is for {', '.join(takes)}, not {array.dtype}")
    converted = [_convert(t, array, value) for value in values]
    kind = _element_kind(array)
    return compute(f"ArrayAtomic{name}", kind, array.register, *converted, *element.indices)


def _update(name: str) -> Callable[..., Value]:
    return lambda t, array, index, value: _atomic(t, name, array, index, value)


def _subtract(t: Translator, array: Value, index: Value, value: Value) -> Value:
    return _atomic(t, "Add", array, index, operators.unary(t, ast.USub, value))


def _swap(t: Translator, array: Value, index: Value, expected: Value, value: Value) -> Value:
    return _atomic(t, "Cas", array, index, expected, value)


INTRINSICS: dict[object, Callable[..., Value]] = {
    gpu.global_id: _position("GlobalId"),
    gpu.local_id: _position("LocalId"),
    gpu.group_id: _position("GroupId"),
    gpu.global_size: _position("GlobalSize"),
    gpu.group_size: _position("GroupSize"),
    gpu.group_count: _position("GroupCount"),
    gpu.shared: _shared,
    gpu.barrier: _barrier,
    gpu.atomic_add: _update("Add"),
    gpu.atomic_sub: _subtract,
    gpu.atomic_min: _update("Min"),
    gpu.atomic_max: _update("Max"),
    gpu.atomic_and: _update("And"),
    gpu.atomic_or: _update("Or"),
    gpu.atomic_xor: _update("Xor"),
    gpu.atomic_exchange: _update("Exchange"),
    gpu.atomic_cas: _swap,
}
