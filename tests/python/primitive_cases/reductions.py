"""Reductions, scans and sorting."""

import numpy as np

from primitive_cases.program import (
    COMPLEX,
    DTYPES,
    FLOATS,
    INTEGERS,
    NUMBERS,
    ORDERED,
    case,
    epsilon,
    is_inexact,
    sum_error,
    widen,
)


def with_ties_and_nans(program, dtype, *shape):
    """Few distinct values. Of floats, some rows have NaN, infinities or both zeros."""
    values = program.rng.choice(program.random(dtype, 24), shape)
    if dtype in FLOATS:
        for special in (np.nan, np.inf, -np.inf, 0.0, -0.0):
            values.flat[program.rng.integers(values.size // 2, size=4)] = special
    return values


def factors(program, dtype, *shape):
    """Values whose long products neither vanish nor overflow."""
    values = program.random(dtype, *shape)
    return values | 1 if dtype in INTEGERS else (1 + widen(values) / 64).astype(dtype)


def expect_product(program, register, value, dtype, count):
    program.expect(register, value, dtype, epsilon(dtype) + sum_error(dtype, count / 8))


@case("reduce", DTYPES, quick=("float32", "int8", "float16"))
def sums(program, dtype):
    x = program.random(dtype, 7, 33, 19)
    for axes, keep, layout in (([2], False, "plain"), ([0, -1], True, "reversed")):
        total = program.op("Reduce", "sum", program.input(x, layout), axes, keep)
        want, sizes = (v.sum(tuple(axes), keepdims=keep) for v in (widen(x), abs(widen(x))))
        program.expect_sum(total, want, dtype if is_inexact(dtype) else want.dtype, sizes)


@case("reduce", ("float32", "float64"))
def sums_of_many_shapes(program, dtype):
    shapes = [((5003,), 0), ((3, 2049), 1), ((2049, 3), 0), ((301, 1), 1), ((129, 67), 0)]
    for shape, axis in [*shapes, ((301, 0), 1), ((0, 301), 1)]:
        x = program.random(dtype, *shape)
        total = program.op("Reduce", "sum", program.input(x), [axis], False)
        program.expect_sum(total, widen(x).sum(axis), dtype, abs(x).sum(axis))


@case("reduce", FLOATS + COMPLEX)
def means_of_expressions(program, dtype):
    x, y = program.random(dtype, 5, 41, 13), program.random(dtype, 41, 1)
    terms = program.op("Binop", "subtract", program.input(x, "transposed"), program.input(y))
    mean = program.op("Reduce", "mean", terms, [1], False)
    program.expect_sum(mean, widen(x - y).mean(1), dtype, abs(widen(x - y)).mean(1))


@case("reduce", NUMBERS)
def products(program, dtype):
    for x in (factors(program, dtype, 37, 29), factors(program, dtype, 0, 301)):
        product = program.op("Reduce", "prod", program.input(x, "transposed"), [0], False)
        want = widen(x).prod(0)
        expect_product(program, product, want, dtype if is_inexact(dtype) else want.dtype, 37)


@case(
    "reduce",
    ORDERED,
    quick=("float32", "argmin-uint8", "max-int64"),
    variants={name: (name,) for name in ("max", "min", "argmax", "argmin")},
)
def extremes(program, dtype, name):
    for shape, axis, layout in (((37, 61), 0, "reversed"), ((9, 2051), 1, "plain")):
        x = with_ties_and_nans(program, dtype, *shape)
        found = program.op("Reduce", name, program.input(x, layout), [axis], False)
        program.expect(
            found, getattr(np, name)(widen(x), axis), "int64" if "arg" in name else dtype
        )


@case("reduce", ("bool", "float32", "int16"), quick=("bool",))
def any_and_all(program, dtype):
    x = program.rng.random((301, 3)) < 0.5
    for name in ("any", "all"):
        for values in (x.astype(dtype), x.astype(dtype)[:, :0]):
            found = program.op("Reduce", name, program.input(values), [1], False)
            program.expect(found, getattr(np, name)(values, 1))


@case("scan", NUMBERS, quick=("float32", "int16"))
def running_sums(program, dtype):
    for shape, axis, layout in (
        ((3, 2053), 1, "plain"),
        ((67, 5, 3), 0, "reversed"),
        ((301, 1), 1, "plain"),
        ((3, 0), 1, "plain"),
    ):
        x = program.random(dtype, *shape)
        sums = program.op("Scan", "sum", program.input(x, layout), axis)
        program.expect_sum(sums, widen(x).cumsum(axis), dtype, abs(widen(x)).cumsum(axis))


@case("scan", NUMBERS, quick=())
def running_products(program, dtype):
    x = factors(program, dtype, 11, 37)
    scanned = program.op("Scan", "prod", program.input(x, "transposed"), -1)
    expect_product(program, scanned, widen(x).cumprod(-1), dtype, 37)


@case(
    "scan",
    INTEGERS + FLOATS,
    quick=("max-float32",),
    variants={"max": ("max", np.maximum), "min": ("min", np.minimum)},
)
def running_extremes(program, dtype, name, function):
    x = with_ties_and_nans(program, dtype, 9, 301)
    scanned = program.op("Scan", name, program.input(x), 1)
    program.expect(scanned, function.accumulate(widen(x), 1), dtype)


@case(
    "argsort",
    ORDERED,
    quick=("float32", "ascending-int64"),
    variants={"ascending": (False,), "descending": (True,)},
)
def sorting(program, dtype, descending):
    for shape, axis, layout in (
        ((2, 1031), 1, "plain"),
        ((19, 23), 0, "reversed"),
        ((301, 1), 1, "plain"),
    ):
        x = with_ties_and_nans(program, dtype, *shape)
        ranks = np.unique(widen(x), return_inverse=True)[1].reshape(shape)
        order = program.op("Argsort", program.input(x, layout), axis, descending)
        program.expect(order, np.argsort(-ranks if descending else ranks, axis, stable=True))
    empty = program.op("Argsort", program.input(x[:, :0]), 1, descending)
    program.expect(empty, np.zeros((301, 0), "int64"))
