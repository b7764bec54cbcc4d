"""Sampling images at computed places, and picking boxes."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence

from tensord.bytecode import FLOAT, INT, Label, Register, list_of
from tensord.onnx.operators.control import iterate, stacked
from tensord.onnx.operators.convolution import add_bias, filter_window
from tensord.onnx.operators.resize import cubic_weights
from tensord.onnx.registry import Node, operator
from tensord.onnx.values import Value
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import (
    Int,
    Number,
    Scalar,
    code,
    less,
    maximum,
    minimum,
    operand,
    truth,
)
from tensord.symbolic.values import Tensor, from_ints, is_float


def _reflect(places: Tensor, size: Int, corners: bool) -> Tensor:
    """Mirrors about the centres of the outermost elements, or else about their outer edges."""
    low, span = (0.0, maximum(size - 1, 1)) if corners else (-0.5, size)
    folded = t.binary("remainder", t.subtract(places, low), 2 * span)
    return t.add(t.minimum(folded, t.subtract(2 * span, folded)), low)


def _taps(node: Node, grid: Tensor, size: Int, mode: str) -> list[tuple[Tensor, Tensor]]:
    """The indices and weights that sample one axis at the grid's places."""
    corners = bool(node.get("align_corners"))
    padding = node.choice("padding_mode", "zeros", "border", "reflection")
    places = t.multiply(t.add(grid, 1), size - 1 if corners else size)
    places = t.multiply(places if corners else t.subtract(places, 1), 0.5)
    if mode != "cubic" and padding != "zeros":
        places = _reflect(places, size, corners) if padding == "reflection" else places
        places = t.clip(places, 0, size - 1)
    base, taps = t.unary("round" if mode == "nearest" else "floor", places), []
    for offset in {"nearest": [0], "linear": [0, 1], "cubic": [-1, 0, 1, 2]}[mode]:
        index = t.add(base, offset)
        distance = t.unary("abs", t.subtract(index, places))
        weight = cubic_weights(distance, -0.75) if mode == "cubic" else t.subtract(1, distance)
        weight = t.as_tensor(1, grid.dtype) if mode == "nearest" else weight
        if mode == "cubic" and padding == "reflection":
            index = _reflect(index, size, corners)
        inside = t.clip(index, 0, size - 1)
        weight = t.where(t.equal(inside, index), weight, 0) if padding == "zeros" else weight
        taps.append((t.cast(inside, "int32"), weight))
    return taps


def _sample(
    x: Tensor, sizes: Sequence[Int], axes: Sequence[Sequence[tuple[Tensor, Tensor]]], count: Int
) -> Tensor:
    """`count` weighted sums from each of x's rows, which are flattened images of these sizes."""
    terms = []
    for corner in itertools.product(*axes):
        index, weight = corner[0]
        for (inner, factor), size in zip(corner[1:], sizes[1:], strict=True):
            index, weight = t.add(t.multiply(index, size), inner), t.multiply(weight, factor)
        picked = t.gather(x, t.broadcast(index, [x.dim(0), x.dim(1), count]), 2)
        terms.append(t.multiply(picked, t.cast(weight, x.dtype)))
    return functools.reduce(t.add, terms)


@operator("GridSample")
def grid_sample(node: Node, x: Tensor, grid: Tensor) -> Tensor:
    mode = node.choice("mode", "linear", "nearest", "cubic", "bilinear", "bicubic")
    y = t.widened(x if is_float(x.dtype) else t.cast(x, "float32"))
    (batch, channels, *sizes), places = x.dims(), grid.with_rank(x.rank).dims()[1:-1]
    count = scalars.product(places)
    grid = t.reshape(t.widened(grid), [batch, 1, count, len(sizes)])
    y = t.reshape(y, [batch, channels, scalars.product(sizes)])
    axes = [
        _taps(node, t.select(grid, -1 - axis, -1), size, mode.removeprefix("bi"))
        for axis, size in enumerate(sizes)
    ]
    return t.cast(t.reshape(_sample(y, sizes, axes, count), [batch, channels, *places]), x.dtype)


