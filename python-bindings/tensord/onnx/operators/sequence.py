"""Sequences and optionals, as lists."""

from __future__ import annotations

import functools

import onnx

from tensord.bytecode import INT, TENSOR, Operand, Register, list_of
from tensord.onnx import model, values
from tensord.onnx.operators.control import stacked
from tensord.onnx.registry import Node, operator
from tensord.onnx.values import Maybe, TensorSequence, Value
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Int, Scalar, code
from tensord.symbolic.values import Tensor, common_shape, constant, emit


def _length(items: TensorSequence | Maybe) -> Scalar:
    return Scalar(code().compute("Len", items.source))


def _splice(items: TensorSequence, start: Int, end: Int, middle: list[Operand]) -> Register:
    """items[:start] + middle + items[end:]"""
    kind = items.source.type
    head, tail = (
        code().compute("ListSlice", items.source, *map(scalars.operand, bounds), 1, result=kind)
        for bounds in ((0, start), (end, t.END))
    )
    for item in middle:
        code().emit("ListPush", head, item)
    return code().compute("Concat", head, tail, result=kind)


def _position(items: TensorSequence, given: Tensor, spare: int) -> Int:
    place, length = given.index(), _length(items)
    place = place + length * scalars.less(place, 0)
    valid = scalars.less(-1, place) * scalars.less(place, length + spare)
    scalars.require(valid, "the position is outside the sequence")
    return place


@operator("SequenceEmpty")
def empty(node: Node) -> TensorSequence:
    return TensorSequence(node.dtype("dtype", "float32"), None, code().new_list(TENSOR), empty=True)


@operator("SequenceConstruct")
def construct(node: Node, *items: Tensor) -> TensorSequence:
    shape = functools.reduce(common_shape, (item.shape for item in items))
    source = code().new_list(TENSOR, [item.operand() for item in items])
    return TensorSequence(t.common_type(*items), shape, source)


@operator("SequenceLength")
def length(node: Node, items: TensorSequence) -> Tensor:
    return t.as_tensor(_length(items), "int64")


@operator("SequenceAt")
def at(node: Node, items: TensorSequence, place: Tensor) -> Tensor:
    return items.item(place.index())


@operator("SequenceInsert")
def insert(node: Node, items: TensorSequence, x: Tensor, given: Tensor | None = None) -> Value:
    place = _position(items, given, 1) if given else t.END
    source = _splice(items, place, place, [x.operand()])
    return values.either(items, TensorSequence(x.dtype, x.shape, source), source)


@operator("SequenceErase")
def erase(node: Node, items: TensorSequence, given: Tensor | None = None) -> Value:
    place = _position(items, given or constant(-1), 0)
    return values.held_in(items, _splice(items, place, place + 1, []))


@operator("ConcatFromSequence")
def concat(node: Node, items: TensorSequence) -> Tensor:
    axis = node.get("axis")
    if node.get("new_axis"):
        return stacked(items, axis)
    shape = items.shape and tuple(
        None if other == axis % len(items.shape) else size for other, size in enumerate(items.shape)
    )
    return emit("TensorConcat", items.dtype, shape, items.source, axis)


@operator("SplitToSequence")
def split(node: Node, x: Tensor, given: Tensor | None = None) -> TensorSequence:
    axis, drops = node.get("axis"), not node.get("keepdims") and not given
    total, parts, start = x.dim(axis), code().new_list(TENSOR), Scalar(code().variable(0))
    sizes = None
    each: Int = 1
    if given and given.rank:
        sizes = code().compute("TensorToList", given.operand(), result=list_of(INT))
        count: Int = given.size()
    else:
        each = given.index() if given else 1
        scalars.require(scalars.less(0, each), "the size of the parts must be positive")
        count = scalars.divide_up(total, each)
    with code().count(scalars.operand(count)) as (place, _):
        end = start + (Scalar(code().compute("GetE", sizes, place, result=INT)) if sizes else each)
        part = t.select(x, start, axis) if drops else t.narrow(x, axis, start, end)
        code().emit("ListPush", parts, part.operand())
        code().assign(start.register, end.register)
    if sizes:
        scalars.require(scalars.equal(start, total), "the parts do not add up to the axis's size")
    return TensorSequence(x.dtype, part.shape, parts)


@operator("Optional")
def optional(node: Node, item: Tensor | TensorSequence | None = None) -> Maybe:
    declared = node.get("type")
    if item:
        return values.some(item)
    absent = model.declared_value(onnx.helper.make_optional_type_proto(declared))
    assert isinstance(absent, Maybe)
    code().emit("NewList", absent.source)
    return absent


@operator("OptionalHasElement")
def has_element(node: Node, value: Value | None = None) -> Tensor:
    return t.as_tensor(_length(value) if isinstance(value, Maybe) else value is not None, "bool")


@operator("OptionalGetElement")
def get_element(node: Node, value: Value) -> Value:
    return value.content() if isinstance(value, Maybe) else value
