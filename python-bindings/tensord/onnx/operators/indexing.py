"""Operators that pick or place elements by index or by value."""

from __future__ import annotations

from collections.abc import Sequence

from tensord.errors import Unsupported
from tensord.onnx.operators.shape import as_matrix
from tensord.onnx.registry import Node, operator
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Int, Scalar, code
from tensord.symbolic.values import Tensor, is_float

_COMBINE = {"none": "last", "add": "sum", "mul": "prod", "max": "max", "min": "min", "mean": "sum"}


def _positions(x: Tensor, axis: int) -> Tensor:
    """0, 1, ... along one axis of x."""
    return t.along(t.iota(x.dim(axis)), axis, x.rank)


def _flat_index(indices: Sequence[Tensor], sizes: Sequence[Int]) -> Tensor:
    """The place in C order. Looking each index up checks it, and resolves a negative one."""
    flat = t.take(t.iota(sizes[0]), indices[0], 0)
    for index, size in zip(indices[1:], sizes[1:], strict=True):
        flat = t.add(t.multiply(flat, size), t.take(t.iota(size), index, 0))
    return flat


@operator("Gather")
def gather(node: Node, x: Tensor, indices: Tensor) -> Tensor:
    return t.take(x, indices, node.get("axis"))


@operator("GatherElements")
def gather_elements(node: Node, x: Tensor, indices: Tensor) -> Tensor:
    x = x.with_rank(indices.rank) if x.shape is None else x
    axis, indices = x.axis(node.get("axis")), indices.with_rank(x.rank)
    for other in range(x.rank):
        if other != axis:
            x = t.narrow(x, other, 0, indices.dim(other))
    return t.gather(x, indices, axis)


@operator("GatherND")
def gather_nd(node: Node, x: Tensor, indices: Tensor) -> Tensor:
    batch, parts = node.get("batch_dims", 0), _index_parts(indices)
    parts = [_positions(parts[0], axis) for axis in range(batch)] + parts
    dims, count = x.dims(), len(parts)
    rows = t.reshape(x, [scalars.product(dims[:count]), *dims[count:]])
    return t.take(rows, _flat_index(parts, dims[:count]), 0)


def _index_parts(indices: Tensor) -> list[Tensor]:
    count = indices.dim(-1)
    if not isinstance(count, int):
        raise Unsupported("the last size of the indices is not known at import")
    return [t.select(indices, place, -1) for place in range(count)]


def _scatter(node: Node, x: Tensor, indices: Tensor, updates: Tensor, axis: int) -> Tensor:
    how = node.choice("reduction", *_COMBINE)
    result = t.scatter(_COMBINE[how], x, indices, updates, axis)
    if how != "mean":
        return result
    ones = [t.full(x.dtype, like.sizes(), 1) for like in (x, updates)]
    counts = t.scatter("sum", ones[0], indices, ones[1], axis)
    return t.binary("divide" if is_float(x.dtype) else "floor_divide", result, counts)


@operator("Scatter", "ScatterElements")
def scatter_elements(node: Node, x: Tensor, indices: Tensor, updates: Tensor) -> Tensor:
    axis, indices = x.axis(node.get("axis")), indices.with_rank(x.rank)
    others = [other for other in range(x.rank) if other != axis]
    sizes = [scalars.static([tensor.dim(other) for other in others]) for tensor in (x, indices)]
    if sizes[0] is not None and sizes[0] == sizes[1]:
        return _scatter(node, x, indices, updates, axis)
    # The indices may cover only a corner of the other axes.
    parts = [indices if other == axis else _positions(indices, other) for other in range(x.rank)]
    flat = [t.reshape(tensor, [-1]) for tensor in (x, _flat_index(parts, x.dims()), updates)]
    return t.reshape(_scatter(node, flat[0], flat[1], flat[2], 0), x.dims())


@operator("ScatterND")
def scatter_nd(node: Node, x: Tensor, indices: Tensor, updates: Tensor) -> Tensor:
    parts, dims = _index_parts(indices), x.dims()
    rows = _flat_index(parts, dims[: len(parts)])
    height, width = scalars.product(dims[: len(parts)]), scalars.product(dims[len(parts) :])
    sizes = [rows.size(), width]
    rows = t.broadcast(t.reshape(rows, [sizes[0], 1]), sizes)
    result = _scatter(node, t.reshape(x, [height, width]), rows, t.reshape(updates, sizes), 0)
    return t.reshape(result, dims)


@operator("TensorScatter")
def write_cache(node: Node, cache: Tensor, update: Tensor, starts: Tensor | None = None) -> Tensor:
    axis = cache.axis(node.get("axis"))
    places = _positions(update.with_rank(cache.rank), axis)
    if starts:
        places = t.add(places, t.along(starts, 0, cache.rank))
    if node.choice("mode", "linear", "circular") == "circular":
        places = t.binary("remainder", places, cache.dim(axis))
    return t.scatter("last", cache, t.broadcast(places, update.sizes()), update, axis)