@operator("DeformConv")
def deformed_convolution(
    node: Node,
    x: Tensor,
    w: Tensor,
    offsets: Tensor,
    bias: Tensor | None = None,
    mask: Tensor | None = None,
) -> Tensor:
    x, window = filter_window(node, x, w)
    (batch, channels, *sizes), places = x.dims(), window.fit(x)
    groups, fields, rank = node.get("group"), node.get("offset_group"), len(sizes)
    taps, count = scalars.product(window.kernel), scalars.product(places)
    y = t.reshape(t.widened(x), [batch * fields, channels // fields, scalars.product(sizes)])
    offsets = t.reshape(t.widened(offsets), [batch * fields, taps, rank, count])

    def coordinate(extents: list[Int], axis: int, step: int) -> Tensor:
        line = t.along(t.multiply(t.iota(extents[axis]), step), axis, rank)
        return t.cast(t.reshape(t.broadcast(line, extents), [-1]), y.dtype)

    axes = []
    for i, size in enumerate(sizes):
        starts = t.subtract(coordinate(places, i, window.strides[i]), window.pads[i])
        regular = t.add(t.unsqueeze(coordinate(window.kernel, i, window.dilations[i]), [1]), starts)
        at = t.reshape(t.add(t.select(offsets, i, 2), regular), [batch * fields, 1, taps * count])
        low, pairs = t.unary("floor", at), []
        for index in (low, t.add(low, 1)):
            inside, weight = (
                t.clip(index, 0, size - 1),
                t.subtract(1, t.unary("abs", t.subtract(index, at))),
            )
            pairs.append((t.cast(inside, "int32"), t.where(t.equal(inside, index), weight, 0)))
        axes.append(pairs)
    y = _sample(y, sizes, axes, taps * count)
    if mask:
        y = t.multiply(y, t.reshape(t.widened(mask), [batch * fields, 1, taps * count]))
    depth = channels // groups * taps
    filters = t.reshape(t.widened(w), [groups, w.dim(0) // groups, depth])
    y = t.matmul(filters, t.reshape(y, [batch, groups, depth, count]))
    return add_bias(t.cast(t.reshape(y, [batch, w.dim(0), *places]), x.dtype), bias)


@operator("MaxRoiPool")
def max_roi_pool(node: Node, x: Tensor, boxes: Tensor) -> Tensor:
    x, cells, scale = x.with_rank(4), node.get("pooled_shape"), node.get("spatial_scale")

    def nearest(value: Number) -> Int:
        value = scalars.single(value * scale)
        return scalars.floor(maximum(value, -value) + 0.5) * (1 - 2 * less(value, 0))

    def peaks(y: Tensor, axis: int, start: Int, end: Int) -> Tensor:
        """Pools the last axis, and puts the cells before the other spatial one."""
        width = scalars.single(maximum(end - start + 1, 1) / cells[axis])
        edges = t.multiply(t.cast(t.iota(cells[axis] + 1), "float32"), width)
        edges = t.add(
            t.cast(t.stack([t.unary(how, edges) for how in ("floor", "ceil")]), "int64"), start
        )
        lows, highs = t.narrow(t.select(edges, 0), 0, 0, -1), t.narrow(t.select(edges, 1), 0, 1)
        places = t.iota(y.dim(2))
        inside = t.both(
            t.binary("less_equal", t.along(lows, 0, 3), places),
            t.less(places, t.along(highs, 0, 3)),
        )
        return t.reduce("max", t.where(inside, t.unsqueeze(y, [1]), -math.inf), [3])

    def region(number: Scalar, *_: object) -> Sequence[Value]:
        image, *corners = t.select(boxes, number).floats(5)
        left, top, right, bottom = map(nearest, corners)
        y = peaks(peaks(t.select(x, scalars.floor(image)), 1, left, right), 0, top, bottom)
        return [t.where(t.equal(y, -math.inf), 0, y)]

    _, (regions,) = iterate(boxes.dim(0), [], region, 1)
    return t.reshape(stacked(regions, 0), [boxes.dim(0), x.dim(1), *cells])


@operator("RoiAlign")
def roi_align(node: Node, x: Tensor, boxes: Tensor, images: Tensor) -> Tensor:
    shift = node.choice("coordinate_transformation_mode", "output_half_pixel", "half_pixel")
    scale, ratio = node.get("spatial_scale"), node.get("sampling_ratio")
    cells = node.get("output_height"), node.get("output_width")
    takes_peak, y = node.choice("mode", "avg", "max") == "max", t.widened(x.with_rank(4))

    def taps(axis: int, start: Number, end: Number) -> list[tuple[Tensor, Tensor]]:
        """Indices and weights, of shape (cells, samples in each)."""
        span, size = scalars.single((end - start) * scale), y.dim(2 + axis)
        span = span if shift == "half_pixel" else maximum(span, 1.0)
        start = start * scale - (0.5 if shift == "half_pixel" else 0.0)
        samples = ratio or maximum(scalars.ceil(span / cells[axis]), 1)
        total = cells[axis] * samples
        steps = t.add(t.cast(t.reshape(t.iota(total), [cells[axis], samples]), y.dtype), 0.5)
        places = t.add(t.multiply(steps, span / total), start)
        inside = t.cast(t.equal(t.clip(places, -1, size), places), y.dtype)
        places = t.clip(places, 0, size - 1)
        low = t.unary("floor", places)
        upper = t.multiply(t.subtract(places, low), inside)
        pairs = (low, t.subtract(inside, upper)), (t.minimum(t.add(low, 1), size - 1), upper)
        return [(t.cast(index, "int32"), weight) for index, weight in pairs]

    def region(number: Scalar, *_: object) -> Sequence[Value]:
        image = t.select(y, t.select(images, number).index())
        left, top, right, bottom = t.select(boxes, number).floats(4)
        terms = [
            t.multiply(
                t.take(t.take(image, rows, 1), columns, 3),
                t.multiply(t.unsqueeze(down, [2, 3]), across),
            )
            for (rows, down), (columns, across) in itertools.product(
                taps(0, top, bottom), taps(1, left, right)
            )
        ]
        combined = functools.reduce(t.maximum if takes_peak else t.add, terms)
        return [t.reduce("max" if takes_peak else "mean", combined, [2, 4])]

    _, (regions,) = iterate(boxes.dim(0), [], region, 1)
    return t.cast(t.reshape(stacked(regions, 0), [boxes.dim(0), y.dim(1), *cells]), x.dtype)


def _item(items: Register, place: Int) -> Scalar:
    return Scalar(code().compute("GetE", items, operand(place), result=items.type.items[0]))


def _overlap(a: list[Scalar], b: list[Scalar]) -> Number:
    """Intersection over union of two boxes, each its lower corner and then its upper one."""
    height, width = (
        maximum(minimum(a[i + 2], b[i + 2]) - maximum(a[i], b[i]), 0.0) for i in (0, 1)
    )
    areas = [(box[2] - box[0]) * (box[3] - box[1]) for box in (a, b)]
    shared = height * width
    return scalars.single(shared / maximum(areas[0] + areas[1] - shared, 1e-300))


@operator("NonMaxSuppression")
def suppress(node: Node, boxes: Tensor, scores: Tensor, *settings: Tensor | None) -> Tensor:
    most, overlap, least = (
        x if x and x.static_size() != 0 else None for x in (*settings, *[None] * 3)[:3]
    )
    limit = most.index() if most else 0
    allowed = overlap.floats(1)[0] if overlap else 0.0
    threshold = least.floats(1)[0] if least else None
    first, second = t.narrow(boxes, 2, 0, 2), t.narrow(boxes, 2, 2)
    if node.choice("center_point_box", 0, 1):
        half = t.multiply(second, 0.5)
        first, second = t.subtract(first, half), t.add(first, half)
    boxes = t.concat([t.minimum(first, second), t.maximum(first, second)], 2)
    batches, classes, count = scores.with_rank(3).dims()
    scalars.require(scalars.equal(boxes.dim(1), count), "the boxes and scores differ in number")
    corners, values, order = (
        code().compute("TensorToList", x.operand(), result=list_of(item))
        for x, item in ((boxes, FLOAT), (scores, FLOAT), (t.argsort(scores, 2, True), INT))
    )
    chosen = code().new_list(INT)
    with code().count(operand(batches * classes)) as (counter, _):
        row, kept = Scalar(counter), code().new_list(INT)

        def box(number: Int) -> list[Scalar]:
            start = (row // classes * count + number) * 4
            return [_item(corners, start + side) for side in range(4)]

        with code().count(operand(count)) as (rank, done):
            number = _item(order, row * count + Scalar(rank))
            code().emit("JmpGe", code().compute("Len", kept), operand(limit), done)
            if threshold is not None:
                score = _item(values, row * count + number)
                code().emit("JmpNot", truth(less(threshold, score)), done)
            candidate, suppressed = box(number), Label()
            with code().count(code().compute("Len", kept)) as (place, _):
                shared = _overlap(candidate, box(_item(kept, Scalar(place))))
                code().emit("JmpIf", truth(less(allowed, shared)), suppressed)
            code().emit("ListPush", kept, number.register)
            for field in (row // classes, row % classes, number):
                code().emit("ListPush", chosen, field.register)
            code().place(suppressed)
    flat = from_ints(chosen)
    return t.reshape(flat, [flat.size() // 3, 3])
