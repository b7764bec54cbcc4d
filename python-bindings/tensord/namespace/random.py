"""Seeded random numbers. Each is a hash of the seed, the draw's number and the element's place, so
it does not depend on the device, or on how the work is split."""

from __future__ import annotations

import math
import secrets
import threading
from typing import Any, TypeAlias

from numpy.typing import DTypeLike

from tensord.errors import InvalidArgument, OverflowTrap, ValueTrap
from tensord.namespace import elementwise as e
from tensord.namespace import operands
from tensord.namespace.creation import filled
from tensord.namespace.dispatch import ArrayLike, emitting, operation
from tensord.namespace.operands import IntLike, IntsLike, Term, iota, tensor
from tensord.namespace.promotion import kind, name_of, refuse
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Int, Ints, Scalar, code
from tensord.symbolic.values import Tensor, emit

__all__ = ["Generator", "default_rng", "integers", "normal", "permutation", "uniform"]

# A seed, and how many draws came before.
_Draw: TypeAlias = tuple[Int, Int]

_PRECISIONS = {"float64": 53, "float32": 24, "float16": 11, "bfloat16": 8}
_lock = threading.Lock()


def _unsigned(x: Tensor) -> Tensor:
    return emit("TensorBitcast", "uint64", x.shape, x, "uint64")


def _hash(counters: Tensor, key: Tensor) -> Tensor:
    return emit("TensorBinop", "uint64", counters.shape, "threefry", _unsigned(counters), key)


def _bits(draw: _Draw, sizes: Ints, stream: int = 0) -> Tensor:
    """64 bits for each element. A draw has two independent streams."""
    seed, count = draw
    key = _hash(filled([], 2 * count + stream, "int64"), _unsigned(filled([], seed, "int64")))
    return _hash(t.reshape(iota(scalars.product(operands.several(sizes))), sizes), key)


def _fractions(bits: Tensor, dtype: str) -> ArrayLike:
    """In [0, 1), from as many bits as the type holds, so that nothing rounds up to 1."""
    kept = _PRECISIONS[dtype]
    top = t.cast(e.bitwise_right_shift(bits, 64 - kept), dtype if kept > 24 else "float32")
    return e.multiply(top, 2.0**-kept)


def _sizes(size: IntsLike, *parameters: Term) -> Ints:
    tensors = [one for one in parameters if isinstance(one, Tensor)]
    if size is None:
        return e.add(tensors[0], tensors[-1]).sizes() if tensors else []
    sizes = operands.sizes(size)
    for one in tensors:
        operands.check_stretches(one.shape, operands.shape_for(sizes))
    return sizes


def _type(name: str, dtype: DTypeLike, kinds: str) -> str:
    if kind(found := name_of(dtype)) not in kinds:
        raise refuse(name, found)
    return found


@operation
def _uniform(
    draw: _Draw, low: ArrayLike, high: ArrayLike, size: IntsLike, dtype: DTypeLike, *, device: Any
) -> ArrayLike:
    name, low, high = _type("uniform", dtype, "f"), operands.term(low), operands.term(high)
    x = _fractions(_bits(draw, _sizes(size, low, high)), name)
    low, high = tensor(low, x.dtype), tensor(high, x.dtype)
    return t.cast(e.add(e.multiply(x, e.subtract(high, low)), low), name)


@operation
def _normal(
    draw: _Draw, loc: ArrayLike, scale: ArrayLike, size: IntsLike, dtype: DTypeLike, *, device: Any
) -> ArrayLike:
    name, loc, scale = _type("normal", dtype, "f"), operands.term(loc), operands.term(scale)
    if not isinstance(scale, Tensor):
        negative = scalars.less(operands.number(scale), 0)
        operands.require(1 - negative, "normal: the scale cannot be negative", ValueTrap)
    sizes, wide = _sizes(size, loc, scale), "float64" if name == "float64" else "float32"
    u, v = (_fractions(_bits(draw, sizes, stream), wide) for stream in (0, 1))
    radius = e.sqrt(e.multiply(e.log1p(e.negative(u)), -2))  # The method of Box and Muller.
    x = e.multiply(radius, e.cos(e.multiply(e.subtract(v, 0.5), 2 * math.pi)))
    return t.cast(e.add(e.multiply(x, tensor(scale, wide)), tensor(loc, wide)), name)


def _high_word(a: Tensor, b: Tensor) -> ArrayLike:
    """Of the 128-bit product."""

    def halves(x: Tensor) -> tuple[ArrayLike, ArrayLike]:
        return e.bitwise_right_shift(x, 32), e.bitwise_and(x, 2**32 - 1)

    (a1, a0), (b1, b0) = halves(a), halves(b)
    carry, middle = halves(e.add(e.multiply(a1, b0), halves(e.multiply(a0, b0))[0]))
    return e.add(e.add(e.multiply(a1, b1), carry), halves(e.add(e.multiply(a0, b1), middle))[0])


