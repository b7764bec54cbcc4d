"""Elementwise functions and operators against NumPy."""

import numpy as np
import pytest
from expressions import DTYPES, SPECIAL, assert_same, check, on_arrays, sample, with_numpy

import tensord as td

UNARY = """abs acos acosh asin asinh atan atanh bitwise_invert ceil conj cos cosh exp expm1 floor
imag isfinite isinf isnan log log1p log2 log10 logical_not negative positive real reciprocal round
sign signbit sin sinh sqrt square tan tanh trunc"""
BINARY = """add atan2 bitwise_and bitwise_left_shift bitwise_or bitwise_right_shift bitwise_xor
copysign divide equal floor_divide fmod greater greater_equal hypot isclose less less_equal
logaddexp logical_and logical_or logical_xor maximum minimum multiply nextafter not_equal pow
remainder subtract"""
SIGNED = "add atan2 copysign divide floor_divide fmod multiply nextafter pow remainder subtract"
ORDERED = ("greater", "greater_equal", "less", "less_equal", "maximum", "minimum")
OPERATORS = ["+", "-", "*", "/", "//", "%", "**", "&", "|", "^", "<<", ">>"]


def types_for(run):
    return DTYPES if run is on_arrays else ["int16", "float32"]


@pytest.mark.parametrize("name", UNARY.split())
def test_unary(run, name):
    for dtype in types_for(run):
        exact = np.dtype(dtype).kind in "biu"
        if (name == "reciprocal" and exact) or (name in ("round", "conj") and dtype == "bool"):
            continue  # See test_departures_from_numpy.
        x = sample(9, dtype) + 0.25j if "complex" in dtype else sample(9, dtype)
        check(run, f"xp.{name}(x)", x=np.array(SPECIAL, dtype) if "float" in dtype else x)
    check(run, f"xp.{name}(x), xp.{name}(y)", x=np.array(0.5), y=np.zeros((0, 2)))


@pytest.mark.parametrize("name", BINARY.split())
def test_binary(run, name):
    for dtype in types_for(run):
        x, y = sample((5, 1), dtype), sample(6, dtype, seed=1)
        if "float" in dtype:
            x, y = np.array(SPECIAL, dtype)[:, None], np.array(SPECIAL, dtype)
        elif "complex" in dtype:
            x, y = x + 0.25, y + 0.25
        elif name == "pow":
            y = abs(y)
        if not ("complex" in dtype and name in ORDERED):
            check(run, f"xp.{name}(x, y)", x=x, y=y)
    check(run, f"xp.{name}(x, y), xp.{name}(x, x)", x=np.array(3), y=np.zeros((0, 2), "int8"))


def test_numpys_scalars_and_arrays_keep_their_types():
    source = "x * np.float64(2), np.float32(2) * i, np.ones(3) + x"
    check(on_arrays, source, x=sample(3, "float32"), i=sample(3, "int8"))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_zeros_have_numpys_signs(dtype):
    x = np.array(SPECIAL, dtype)
    calls = [f"xp.{name}(x)" for name in UNARY.split() if name != "bitwise_invert"]
    calls += [f"xp.{name}(x[:, None], x)" for name in SIGNED.split()]
    for call in calls:
        check(on_arrays, f"y = {call}; xp.signbit(y) & (y == 0)", x=x)


def test_departures_from_numpy():
    assert_same(td.reciprocal(np.int32([2])), np.float64([0.5]))
    assert_same((td.round(True), td.conj(True)), (True, True))
    assert_same(td.asarray([2, 1]) ** -1, np.int64([0, 1]))
    for name in ORDERED:
        with pytest.raises(TypeError, match="not defined for complex128"):
            getattr(td, name)(td.asarray([1j]), 1)


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
def test_nextafter_is_exact(dtype):
    info = np.finfo(dtype)
    x = np.array([*SPECIAL, info.max, -info.smallest_subnormal, info.tiny], dtype)
    expected = with_numpy("xp.nextafter(x[:, None], x)", x=x)
    actual = np.asarray(td.nextafter(x[:, None], x))
    np.testing.assert_array_equal(actual, expected, strict=True)


@pytest.mark.parametrize("sign", OPERATORS)
def test_operators(run, sign):
    x, y = np.int16([[1, 2, 3], [4, 5, 6]]), np.uint8([1, 2, 3])
    check(run, f"x {sign} y, x {sign} 2, 3 {sign} x, x {sign} n, n {sign} x", x=x, y=y, n=2)
    check(run, f"x {sign} 1.5, f {sign} x", x=x, f=0.5)
    check(run, f"v = x[1]; v {sign}= y; x[0, 1] {sign}= 2; x", x=x, y=y)
    check(run, f"x {sign}= y; x", x=x.astype("float32"), y=y.astype("float64"))
    check(run, f"y {sign}= x; y", x=x, y=y.astype("int16"))


@pytest.mark.parametrize(
    "source",
    [
        "x < y, x <= 1, 0 > x, x >= y, x == y, x != 0.5",
        "-x, +x, abs(x), ~(x > 0)",
        "x + y[:2]",
        "x * 1j, (x + 2j).imag, (x - 1j).real, (x * 1j).conj()",
        "i + 300",
        "i < 300, i == -300, 2**70 > i, i / 300",
        "u + (2**64 - 2), u == -1, u < i[0]",
        "xp.where(x > 0, x, 0), xp.where(i, 1, 2.5), xp.where(y > 0, i, x)",
        "xp.clip(x, -1, y), xp.clip(x, max=0), xp.clip(i, -1000, 1), xp.clip(x), x.clip(0, 1)",
        "xp.round(x / 3, 2), xp.round(i * 17, -1)",
        "xp.add(1, 2.5), xp.sqrt(4), xp.maximum(x, [0, 1, 2])",
        "xp.allclose(x, x + 1e-9), xp.isclose(x, y, atol=1)",
    ],
)
def test_expressions(run, source):
    x, y = sample((2, 3), "float32"), sample(3, "float32", seed=1)
    check(run, source, x=x, y=y, i=np.int8([-3, 0, 5]), u=np.uint64([0, 1]))
