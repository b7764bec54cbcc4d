"""Resize and Upsample, one axis at a time.

Scalar code finds where each output lies in the input. It rounds as float32 does, so that every
device picks the same neighbours as other runtimes do.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

from tensord.onnx.registry import Node, operator
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Int, Number, ceil, floor, single
from tensord.symbolic.values import MAX_RANK, Tensor, constant, is_float

_TRANSFORMS = (
    *("asymmetric", "half_pixel", "half_pixel_symmetric", "pytorch_half_pixel"),
    *("align_corners", "tf_half_pixel_for_nn", "tf_crop_and_resize"),
)


@dataclass
class _Axis:
    number: int
    old: Int
    new: Int
    scale: Number
    exact: Number  # the new size before it was rounded
    start: Number = 0.0
    end: Number = 1.0

    def source(self, transform: str, place: Int) -> Number:
        """Where in the input the output at `place` lies."""
        several = scalars.less(1, self.new)
        if transform == "asymmetric":
            return single(place / self.scale)
        if transform == "tf_half_pixel_for_nn":
            return single((place + 0.5) / self.scale)
        if transform in ("align_corners", "tf_crop_and_resize"):
            last, span = self.old - 1, self.end - self.start
            steps = scalars.choose(several, self.new - 1, 1)
            offset = scalars.choose(transform != "align_corners", span * last / 2, 0)
            offset = scalars.choose(several, place * span * last / steps, offset)
            return single(self.start * last + offset)
        centre = single((place + 0.5) / self.scale) - 0.5
        if transform == "half_pixel_symmetric":
            return centre + self.old / 2 * (1 - self.new / self.exact)
        return scalars.choose(several, centre, 0.0) if transform == "pytorch_half_pixel" else centre

    def sources(self, transform: str, dtype: str) -> Tensor:
        return t.tabulate(self.new, functools.partial(self.source, transform), dtype)

    def whole_factor(self) -> int | None:
        scale = self.scale
        return int(scale) if isinstance(scale, float) and scale.is_integer() else None


def _given(tensor: Tensor | None) -> Tensor | None:
    return tensor if tensor and tensor.static_size() != 0 else None


def _axes(
    node: Node, x: Tensor, roi: Tensor | None, scales: Tensor | None, sizes: Tensor | None
) -> list[_Axis]:
    numbers = [x.axis(axis) for axis in node.get("axes") or range(x.rank)]
    olds, count = [x.dim(axis) for axis in numbers], len(numbers)
    policy = node.choice("keep_aspect_ratio_policy", "stretch", "not_larger", "not_smaller")
    factors: list[Number]
    exact: list[Number]
    if sizes:
        news = sizes.ints(count)
        exact = list(news)
        factors = [new / scalars.maximum(old, 1) for new, old in zip(news, olds, strict=True)]
        if policy != "stretch":
            pick = scalars.minimum if policy == "not_larger" else scalars.maximum
            factors = [functools.reduce(pick, factors)] * count
            exact = [factors[0] * old for old in olds]
            news = [floor(size + 0.5) for size in exact]
        factors = list(map(single, factors))
    elif scales:
        factors = scales.floats(count)
        for factor in factors:
            scalars.require(scalars.less(0, factor), "scales must be positive")
        exact = [single(factor * old) for factor, old in zip(factors, olds, strict=True)]
        news = [
            old * int(factor) if isinstance(factor, float) and factor.is_integer() else floor(size)
            for old, factor, size in zip(olds, factors, exact, strict=True)
        ]
    else:
        raise ValueError("it needs scales or sizes")
    axes = list(map(_Axis, numbers, olds, news, factors, exact))
    if roi:
        bounds = roi.floats(2 * count)
        for axis, start, end in zip(axes, bounds, bounds[count:], strict=False):
            axis.start, axis.end = start, end
    return axes


def _nearest(x: Tensor, axis: _Axis, transform: str, rounding: str) -> Tensor:
    def index(place: Int) -> Int:
        source = axis.source(transform, place)
        if rounding == "toward_input":  # before opset 11: down when enlarging, else up
            chosen = scalars.choose(scalars.less(axis.scale, 1), ceil(source), floor(source))
        elif rounding.startswith("round"):
            chosen = ceil(source - 0.5) if rounding.endswith("floor") else floor(source + 0.5)
        else:
            chosen = floor(source) if rounding == "floor" else ceil(source)
        return scalars.minimum(scalars.maximum(chosen, 0), axis.old - 1)

    return t.take(x, t.tabulate(axis.new, index, "int32"), axis.number)


def _enlarge(x: Tensor, factors: dict[int, int]) -> Tensor:
    """Repeats each element a whole number of times along these axes."""
    spread: list[Int] = []
    added, sizes = [], x.dims()
    for axis, size in enumerate(x.dims()):
        spread.append(size)
        if axis in factors:
            added.append(len(spread))
            spread.append(factors[axis])
            sizes[axis] = size * factors[axis]
    return t.reshape(t.broadcast(t.unsqueeze(x, added), spread), sizes)


def cubic_weights(distance: Tensor, a: float) -> Tensor:
    def polynomial(first: float, *rest: float) -> Tensor:
        value: t.Term = first
        for coefficient in rest:
            value = result = t.add(t.multiply(distance, value), coefficient)
        return result

    far = t.where(t.less(distance, 2), polynomial(a, -5 * a, 8 * a, -4 * a), 0)
    return t.where(t.less(distance, 1), polynomial(a + 2, -(a + 3), 0, 1), far)


@dataclass
class _Filter:
    cubic: bool
    a: float
    antialias: bool
    exclude_outside: bool

    def apply(self, x: Tensor, axis: _Axis, transform: str) -> Tensor:
        squeeze = scalars.minimum(axis.scale, 1.0) if self.antialias else 1.0
        reach = ceil((2 if self.cubic else 1) / squeeze)
        sources = axis.sources(transform, x.dtype)
        offsets = t.unsqueeze(t.cast(t.subtract(t.iota(2 * reach), reach - 1), x.dtype), [1])
        places = t.add(t.unary("floor", sources), offsets)  # (taps, outputs)
        distance = t.multiply(t.unary("abs", t.subtract(places, sources)), squeeze)
        if self.cubic:
            weights = cubic_weights(distance, self.a)
        else:
            weights = t.maximum(t.subtract(1, distance), 0)
        inside = t.clip(places, 0, axis.old - 1)
        if self.exclude_outside:
            weights = t.where(t.equal(inside, places), weights, 0)
        if self.exclude_outside or self.antialias:
            weights = t.divide(weights, t.reduce("sum", weights, [0], True))
        indices = t.cast(inside, "int32")
        weights = t.unsqueeze(weights, range(2, x.rank - axis.number + 1))
        if not isinstance(reach, int) or reach > 2:
            taps = t.multiply(t.take(x, indices, axis.number), weights)
            return t.reduce("sum", taps, [axis.number])
        terms = (
            t.multiply(t.take(x, t.select(indices, tap), axis.number), t.select(weights, tap))
            for tap in range(2 * reach)
        )
        return functools.reduce(t.add, terms)


@operator("Resize", "Upsample")
def resize(node: Node, x: Tensor, *inputs: Tensor | None) -> Tensor:
    if node.version < 11:
        inputs = None, inputs[0] if inputs else constant(node.get("scales"), "float32")
    roi, scales, sizes = map(_given, (*inputs, None, None, None)[:3])
    mode = node.choice("mode", "nearest", "linear", "cubic", "bilinear")
    transform = node.choice("coordinate_transformation_mode", *_TRANSFORMS)
    rounding = node.choice(
        "nearest_mode", "toward_input", "floor", "ceil", "round_prefer_floor", "round_prefer_ceil"
    )
    options = node.get("cubic_coeff_a"), node.get("antialias"), node.get("exclude_outside")
    smooth, outside = _Filter(mode == "cubic", *options), node.get("extrapolation_value")
    crops = transform == "tf_crop_and_resize"
    if x.shape is None and not node.get("axes") and (like := sizes or scales):
        x = x.with_rank(like.static_size() or x.rank)
    axes = _axes(node, x, roi if crops else None, scales, sizes)
    if not crops:
        axes = [axis for axis in axes if axis.whole_factor() != 1]
    # In these modes, enlarging by a whole factor repeats each element.
    repeats = mode == "nearest" and (
        (transform == "asymmetric" and rounding in ("floor", "toward_input"))
        or (transform in _TRANSFORMS[1:4] and rounding.startswith("round"))
    )
    factors = {axis.number: factor for axis in axes if (factor := axis.whole_factor())}
    if repeats and len(factors) == len(axes) and x.rank + len(axes) <= MAX_RANK:
        return _enlarge(x, factors)

    y = x if mode == "nearest" else t.widened(x if is_float(x.dtype) else t.cast(x, "float32"))

    def along(y: Tensor, axis: _Axis) -> Tensor:
        def resample() -> Tensor:
            if mode == "nearest":
                return _nearest(y, axis, transform, rounding)
            return smooth.apply(y, axis, transform)

        changes = 1 if crops else 1 - scalars.equal(axis.scale, 1)
        return t.branch(changes, resample, lambda: y)

    y = functools.reduce(along, reversed(axes), y)
    for axis in axes if crops else ():
        sources = axis.sources(transform, "float32")
        inside = t.equal(t.clip(sources, 0, axis.old - 1), sources)
        y = t.where(t.along(inside, axis.number, x.rank), y, outside)
    if y.dtype != x.dtype and not is_float(x.dtype):
        y = t.unary("round", y)
    return t.cast(y, x.dtype)
