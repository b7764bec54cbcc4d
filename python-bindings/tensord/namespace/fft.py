"""Discrete Fourier transforms. `n` and `s` crop the input or pad it with zeros. `norm` says which
direction is divided by the length: "backward", "forward", or with "ortho" each by its root."""

from __future__ import annotations

from typing import Any

from numpy.typing import DTypeLike

from tensord.errors import InvalidArgument, ShapeError
from tensord.namespace import elementwise as e
from tensord.namespace import operands
from tensord.namespace.creation import filled
from tensord.namespace.dispatch import ArrayLike, operation
from tensord.namespace.manipulation import roll
from tensord.namespace.operands import IntLike, IntsLike, axis_in, fresh, iota, rank, tensor
from tensord.namespace.promotion import kind, name_of, promote, real_type, refuse
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Int
from tensord.symbolic.values import Tensor, emit

__all__ = [
    "fft", "fft2", "fftfreq", "fftn", "fftshift", "hfft", "ifft", "ifft2", "ifftn", "ifftshift",
    "ihfft", "irfft", "irfft2", "irfftn", "rfft", "rfft2", "rfftfreq", "rfftn",
]  # fmt: skip

_OPPOSITES = {"backward": "forward", "ortho": "ortho", "forward": "backward"}


def _norm(norm: str | None) -> str:
    if norm is not None and norm not in tuple(_OPPOSITES):
        raise InvalidArgument(f'norm is "backward", "ortho" or "forward", not {norm!r}')
    return norm or "backward"


def _length(value: IntLike) -> Int:
    n = operands.integer(value)
    operands.sizes(n)
    operands.require(scalars.less(0, n), "a Fourier transform needs at least one point", ShapeError)
    return n


def _resized(x: Tensor, axis: int, n: Int) -> Tensor:
    pads: list[Int] = [0] * (2 * rank(x))
    pads[rank(x) + axis] = n - x.dim(axis)
    return t.pad(x, pads)


def _transform(x: ArrayLike, n: IntLike, axis: int, norm: str, inverse: bool) -> Tensor:
    x = operands.inexact(x)
    along, norm = axis_in(axis, rank(x)), _norm(norm)
    length = _length(x.dim(along) if n is None else n)
    x = x if n is None else _resized(x, along, length)
    y: Tensor = emit("TensorFourier", promote(x.dtype, "complex64"), x.shape, x, along, inverse)
    if norm == "ortho":
        y = e.multiply(y, t.cast(e.pow(filled([], length, "float64"), -0.5), real_type(y.dtype)))
    elif (norm == "backward") == inverse:
        y = e.multiply(y, 1 / length)
    return y


@operation
def fft(x: ArrayLike, /, n: IntLike = None, axis: int = -1, norm: str = "backward") -> ArrayLike:
    """The transform along an axis."""
    return _transform(x, n, axis, norm, inverse=False)


@operation
def ifft(x: ArrayLike, /, n: IntLike = None, axis: int = -1, norm: str = "backward") -> ArrayLike:
    """The inverse of `fft`."""
    return _transform(x, n, axis, norm, inverse=True)