@operation
def _integers(
    draw: _Draw, low: IntLike, high: IntLike, size: IntsLike, dtype: DTypeLike, *, device: Any
) -> ArrayLike:
    name = _type("integers", dtype, "iu")
    first, last = operands.number(low), operands.number(high) - 1
    if scalars.is_real(first) or scalars.is_real(last):
        raise InvalidArgument("integers: the bounds must be integers")
    operands.require(1 - scalars.less(last, first), "integers: low is not below high", ValueTrap)
    start, end = (t.cast(filled([], bound, name), "uint64") for bound in (first, last))
    # A fraction of 128 bits times the span, which leaves a bias of less than 2 ** -64.
    sizes, span = _sizes(size), e.add(e.subtract(end, start), 1)
    upper, lower = _bits(draw, sizes), _high_word(_bits(draw, sizes, 1), span)
    carry = e.less(e.add(e.multiply(upper, span), lower), lower)
    steps = e.where(e.equal(span, 0), upper, e.add(_high_word(upper, span), carry))
    return t.cast(e.add(steps, start), name)


@operation
def _permutation(draw: _Draw, x: ArrayLike, axis: int, *, device: Any) -> ArrayLike:
    x = operands.term(x)
    if not isinstance(x, Tensor) or x.shape == ():
        return t.argsort(_bits(draw, operands.sizes(operands.integer(x))), 0)
    along = operands.axis_in(axis, operands.rank(x))
    return t.take(x, t.argsort(_bits(draw, [x.dim(along)]), 0), along)


class Generator:
    """Gives new numbers at each call, and the same ones again for the same seed of 64 bits.

    One that is made in a compiled function advances as that runs, and serves only there.
    """

    def __init__(self, seed: IntLike = None) -> None:
        self._function = code() if emitting() else None
        if seed is None and self._function:
            raise InvalidArgument("a compiled function needs a seed for random numbers")
        if seed is None:
            seed = secrets.randbits(64)
        seed = operands.number(seed)
        if scalars.is_real(seed):
            raise InvalidArgument("a seed is an integer, not a float")
        if isinstance(seed, int) and 2**63 <= seed < 2**64:
            seed -= 2**64
        if not operands.holds("int64", seed):
            raise OverflowTrap(f"the seed {seed} does not fit in 64 bits")
        self._seed: Int = seed
        self._draws: Int = Scalar(code().variable(0)) if self._function else 0

    def _draw(self) -> _Draw:
        if self._function is not (code() if emitting() else None):
            raise InvalidArgument(
                "a compiled function cannot use a Generator that was made outside it; pass a seed"
            )
        with _lock:
            if isinstance(self._draws, Scalar):
                code().assign(self._draws.register, scalars.operand(self._draws + 1))
            else:
                self._draws += 1
            return self._seed, self._draws - 1

    def random(
        self, size: IntsLike = None, dtype: DTypeLike = "float64", *, device: Any = None
    ) -> ArrayLike:
        """Floats that are uniform in [0, 1)."""
        return self.uniform(0.0, 1.0, size, dtype, device=device)

    def uniform(
        self,
        low: ArrayLike = 0.0,
        high: ArrayLike = 1.0,
        size: IntsLike = None,
        dtype: DTypeLike = "float64",
        *,
        device: Any = None,
    ) -> ArrayLike:
        """Floats that are uniform between low and high."""
        return _uniform(self._draw(), low, high, size, dtype, device=device)

    def standard_normal(
        self, size: IntsLike = None, dtype: DTypeLike = "float64", *, device: Any = None
    ) -> ArrayLike:
        """Normal floats of mean 0 and standard deviation 1."""
        return self.normal(0.0, 1.0, size, dtype, device=device)

    def normal(
        self,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        size: IntsLike = None,
        dtype: DTypeLike = "float64",
        *,
        device: Any = None,
    ) -> ArrayLike:
        """Normal floats of mean `loc` and standard deviation `scale`."""
        return _normal(self._draw(), loc, scale, size, dtype, device=device)

    def integers(
        self,
        low: IntLike,
        high: IntLike = None,
        size: IntsLike = None,
        dtype: DTypeLike = "int64",
        *,
        device: Any = None,
    ) -> ArrayLike:
        """Integers that are uniform in [low, high). Given one bound, from 0 to that."""
        low, high = (0, low) if high is None else (low, high)
        return _integers(self._draw(), low, high, size, dtype, device=device)

    def permutation(self, x: ArrayLike, axis: int = 0, *, device: Any = None) -> ArrayLike:
        """A copy that is shuffled along an axis, or for an integer, arange(x) shuffled."""
        return _permutation(self._draw(), x, axis, device=device)


def default_rng(seed: IntLike = None) -> Generator:
    """A Generator. Without a seed, the system picks one."""
    return Generator(seed)


def uniform(*args: Any, seed: IntLike = None, **kwargs: Any) -> ArrayLike:
    """`Generator(seed).uniform(low, high, size, dtype, device=)`."""
    return Generator(seed).uniform(*args, **kwargs)


def normal(*args: Any, seed: IntLike = None, **kwargs: Any) -> ArrayLike:
    """`Generator(seed).normal(loc, scale, size, dtype, device=)`."""
    return Generator(seed).normal(*args, **kwargs)


def integers(*args: Any, seed: IntLike = None, **kwargs: Any) -> ArrayLike:
    """`Generator(seed).integers(low, high, size, dtype, device=)`."""
    return Generator(seed).integers(*args, **kwargs)


def permutation(*args: Any, seed: IntLike = None, **kwargs: Any) -> ArrayLike:
    """`Generator(seed).permutation(x, axis, device=)`."""
    return Generator(seed).permutation(*args, **kwargs)
