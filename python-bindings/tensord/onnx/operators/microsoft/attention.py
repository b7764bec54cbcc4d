"""Attention with its projections, masks and caches, and rotary embeddings."""

from __future__ import annotations

from typing import Any

from tensord.errors import Unsupported
from tensord.onnx.operators.microsoft.domain import microsoft, plus, refuse_inputs
from tensord.onnx.operators.microsoft.quantized import integer_product
from tensord.onnx.registry import Node
from tensord.symbolic import contractions, scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.contractions import join_heads, split_heads
from tensord.symbolic.scalars import Int
from tensord.symbolic.values import Tensor

_MASKED: dict[str, Any] = {"num_heads": int, "unidirectional": 0, "scale": 0.0}
_MASKED |= {"mask_filter_value": -10000.0}
_PROJECTED = _MASKED | {"do_rotary": 0, "past_present_share_buffer": 0}


def _kept_keys(mask: Tensor, batch: Int, keys: Int) -> Tensor:
    """Where a padding mask lets a query see a key, in a shape that broadcasts to the scores."""
    if mask.rank > 3:
        raise Unsupported("a mask of rank 4 is not supported")
    if mask.rank > 1:
        return t.unsqueeze(t.greater(mask, 0), [1] if mask.rank == 3 else [1, 2])
    # The end of each sequence, and then perhaps the start of each.
    count = mask.dim(0)
    known = scalars.equal(count, batch) + scalars.equal(count, 2 * batch)
    scalars.require(known, "a mask of 3 * batch + 2 indices is not supported", Unsupported)
    bounds = t.reshape(t.cast(t.pad(mask, [0, 2 * batch - count]), "int64"), [2, batch, 1, 1, 1])
    places = t.iota(keys)
    begun = t.binary("greater_equal", places, t.select(bounds, 1))
    return t.both(begun, t.less(places, t.select(bounds, 0)))


def _attend(
    node: Node,
    qkv: tuple[Tensor, Tensor, Tensor],
    past: Int,
    mask: Tensor | None,
    bias: Tensor | None,
) -> Tensor:
    """The keys and values include `past` earlier ones."""
    q, k, v = qkv
    filtered = node.get("mask_filter_value")
    if mask:
        kept = _kept_keys(mask, q.dim(0), k.dim(2))
        bias = plus(t.where(kept, t.as_tensor(0.0, q.dtype), filtered), bias)
    causal = bool(node.get("unidirectional"))
    if causal:  # A lone query sees every key.
        past = scalars.choose(scalars.equal(q.dim(2), 1), k.dim(2), past)
    scale = node.get("scale") or None
    return join_heads(contractions.attention(q, k, v, bias, scale, causal=causal, offset=past))


def _split(x: Tensor, widths: list[Int]) -> list[Tensor]:
    starts = [0, widths[0], widths[0] + widths[1], t.END]
    return [t.narrow(x, -1, starts[i], starts[i + 1]) for i in range(3)]