@operation
def rfft(x: ArrayLike, /, n: IntLike = None, axis: int = -1, norm: str = "backward") -> ArrayLike:
    """The transform of real numbers, at the n // 2 + 1 frequencies that are not negative."""
    if kind((x := tensor(x)).dtype) == "c":
        raise refuse("rfft", x.dtype)
    y = fft(x, n, axis, norm)
    return fresh(t.narrow(y, axis_in(axis, rank(y)), 0, y.dim(axis) // 2 + 1))


@operation
def irfft(x: ArrayLike, /, n: IntLike = None, axis: int = -1, norm: str = "backward") -> ArrayLike:
    """The inverse of `rfft`, with n points; by default an even number."""
    x = operands.inexact(x)
    along = axis_in(axis, rank(x))
    length = _length(2 * (x.dim(along) - 1) if n is None else n)
    half = _resized(x, along, length // 2 + 1)
    mirrored = e.conj(t.flip(t.narrow(half, along, 1, (length + 1) // 2), along))
    return e.real(ifft(operands.join([half, mirrored], along), None, along, norm))


@operation
def hfft(x: ArrayLike, /, n: IntLike = None, axis: int = -1, norm: str = "backward") -> ArrayLike:
    """The real transform, with n points, of the Hermitian signal whose first half is x."""
    return irfft(e.conj(operands.inexact(x)), n, axis, _OPPOSITES[_norm(norm)])


@operation
def ihfft(x: ArrayLike, /, n: IntLike = None, axis: int = -1, norm: str = "backward") -> ArrayLike:
    """The inverse of `hfft`."""
    return e.conj(rfft(x, n, axis, _OPPOSITES[_norm(norm)]))


def _steps(x: Tensor, s: IntsLike, axes: IntsLike, least: int = 0) -> list[tuple[IntLike, int]]:
    """The length and the axis of each transform. A length of -1 is that of the input."""
    lengths = None if s is None else operands.several(s)
    if axes is None:
        axes = range(-(rank(x) if lengths is None else len(lengths)), 0)
    places = [axis_in(axis, rank(x)) for axis in operands.several(axes)]
    if len(places) < least:
        raise ShapeError("a real Fourier transform needs an axis")
    if lengths is None:
        return [(None, axis) for axis in places]
    if len(lengths) != len(places):
        raise ShapeError(f"there are {len(lengths)} lengths for {len(places)} axes")
    pairs = zip(map(operands.integer, lengths), places, strict=True)
    return [(scalars.choose(scalars.equal(n, -1), x.dim(axis), n), axis) for n, axis in pairs]


def _along_all(x: Tensor, steps: list[tuple[IntLike, int]], norm: str, inverse: bool) -> Tensor:
    for n, axis in reversed(steps):
        x = _transform(x, n, axis, norm, inverse)
    return x if steps else fresh(x)


@operation
def fftn(
    x: ArrayLike, /, s: IntsLike = None, axes: IntsLike = None, norm: str = "backward"
) -> ArrayLike:
    """The transform along several axes; by default all."""
    return _along_all(x := tensor(x), _steps(x, s, axes), norm, inverse=False)


@operation
def ifftn(
    x: ArrayLike, /, s: IntsLike = None, axes: IntsLike = None, norm: str = "backward"
) -> ArrayLike:
    """The inverse of `fftn`."""
    return _along_all(x := tensor(x), _steps(x, s, axes), norm, inverse=True)


@operation
def rfftn(
    x: ArrayLike, /, s: IntsLike = None, axes: IntsLike = None, norm: str = "backward"
) -> ArrayLike:
    """`rfft` along the last of the axes, and `fft` along the others."""
    *others, last = _steps(x := tensor(x), s, axes, least=1)
    return _along_all(rfft(x, *last, norm), others, norm, inverse=False)


@operation
def irfftn(
    x: ArrayLike, /, s: IntsLike = None, axes: IntsLike = None, norm: str = "backward"
) -> ArrayLike:
    """The inverse of `rfftn`."""
    *others, last = _steps(x := tensor(x), s, axes, least=1)
    return irfft(_along_all(x, others, norm, inverse=True), *last, norm)


def _planar(function: Any) -> Any:
    def definition(
        x: ArrayLike, /, s: IntsLike = None, axes: IntsLike = (-2, -1), norm: str = "backward"
    ) -> ArrayLike:
        return function(x, s, axes, norm)

    definition.__name__ = definition.__qualname__ = function.__name__.replace("n", "2")
    definition.__doc__ = f"`{function.__name__}`, by default along the last two axes."
    return operation(definition)


fft2, ifft2, rfft2, irfft2 = map(_planar, (fftn, ifftn, rfftn, irfftn))


def _frequencies(cycles: Tensor, n: Int, d: ArrayLike, dtype: DTypeLike | None) -> Tensor:
    name = "float64" if dtype is None else name_of(dtype)
    if kind(name) != "f":
        raise InvalidArgument(f"frequencies are real floats, not {name}")
    return t.cast(e.divide(cycles, scalars.real(n) * operands.number(d)), name)


@operation
def fftfreq(
    n: IntLike, /, d: ArrayLike = 1.0, *, dtype: DTypeLike | None = None, device: Any = None
) -> ArrayLike:
    """The frequencies of `fft`'s results, for n samples that are d apart."""
    n = _length(n)
    return _frequencies(e.subtract(e.remainder(e.add(iota(n), n // 2), n), n // 2), n, d, dtype)


@operation
def rfftfreq(
    n: IntLike, /, d: ArrayLike = 1.0, *, dtype: DTypeLike | None = None, device: Any = None
) -> ArrayLike:
    """The frequencies of `rfft`'s results."""
    n = _length(n)
    return _frequencies(iota(n // 2 + 1), n, d, dtype)


def _shifted(x: Tensor, axes: IntsLike, sign: int) -> ArrayLike:
    places = [axis for _, axis in _steps(x, None, axes)]
    return roll(x, [x.dim(axis) // 2 * sign for axis in places], places)


@operation
def fftshift(x: ArrayLike, /, axes: IntsLike = None) -> ArrayLike:
    """Moves the frequency 0 to the middle of these axes, or of all."""
    return _shifted(tensor(x), axes, 1)


@operation
def ifftshift(x: ArrayLike, /, axes: IntsLike = None) -> ArrayLike:
    """The inverse of `fftshift`."""
    return _shifted(tensor(x), axes, -1)
