"""Reductions and running totals."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tensord.bytecode import Register
from tensord.onnx.operators.shape import as_matrix, attribute_or_input
from tensord.onnx.registry import Node, operator
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Ints, Scalar, code
from tensord.symbolic.values import Tensor, constant, emit, is_float

# Reduces a tensor over a node's axes; the flag keeps them whatever the node says.
Reducer = Callable[[str, Tensor, bool], Tensor]


def limits(dtype: str) -> tuple[Tensor, Tensor]:
    """The least and greatest values of a type."""
    if is_float(dtype):
        return constant(-np.inf, dtype), constant(np.inf, dtype)
    if dtype == "bool":
        return constant(False), constant(True)
    return constant(np.iinfo(dtype).min, dtype), constant(np.iinfo(dtype).max, dtype)


def extreme(how: str, x: Tensor, axes: Ints, keep: bool) -> Tensor:
    """Over no elements ONNX gives the type's limit, where the instruction would trap."""

    def limit() -> Tensor:
        sizes = t.reduce("sum", x, axes, keep).sizes()
        return t.full(x.dtype, sizes, limits(x.dtype)[how == "min"])

    return t.branch(x.size(), lambda: t.reduce(how, x, axes, keep), limit)


def _inexact(x: Tensor) -> Tensor:
    return t.widened(x) if is_float(x.dtype) else t.cast(x, "float64")


def _log_of_shifted(shifted: Tensor, total: Callable[[Tensor], Tensor]) -> Tensor:
    """log(total(exp(shifted))), whose peak is 0. The peak's 1 would round a small result away."""
    peaks = t.equal(shifted, 0)
    others = total(t.where(peaks, 0, t.unary("exp", shifted)))
    ties = t.subtract(total(t.cast(peaks, shifted.dtype)), 1)
    return t.unary("log1p", t.add(others, ties))


def _log_sum_exp(over: Reducer, x: Tensor) -> Tensor:
    peak = over("max", x, True)
    peak = t.where(t.unary("isfinite", peak), peak, 0)
    rest = _log_of_shifted(t.subtract(x, peak), lambda y: over("sum", y, False))
    return t.add(rest, t.reshape(peak, rest.sizes()))


def _mean(over: Reducer, x: Tensor) -> Tensor:
    if is_float(x.dtype):
        return over("mean", x, False)
    total = over("sum", t.cast(x, "int64"), False)
    return t.binary("trunc_divide", total, x.size() // scalars.maximum(total.size(), 1))


_REDUCTIONS: dict[str, Callable[[Reducer, Tensor], Tensor]] = {
    "ReduceSum": lambda over, x: over("sum", x, False),
    "ReduceProd": lambda over, x: over("prod", x, False),
    "ReduceMax": lambda over, x: over("max", x, False),
    "ReduceMin": lambda over, x: over("min", x, False),
    "ReduceMean": _mean,
    "ReduceL1": lambda over, x: over("sum", t.unary("abs", x), False),
    "ReduceSumSquare": lambda over, x: over("sum", t.unary("square", x), False),
    "ReduceL2": lambda over, x: t.unary("sqrt", over("sum", t.unary("square", _inexact(x)), False)),
    "ReduceLogSum": lambda over, x: t.unary("log", over("sum", _inexact(x), False)),
    "ReduceLogSumExp": lambda over, x: _log_sum_exp(over, _inexact(x)),
}


@operator(*_REDUCTIONS)
def reduce(node: Node, x: Tensor, given: Tensor | None = None) -> Tensor:
    return _reduce(node.type, node, x, given)


@operator("Log")
def log(node: Node, x: Tensor) -> Tensor:
    """The logarithm of a sum of exponentials neither overflows nor loses small terms."""
    total = node.maker(0, "ReduceSum")
    powers = total.maker(0, "Exp") if total else None
    if total and powers:
        operands = [y for y in (*powers.inputs, *total.inputs[1:]) if isinstance(y, Tensor)]
        return _reduce("ReduceLogSumExp", total, *operands)
    return t.unary("log", x)


def _reduce(name: str, node: Node, x: Tensor, given: Tensor | None = None) -> Tensor:
    axes, keeps = attribute_or_input(node, "axes", given), bool(node.get("keepdims"))
    none_means_none = node.get("noop_with_empty_axes")

    def over(how: str, y: Tensor, keep: bool) -> Tensor:
        if how in ("max", "min"):
            return extreme(how, y, axes, keep or keeps)
        return t.reduce(how, y, axes, keep or keeps)

    def result(reducer: Reducer) -> Tensor:
        return t.cast(_REDUCTIONS[name](reducer, x), x.dtype)

    if not none_means_none:
        return result(over)
    count = Scalar(code().compute("Len", axes)) if isinstance(axes, Register) else len(axes)
    return t.branch(count, lambda: result(over), lambda: result(lambda how, y, keep: y))


@operator("ArgMax", "ArgMin")
def arg_extreme(node: Node, x: Tensor) -> Tensor:
    how, axis, keep = node.type.lower(), node.get("axis"), bool(node.get("keepdims"))
    if node.get("select_last_index"):
        return t.subtract(x.dim(axis) - 1, t.reduce(how, t.flip(x, axis), [axis], keep))
    return t.reduce(how, x, [axis], keep)


@operator("CumSum", "CumProd")
def accumulate(node: Node, x: Tensor, given: Tensor) -> Tensor:
    how, axis, backwards = node.type[3:].lower(), given.index(), node.get("reverse")
    y = t.scan(how, t.flip(x, axis) if backwards else x, axis)
    if node.get("exclusive"):
        befores = [scalars.equal(axis % x.rank, other) for other in range(x.rank)]
        y = t.narrow(t.pad(y, befores + [0] * x.rank, int(how == "prod")), axis, 0, -1)
    y = t.flip(y, axis) if backwards else y
    return Tensor(x.dtype, x.shape, code().load(y.operand()))


def _log_softmax(x: Tensor, axis: int) -> Tensor:
    shifted = t.subtract(x, extreme("max", x, [axis], True))
    return t.subtract(shifted, _log_of_shifted(shifted, lambda y: t.reduce("sum", y, [axis], True)))


@operator("Softmax", "LogSoftmax", "Hardmax")
def softmax(node: Node, x: Tensor) -> Tensor:
    def apply(y: Tensor, axis: int) -> Tensor:
        if node.type == "Softmax":
            return emit("TensorSoftmax", y.dtype, y.shape, y, axis)
        if node.type == "LogSoftmax":
            return t.cast(_log_softmax(t.widened(y), axis), y.dtype)
        places = t.along(t.iota(y.dim(axis)), axis, -axis if axis < 0 else y.rank)

        def marked() -> Tensor:
            return t.cast(t.equal(places, t.reduce("argmax", y, [axis], True)), y.dtype)

        return t.branch(y.dim(axis), marked, lambda: y)

    axis = node.get("axis")
    if node.version >= 13 or axis == -1 or (x.shape and axis == x.rank - 1):
        return apply(x, axis)
    return t.reshape(apply(as_matrix(x, axis), 1), x.sizes())
