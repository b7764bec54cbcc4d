"""Operators that make tensors, or rearrange them without looking at the elements."""

from __future__ import annotations

from tensord.bytecode import INT, Register
from tensord.errors import Unsupported
from tensord.onnx import model, narrow
from tensord.onnx.registry import Node, operator
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Int, Ints, Scalar, code
from tensord.symbolic.values import Tensor, constant, emit, from_ints, is_float


def attribute_or_input(node: Node, name: str, given: Tensor | None) -> Ints:
    """Integers that later opsets moved from an attribute to an input; none if absent."""
    values: Ints = given.int_list() if given else node.get(name, [])
    return values


@operator("Constant")
def make_constant(node: Node) -> Tensor:
    if len(node.attributes) != 1:
        raise ValueError("it needs exactly one attribute")
    (name,) = node.attributes
    value = node.get(name)
    if name in ("value", "sparse_value"):
        return narrow.stored(model.elements(value, node.scope.folder))
    if "string" in name:
        raise Unsupported("the element type string is not supported")
    return constant(value, "float32" if "float" in name else "int64")


@operator("ConstantOfShape")
def constant_of_shape(node: Node, sizes: Tensor) -> Tensor:
    value = node.get("value")
    fill = (
        narrow.stored(model.elements(value, node.scope.folder)) if value else constant(0, "float32")
    )
    y = t.full(fill.dtype, sizes.int_list(), fill)
    return narrow.tensor(narrow.type_of(fill), y.shape, y.source)


@operator("Shape")
def shape(node: Node, x: Tensor) -> Tensor:
    start, end = node.get("start", 0), node.get("end", t.END)
    sizes = x.sizes()
    if isinstance(sizes, Register):
        return from_ints(code().compute("ListSlice", sizes, start, end, 1, result=sizes.type))
    return from_ints(sizes[start:end])


@operator("Size")
def size(node: Node, x: Tensor) -> Tensor:
    return t.as_tensor(x.size(), "int64")


@operator("Range")
def make_range(node: Node, start: Tensor, limit: Tensor, delta: Tensor) -> Tensor:
    dtype = start.dtype
    start, limit, delta = (t.reshape(t.widened(x), []) for x in (start, limit, delta))
    node.choice("stash_type", 1)
    if is_float(dtype):
        first, last, step = (x.floats(1)[0] for x in (start, limit, delta))
        span = scalars.single(last - first) if start.dtype == "float32" else last - first
        count = scalars.ceil(span / step)
    else:
        count = scalars.divide_up(limit.index() - start.index(), delta.index())
    steps = t.cast(t.iota(scalars.maximum(count, 0)), start.dtype)
    return t.cast(t.add(t.multiply(steps, delta), start), dtype)


def _diagonals(x: Tensor) -> Tensor:
    """For each place in x's last two axes, its column minus its row."""
    return t.subtract(t.iota(x.dim(-1)), t.unsqueeze(t.iota(x.dim(-2)), [1]))


@operator("EyeLike")
def eye_like(node: Node, x: Tensor) -> Tensor:
    return t.cast(t.equal(_diagonals(x.with_rank(2)), node.get("k")), node.dtype("dtype", x.dtype))


@operator("Trilu")
def triangle(node: Node, x: Tensor, k: Tensor | None = None) -> Tensor:
    side = "greater_equal" if node.get("upper") else "less_equal"
    return t.where(t.binary(side, _diagonals(x), k.index() if k else 0), x, 0)


@operator("Reshape")
def reshape(node: Node, x: Tensor, wanted: Tensor) -> Tensor:
    def kept(axis: Int, size: Int) -> Int:
        """A size of 0 stands for the input's."""
        if isinstance(size, int):
            return size or x.dim(axis)
        result = code().variable(size.register)
        with code().if_(code().compute("EqI", result, 0)):
            code().assign(result, scalars.operand(x.dim(axis)))
        return Scalar(result)

    sizes = wanted.int_list()
    if node.get("allowzero"):
        return t.reshape(x, sizes)
    if not isinstance(sizes, Register):
        return t.reshape(x, [kept(axis, size) for axis, size in enumerate(sizes)])
    with code().count(code().compute("Len", sizes)) as (axis, _):
        size = Scalar(code().compute("GetE", sizes, axis, result=INT))
        code().emit("SetE", sizes, axis, scalars.operand(kept(Scalar(axis), size)))
    return t.reshape(x, sizes)