@operator("TopK")
def top_k(node: Node, x: Tensor, given: Tensor | None = None) -> list[Tensor]:
    axis, k = node.get("axis"), given.index() if given else node.get("k")
    node.get("sorted")  # Sorted results suit both settings.
    scalars.require(scalars.equal(k // (x.dim(axis) + 1), 0), "k is out of range")
    indices = t.narrow(t.argsort(x, axis, bool(node.get("largest", 1))), axis, 0, k)
    return [t.gather(x, indices, axis), indices]


@operator("OneHot")
def one_hot(node: Node, indices: Tensor, depth: Tensor, values: Tensor) -> Tensor:
    axis, count = node.get("axis"), t.cast(depth, "int64").index()
    indices = t.unsqueeze(t.cast(indices, "int64"), [axis])
    indices = t.where(t.less(indices, 0), t.add(indices, count), indices)
    classes = t.along(t.iota(count), axis, -axis if axis < 0 else indices.rank)
    return t.where(t.equal(indices, classes), t.select(values, 1), t.select(values, 0))


def true_places(mask: Tensor) -> Tensor:
    """Where the flattened mask is true. The data decides this size, so it forces a wait."""
    flags = t.cast(t.reshape(mask, [-1]), "int64")
    count = t.reduce("sum", flags).index()
    slots = t.multiply(t.scan("sum", flags, 0), flags)  # Slot 0 takes the false ones.
    places = t.scatter("last", t.full("int64", [count + 1], 0), slots, t.iota(flags.size()), 0)
    return t.narrow(places, 0, 1)


@operator("NonZero")
def non_zero(node: Node, x: Tensor) -> Tensor:
    places, dims = true_places(t.cast(x, "bool")), x.dims() or [1]
    rows = [
        t.binary("floor_divide", places, scalars.product(dims[axis + 1 :]))
        for axis in range(len(dims))
    ]
    return t.stack([t.binary("remainder", row, size) for row, size in zip(rows, dims, strict=True)])


@operator("Compress")
def compress(node: Node, x: Tensor, condition: Tensor) -> Tensor:
    axis = node.get("axis")
    if axis is None:
        x, axis = t.reshape(x, [-1]), 0
    return t.take(x, true_places(t.narrow(condition, 0, 0, x.dim(axis))), axis)


@operator("Unique")
def unique(node: Node, x: Tensor) -> list[Tensor]:
    axis = node.get("axis")
    if axis is None:
        x, axis = t.reshape(x, [-1]), 0
    rows = as_matrix(t.move_axis(x, axis, 0), 1)
    count, width = rows.dims()
    # Sorting stably by each column, last to first, sorts the rows.
    state = code().variable(t.iota(count).operand())
    order = Tensor("int64", (None,), state)
    with code().count(scalars.operand(width)) as (column, _):
        keys = t.take(t.select(rows, -1 - Scalar(column), 1), order, 0)
        code().assign(state, t.take(order, t.argsort(keys, 0), 0).operand())
    rows = t.take(rows, order, 0)
    differs = t.binary("not_equal", t.narrow(rows, 0, 1), t.narrow(rows, 0, 0, -1))
    fresh = t.narrow(t.pad(t.reduce("any", differs, [1]), [1, 0], True), 0, 0, count)
    starts = true_places(fresh)
    first = t.take(order, starts, 0)
    counts = t.subtract(t.narrow(t.pad(starts, [0, 1], count), 0, 1), starts)
    groups = t.subtract(t.scan("sum", t.cast(fresh, "int64"), 0), 1)
    inverse = t.take(groups, t.argsort(order, 0), 0)
    if not node.get("sorted"):
        seen = t.argsort(first, 0)
        first, counts = t.take(first, seen, 0), t.take(counts, seen, 0)
        inverse = t.take(t.argsort(seen, 0), inverse, 0)
    return [t.take(x, first, axis), first, inverse, counts]


def reverse_prefixes(x: Tensor, lengths: Tensor, time_axis: int, batch_axis: int) -> Tensor:
    times, ends = _positions(x, time_axis), t.along(t.cast(lengths, "int64"), batch_axis, x.rank)
    places = t.where(t.less(times, ends), t.subtract(t.subtract(ends, 1), times), times)
    return t.gather(x, t.broadcast(places, x.dims()), time_axis)


@operator("ReverseSequence")
def reverse_sequence(node: Node, x: Tensor, lengths: Tensor) -> Tensor:
    return reverse_prefixes(x, lengths, node.get("time_axis"), node.get("batch_axis"))
