"""Determinants, by Gaussian elimination with partial pivoting."""

from __future__ import annotations

from collections.abc import Sequence

from tensord.onnx.operators.control import iterate
from tensord.onnx.registry import Node, operator
from tensord.onnx.values import Value
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.values import Tensor


def _eliminate(number: object, state: list[Value], *_: object) -> Sequence[Value]:
    """Takes the first row and column off each matrix, and its pivot into the product."""
    a, product = state
    assert isinstance(a, Tensor)
    assert isinstance(product, Tensor)
    count, size = a.dims()[:2]
    best = t.reduce("argmax", t.unary("abs", t.narrow(a, 2, 0, 1)), [1], True)
    row = t.gather(a, t.broadcast(best, [count, 1, size]), 1)
    swapped = t.equal(t.along(t.iota(size), 1, 3), best)
    rest, pivot = t.narrow(t.where(swapped, t.narrow(a, 1, 0, 1), a), 1, 1), t.narrow(row, 2, 0, 1)
    factors = t.divide(t.narrow(rest, 2, 0, 1), t.where(t.equal(pivot, 0), 1, pivot))
    rest = t.subtract(t.narrow(rest, 2, 1), t.multiply(factors, t.narrow(row, 2, 1)))
    return [rest, t.multiply(product, t.where(t.equal(best, 0), pivot, t.unary("negative", pivot)))]


@operator("Det")
def determinant(node: Node, x: Tensor) -> Tensor:
    *outer, rows, columns = x.dims()
    scalars.require(scalars.equal(rows, columns), "the matrices must be square")
    a = t.reshape(t.widened(x), [scalars.product(outer), rows, rows])
    (_, product), _ = iterate(rows, [a, t.full(a.dtype, [a.dim(0), 1, 1], 1)], _eliminate, 0)
    assert isinstance(product, Tensor)
    return t.cast(t.reshape(product, outer), x.dtype)