def as_matrix(x: Tensor, axis: int) -> Tensor:
    """The axes before `axis` as rows, and the others as columns."""
    if x.shape is None:
        sizes = from_ints(x.sizes())
        halves = t.narrow(sizes, 0, 0, axis), t.narrow(sizes, 0, axis)
        return t.reshape(x, [t.reduce("prod", half).index() for half in halves])
    if not -x.rank <= axis <= x.rank:
        raise ValueError(f"axis {axis} is out of range for rank {x.rank}")
    dims = x.dims()
    return t.reshape(x, [scalars.product(dims[:axis]), scalars.product(dims[axis:])])


@operator("Flatten")
def flatten(node: Node, x: Tensor) -> Tensor:
    return as_matrix(x, node.get("axis"))


@operator("Squeeze")
def squeeze(node: Node, x: Tensor, axes: Tensor | None = None) -> Tensor:
    return t.squeeze(x, attribute_or_input(node, "axes", axes))


@operator("Unsqueeze")
def unsqueeze(node: Node, x: Tensor, axes: Tensor | None = None) -> Tensor:
    return t.unsqueeze(x, attribute_or_input(node, "axes", axes))


@operator("Transpose")
def transpose(node: Node, x: Tensor) -> Tensor:
    order = node.get("perm")
    if order is None and x.shape is None:
        return emit("TensorTranspose", x.dtype, None, x, [])
    return t.transpose(x, range(x.rank)[::-1] if order is None else order)


@operator("Expand")
def expand(node: Node, x: Tensor, sizes: Tensor) -> Tensor:
    return t.broadcast(x, sizes.int_list())


def repeat(x: Tensor, times: Int, axis: int, *, whole: bool) -> Tensor:
    """Repeats the whole axis, or else each element along it."""
    if isinstance(times, int) and times == 1:
        return x
    dims, place = x.dims(), axis if whole else axis + 1
    spread = t.broadcast(t.unsqueeze(x, [place]), [*dims[:place], times, *dims[place:]])
    return t.reshape(spread, [*dims[:axis], dims[axis] * times, *dims[axis + 1 :]])


@operator("Tile")
def tile(node: Node, x: Tensor, repeats: Tensor) -> Tensor:
    counts = repeats.ints(None if x.shape is None else x.rank)
    x = x.with_rank(len(counts))
    for axis, times in enumerate(counts):
        x = repeat(x, times, axis, whole=True)
    return x


@operator("Concat")
def concat(node: Node, *parts: Tensor) -> Tensor:
    return t.concat(parts, node.get("axis"))


@operator("Split")
def split(node: Node, x: Tensor, given: Tensor | None = None) -> list[Tensor]:
    axis, count = node.get("axis"), len(node.proto.output)
    total = x.dim(axis)
    lengths = given.ints(count) if given else node.get("split")
    if not lengths:
        each = scalars.divide_up(total, count) if node.version >= 18 else total // count
        last = total - each * (count - 1) if node.version >= 18 else each
        lengths = [each] * (count - 1) + [last]
    if len(lengths) != count or node.get("num_outputs", count) != count:
        raise ValueError(f"it has {count} outputs, but splits into another number of parts")
    parts = []
    start: Int = 0
    for length in lengths:
        scalars.require(scalars.less(-1, length), "a part has a negative size")
        parts.append(t.narrow(x, axis, start, end := start + length))
        start = end
    scalars.require(scalars.equal(start, total), "the parts do not add up to the size of the axis")
    return parts


