"""Attention."""

from __future__ import annotations

from tensord.errors import InvalidArgument, ShapeError
from tensord.namespace import operands
from tensord.namespace.dispatch import ArrayLike, operation
from tensord.namespace.operands import IntsLike, differ, known_shape, spell, tensor
from tensord.namespace.promotion import kind
from tensord.nn._operands import floats, real
from tensord.symbolic import contractions
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Int
from tensord.symbolic.values import Shape, Tensor

__all__ = ["attention", "flash_attention", "scaled_dot_product_attention"]


def _check_shapes(q: Tensor, k: Tensor, v: Tensor, mask: Tensor | None, offset: Shape) -> None:
    qs, ks, vs = map(known_shape, (q, k, v))
    if min(map(len, (qs, ks, vs))) < 2 or differ(qs[-1], ks[-1]) or differ(ks[-2], vs[-2]):
        raise ShapeError(
            f"attention: queries {spell(qs)}, keys {spell(ks)} and values {spell(vs)} are not "
            "(..., m, d), (..., n, d) and (..., n, e)"
        )
    if qs[-1] == 0:
        raise ShapeError(f"attention: the queries {spell(qs)} have no depth")
    stack = operands.broadcast_shape("attention", ks[:-2], vs[:-2])
    if stack and len(qs) > 2 and qs[-3] and stack[-1] and qs[-3] % stack[-1] == 0:
        stack = (*stack[:-1], 1)  # Runs of heads share their keys.
    stack = operands.broadcast_shape("attention", qs[:-2], stack) or ()
    operands.check_stretches(offset, stack)
    if mask:
        operands.check_stretches(mask.shape, (*stack, qs[-2], ks[-2]))


@operation
def flash_attention(
    query: ArrayLike,
    key: ArrayLike,
    value: ArrayLike,
    attn_mask: ArrayLike = None,
    *,
    is_causal: bool = False,
    scale: float | None = None,
    window_size: IntsLike = (-1, -1),
    softcap: float = 0.0,
    offset: ArrayLike = None,
) -> ArrayLike:
    """`attention` for queries that continue a sequence, with a sliding window and capped scores.

    Query i stands at key i + offset. By default the last query stands at the last key.
    """
    q, k, v = (floats("attention", x) for x in (query, key, value))
    mask = None if attn_mask is None else tensor(attn_mask)
    if mask and kind(mask.dtype) not in "bf":
        raise InvalidArgument(f"attention: the mask is bool or a float type, not {mask.dtype}")
    shifts = None if offset is None or operands.is_number(offset) else tensor(offset)
    if shifts and kind(shifts.dtype) not in "iu":
        raise InvalidArgument(f"attention: offsets are integers, not {shifts.dtype}")
    _check_shapes(q, k, v, mask, shifts.shape if shifts else ())
    window = [operands.integer(count) for count in operands.several(window_size)]
    if len(window) != 2:
        raise ShapeError("attention: window_size is the number of keys before, and after")
    shift: Tensor | Int = shifts or (
        k.dim(-2) - q.dim(-2) if offset is None else operands.integer(offset)
    )
    dtype = operands.common_type(q, k, v)
    return contractions.attention(
        t.cast(q, dtype),
        t.cast(k, dtype),
        t.cast(v, dtype),
        mask,
        None if scale is None else real(scale),
        causal=bool(operands.fixed(is_causal, "is_causal")),
        offset=shift,
        window=(window[0], window[1]),
        cap=real(softcap),
    )


@operation
def attention(
    query: ArrayLike,
    key: ArrayLike,
    value: ArrayLike,
    attn_mask: ArrayLike = None,
    *,
    is_causal: bool = False,
    scale: float | None = None,
) -> ArrayLike:
    """softmax(query @ key.mT * scale + attn_mask) @ value. If causal, query i sees keys 0 to i."""
    return flash_attention(query, key, value, attn_mask, is_causal=is_causal, scale=scale, offset=0)


@operation
def scaled_dot_product_attention(
    query: ArrayLike,
    key: ArrayLike,
    value: ArrayLike,
    attn_mask: ArrayLike = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    *,
    scale: float | None = None,
    enable_gqa: bool = True,
) -> ArrayLike:
    """`attention`, as PyTorch calls it. Heads may always be grouped, and there is no dropout."""
    if dropout_p != 0:
        raise InvalidArgument("attention: dropout_p must be the constant 0")
    return attention(query, key, value, attn_mask, is_causal=is_causal, scale=scale)