def _self_attention(
    node: Node, projected: Tensor, mask: Tensor | None, past: Tensor | None, bias: Tensor | None
) -> list[Tensor]:
    node.choice("do_rotary", 0)
    node.choice("past_present_share_buffer", 0)
    widths = node.get("qkv_hidden_sizes") or [projected.dim(-1) // 3] * 3
    q, k, v = (split_heads(x, node.get("num_heads")) for x in _split(projected, widths))
    if past:
        k, v = t.concat([t.select(past, 0), k], 2), t.concat([t.select(past, 1), v], 2)
    y = _attend(node, (q, k, v), past.dim(3) if past else 0, mask, bias)
    return [y, t.stack([k, v])] if node.wants(1) else [y]


@microsoft("Attention", qkv_hidden_sizes=[list[int]], rotary_embedding_dim=0, **_PROJECTED)
def attention(
    node: Node,
    x: Tensor,
    weights: Tensor,
    bias: Tensor | None = None,
    mask: Tensor | None = None,
    past: Tensor | None = None,
    attention_bias: Tensor | None = None,
    past_length: Tensor | None = None,
) -> list[Tensor]:
    refuse_inputs(past_sequence_length=past_length)
    node.get("rotary_embedding_dim")  # It concerns do_rotary, which is refused.
    return _self_attention(node, plus(t.matmul(x, weights), bias), mask, past, attention_bias)


@microsoft("QAttention", **_PROJECTED)
def quantized_attention(
    node: Node,
    x: Tensor,
    weights: Tensor,
    bias: Tensor,
    x_scale: Tensor,
    weight_scale: Tensor,
    mask: Tensor | None = None,
    x_zero: Tensor | None = None,
    weight_zero: Tensor | None = None,
    past: Tensor | None = None,
) -> list[Tensor]:
    projected = integer_product(node, x, weights, x_scale, weight_scale, x_zero, weight_zero, bias)
    return _self_attention(node, projected, mask, past, None)


@microsoft("MultiHeadAttention", **_MASKED)
def multi_head_attention(
    node: Node,
    query: Tensor,
    key: Tensor | None = None,
    value: Tensor | None = None,
    bias: Tensor | None = None,
    mask: Tensor | None = None,
    attention_bias: Tensor | None = None,
    past_key: Tensor | None = None,
    past_value: Tensor | None = None,
    past_length: Tensor | None = None,
    indirection: Tensor | None = None,
) -> list[Tensor]:
    refuse_inputs(past_sequence_length=past_length, cache_indirection=indirection)
    heads = node.get("num_heads")

    def unpacked(x: Tensor, count: int) -> list[Tensor]:
        by_head = t.transpose(x, [3, 0, 2, 1, 4])
        return [join_heads(t.select(by_head, place)) for place in range(count)]

    if not key:
        query, key, value = unpacked(query, 3)
    elif not value:
        key, value = unpacked(key, 2)
    biases = _split(bias, [query.dim(-1)] * 2) if bias else [None] * 3
    # Keys and values that come by head were projected by an earlier call, bias and all.
    q, k, v = (
        x if x.rank == 4 else split_heads(plus(x, own), heads)
        for x, own in zip((query, key, value), biases, strict=True)
    )
    past: Int = 0
    if past_key and past_value:
        k, v, past = t.concat([past_key, k], 2), t.concat([past_value, v], 2), past_key.dim(2)
    return [_attend(node, (q, k, v), past, mask, attention_bias), k, v]


def _rotated(x: Tensor, places: Tensor, cos: Tensor, sin: Tensor, interleaved: bool) -> Tensor:
    """Turns pairs of each head's first elements by the angles at `places` (batch, length)."""
    y, half, stack = t.widened(x), cos.dim(1), x.dims()[:3]
    cos, sin = (t.unsqueeze(t.cast(t.take(table, places, 0), y.dtype), [1]) for table in (cos, sin))
    axis, split = (4, [half, 2]) if interleaved else (3, [2, half])
    pairs = t.reshape(t.narrow(y, 3, 0, 2 * half), [*stack, *split])
    cos, sin = t.unsqueeze(cos, [axis]), t.stack([t.unary("negative", sin), sin], axis)
    turned = t.add(t.multiply(pairs, cos), t.multiply(t.flip(pairs, axis), sin))
    y = t.cast(t.reshape(turned, [*stack, 2 * half]), x.dtype)
    rest = x.dim(3) - 2 * half
    return t.branch(rest, lambda: t.concat([y, t.narrow(x, 3, 2 * half)], 3), lambda: y)


def _counted_from(starts: Tensor, length: Int) -> Tensor:
    return t.add(t.reshape(t.cast(starts, "int64"), [-1, 1]), t.iota(length))


@microsoft(
    "RotaryEmbedding",
    interleaved=0,
    num_heads=0,
    rotary_embedding_dim=0,
    is_packed_batching=0,
    scale=1.0,
)
def rotary_embedding(node: Node, x: Tensor, places: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
    node.choice("is_packed_batching", 0)
    node.choice("scale", 1.0)
    heads, turned, width = node.get("num_heads"), node.get("rotary_embedding_dim"), 2 * cos.dim(1)
    y = x if x.rank == 4 else split_heads(x, heads if turned else x.dim(2) // width)
    scalars.require(scalars.equal(turned or y.dim(3), width), "the caches have the wrong width")
    places = places if places.rank == 2 else _counted_from(places, y.dim(2))
    y = _rotated(y, places, cos, sin, node.get("interleaved"))
    return y if x.rank == 4 else join_heads(y)


def _cached(past: Tensor | None, new: Tensor, places: Tensor, total: Int) -> Tensor:
    """The past up to `places` (batch, length), the new entries there, and then zeros."""
    if not past:
        return new
    room = scalars.maximum(total, past.dim(2))
    places = t.unsqueeze(places, [1, 3])
    earlier = t.less(t.unsqueeze(t.iota(room), [1]), t.narrow(places, 2, 0, 1))
    kept = t.where(earlier, t.pad(past, [0, 0, 0, 0, 0, 0, room - past.dim(2), 0]), 0)
    return t.scatter("last", kept, t.broadcast(places, new.dims()), new, 2)


@microsoft(
    "GroupQueryAttention",
    num_heads=int,
    kv_num_heads=int,
    scale=0.0,
    softcap=0.0,
    causal=1,
    local_window_size=-1,
    do_rotary=0,
    rotary_interleaved=0,
    smooth_softmax=0,
    qk_output=0,
)
def group_query_attention(
    node: Node,
    query: Tensor,
    key: Tensor | None,
    value: Tensor | None,
    past_key: Tensor | None,
    past_value: Tensor | None,
    lasts: Tensor,
    total_length: Tensor,
    cos: Tensor | None = None,
    sin: Tensor | None = None,
    position_ids: Tensor | None = None,
    bias: Tensor | None = None,
    head_sink: Tensor | None = None,
    k_scale: Tensor | None = None,
    v_scale: Tensor | None = None,
    q_norm: Tensor | None = None,
    k_norm: Tensor | None = None,
    query_lengths: Tensor | None = None,
) -> list[Tensor]:
    refuse_inputs(head_sink=head_sink, k_scale=k_scale, v_scale=v_scale)
    refuse_inputs(q_norm_weight=q_norm, k_norm_weight=k_norm, query_seqlens=query_lengths)
    node.choice("smooth_softmax", 0, -1)
    node.choice("qk_output", 0)
    node.choice("causal", 1)
    heads, groups = node.get("num_heads"), node.get("kv_num_heads")
    if not key or not value:
        depth = query.dim(2) // (heads + 2 * groups)
        query, key, value = _split(query, [heads * depth, groups * depth])
    q, k, v = split_heads(query, heads), split_heads(key, groups), split_heads(value, groups)
    length, total = q.dim(2), total_length.index()
    continues = 1 - scalars.equal(length, total)
    if not past_key:
        scalars.require(1 - continues, "without a past, the total length must be the query's")
    # A prompt starts at 0 and may be padded at its end. What continues one is not padded.
    pasts = t.subtract(t.reshape(t.cast(lasts, "int64"), [-1, 1]), length - 1)
    pasts = t.multiply(pasts, continues)
    places, interleaved = _counted_from(pasts, length), node.get("rotary_interleaved")
    if node.get("do_rotary"):
        if not cos or not sin:
            raise ValueError("do_rotary needs cos_cache and sin_cache")
        angles = places
        if position_ids:
            given = position_ids.with_rank(2)
            first = t.narrow(t.reshape(given, [-1]), 0, 0, 1)
            angles = t.branch(continues, lambda: given, lambda: _counted_from(first, length))
        q, k = (_rotated(x, angles, cos, sin, interleaved) for x in (q, k))
    k, v = _cached(past_key, k, places, total), _cached(past_value, v, places, total)
    window = node.get("local_window_size")
    y = contractions.attention(
        q,
        t.narrow(k, 2, 0, total),
        t.narrow(v, 2, 0, total),
        bias and t.narrow(bias, 3, 0, total),
        node.get("scale") or None,
        causal=True,
        offset=pasts,
        window=(window - 1 if window > 0 else -1, 0),
        cap=node.get("softcap"),
    )
    return [join_heads(y), k, v]