@operator("Slice")
def slice_(node: Node, x: Tensor, *given: Tensor | None) -> Tensor:
    lists: list[list[Int] | None]
    if node.version < 10:
        lists = [node.get("starts"), node.get("ends"), node.get("axes"), None]
    else:
        counts = (tensor.static_size() for tensor in given if tensor)
        count = next((count for count in counts if count is not None), None)
        lists = [tensor.ints(count) if tensor else None for tensor in (*given, None, None)]
    starts, ends = lists[0] or [], lists[1] or []
    axes, steps = lists[2] or range(len(starts)), lists[3] or [1] * len(starts)
    # Going backwards from before the first element, ONNX starts at it, where Python takes nothing.
    starts = [
        scalars.choose(scalars.less(step, 0), scalars.maximum(start, -x.dim(axis)), start)
        for start, step, axis in zip(starts, steps, axes, strict=True)
    ]
    return t.slice_axes(x, starts, ends, steps, axes)


@operator("DepthToSpace", "SpaceToDepth")
def rearrange_blocks(node: Node, x: Tensor) -> Tensor:
    block, channels_first = node.get("blocksize"), node.choice("mode", "DCR", "CRD") == "CRD"
    n, c, h, w = x.with_rank(4).dims()
    if node.type == "SpaceToDepth":
        x = t.reshape(x, [n, c, h // block, block, w // block, block])
        x = t.transpose(x, [0, 1, 3, 5, 2, 4] if channels_first else [0, 3, 5, 1, 2, 4])
        return t.reshape(x, [n, c * block**2, h // block, w // block])
    c = c // block**2
    x = t.reshape(x, [n, c, block, block, h, w] if channels_first else [n, block, block, c, h, w])
    x = t.transpose(x, [0, 1, 4, 2, 5, 3] if channels_first else [0, 3, 4, 1, 5, 2])
    return t.reshape(x, [n, c, h * block, w * block])


def spread_over_axes(values: list[Int], axes: list[Int], rank: int) -> list[Int]:
    """One value for each of `rank` axes: 0 for those not listed."""
    return [
        sum(v * scalars.equal(a % rank, axis) for v, a in zip(values, axes, strict=True))
        for axis in range(rank)
    ]


@operator("Pad")
def pad(
    node: Node,
    x: Tensor,
    given: Tensor | None = None,
    value: Tensor | None = None,
    axes: Tensor | None = None,
) -> Tensor:
    mode = node.choice("mode", "constant", "reflect", "edge", "wrap")
    fill = value if value and value.static_size() != 0 else node.get("value", 0)
    if given and axes:
        chosen = axes.ints()
        for axis in chosen:
            in_range = scalars.equal((axis + x.rank) // (2 * x.rank), 0)
            scalars.require(in_range, "an axis is out of range")
        listed = given.ints(2 * len(chosen))
        pads = spread_over_axes(listed[: len(chosen)], chosen, x.rank)
        pads += spread_over_axes(listed[len(chosen) :], chosen, x.rank)
    else:
        pads = given.ints(None if x.shape is None else 2 * x.rank) if given else node.get("pads")
    if mode == "constant":
        return t.pad(x, pads, fill)
    rank = len(pads) // 2
    x = t.pad(x, [scalars.minimum(amount, 0) for amount in pads])
    for axis in range(rank):
        before, after = scalars.maximum(pads[axis], 0), scalars.maximum(pads[rank + axis], 0)
        if scalars.static([before, after]) != [0, 0]:
            size = x.dim(axis)
            places = t.subtract(t.iota(before + size + after), before)
            x = t.take(x, fold_back(places, size, mode), axis)
    return x


def fold_back(places: Tensor, size: Int, mode: str) -> Tensor:
    """Maps places beyond either end of an axis onto it."""
    if mode == "edge":
        return t.clip(places, 0, size - 1)
    if mode == "wrap":
        return t.binary("remainder", places, size)
    period = scalars.maximum(2 * (size - 1), 1)
    places = t.binary("remainder", places, period)
    return t.minimum(places, t.subtract(period, places))
