"""The einsum and attention instructions, with the shapes of their results."""

from __future__ import annotations

import re
from collections.abc import Sequence

from tensord.bytecode import TENSOR
from tensord.errors import ShapeError
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Int, Number, Scalar, code
from tensord.symbolic.values import Shape, Tensor, emit

_SUBSCRIPTS = re.compile(r"[a-zA-Z]*(\.\.\.)?[a-zA-Z]*")
_SPARE = "01234567"  # the labels of an ellipsis's axes


def _einsum_shape(equation: str, shapes: Sequence[Shape]) -> Shape:
    left, arrow, output = equation.partition("->")
    terms = left.split(",")
    if len(terms) != len(shapes) or not all(map(_SUBSCRIPTS.fullmatch, (*terms, output))):
        raise ShapeError(f"einsum: {equation!r} is not an equation for {len(shapes)} operands")
    if not arrow:
        output = "..." + "".join(sorted(c for c in left if c.isalpha() and left.count(c) == 1))
    letters = output.replace(".", "")
    if len(set(letters)) < len(letters) or not set(letters) <= set(left):
        raise ShapeError("einsum: the output must name distinct axes of the operands")
    sizes: dict[str, set[int | None]] = {}
    for place, (term, shape) in enumerate(zip(terms, shapes, strict=True)):
        if shape is None and "..." in term:
            return None
        shape = (None,) * len(term) if shape is None else shape
        spare = len(shape) - len(term.replace(".", ""))
        if spare < 0 or (spare and "..." not in term):
            raise ShapeError(f"einsum: {term!r} does not fit operand {place}, of rank {len(shape)}")
        own: dict[str, int] = {}
        for label, size in zip(term.replace("...", _SPARE[:spare][::-1]), shape, strict=True):
            known = sizes.setdefault(label, set())
            known.add(size)
            if len(known - {1, None}) > 1 or (
                size is not None and own.setdefault(label, size) != size
            ):
                name = label if label.isalpha() else "..."
                raise ShapeError(f"einsum: the axes named {name} differ in size")
    output = output.replace("...", "".join(c for c in reversed(_SPARE) if c in sizes))
    return tuple((t.broadcast_shapes(*((n,) for n in sizes[c])) or ())[0] for c in output)


def einsum(equation: str, tensors: Sequence[Tensor]) -> Tensor:
    equation = equation.replace(" ", "")
    shape = _einsum_shape(equation, [x.shape for x in tensors])
    items = code().new_list(TENSOR, [x.operand() for x in tensors])
    return emit("TensorEinsum", t.common_type(*tensors), shape, equation, items)


def split_heads(x: Tensor, heads: Int) -> Tensor:
    """From (batch, length, heads * depth) to (batch, heads, length, depth)."""
    batch, length, width = x.with_rank(3).dims()
    return t.transpose(t.reshape(x, [batch, length, heads, width // heads]), [0, 2, 1, 3])


def join_heads(x: Tensor) -> Tensor:
    batch, heads, length, depth = x.dims()
    return t.reshape(t.transpose(x, [0, 2, 1, 3]), [batch, length, heads * depth])


def attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    mask: Tensor | None = None,
    scale: Number | None = None,
    *,
    causal: bool = False,
    offset: Tensor | Int = 0,
    window: tuple[Int, Int] = (-1, -1),
    cap: Number = 0.0,
) -> Tensor:
    """TensorFlashAttention. The scale defaults to one over the root of the depth."""
    if scale is None:
        depth = scalars.real(q.dim(-1))
        if isinstance(depth, Scalar):
            scale = Scalar(code().compute("PowF", depth.register, -0.5))
        else:
            scale = max(depth, 1) ** -0.5
    shape: Shape = None
    others = [x.shape for x in (k, v, mask) if x]
    if q.shape and v.shape and None not in others:
        stacks = [(own or ())[:-2] for own in others]
        if q.shape[-3:-2] not in ((), (1,)):  # Then there are as many heads as the queries have.
            stacks = [(*stack[:-1], 1) for stack in stacks]
        shape = (*(t.broadcast_shapes(q.shape[:-2], *stacks) or ()), q.shape[-2], v.shape[-1])
    reach = scalars.list_operand([window[0], 0 if causal else window[1]])
    settings = scalars.real(scale), scalars.real(cap), offset, reach
    return emit(
        "TensorFlashAttention", t.common_type(q, k, v), shape, q, k, v, mask or 0.0, *settings
    )
