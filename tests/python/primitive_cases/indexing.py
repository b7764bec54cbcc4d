"""Gathers and scatters."""

import numpy as np

import tensord as td
from primitive_cases.program import DTYPES, INTEGERS, NUMBERS, ORDERED, case

UFUNCS = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}


@case("gather", DTYPES, quick=("float32", "uint8", "float64"))
def gathers(program, dtype):
    x = program.random(dtype, 7, 13, 11)
    along = program.rng.integers(-13, 13, (7, 17, 11))
    gathered = program.op("Gather", program.input(x, "reversed"), program.input(along), 1)
    program.expect(gathered, np.take_along_axis(x, along, 1))
    for shape, axis in (((5, 3), 0), ((19,), -1), ((), 1), ((0,), 1)):
        indices = program.rng.integers(-7, 7, shape, "int32")
        taken = program.op("Take", program.input(x), program.input(indices), axis)
        program.expect(taken, np.take(x, indices, axis))


def scatter(program, dtype, name, index_type, layout):
    """Each index comes several times. The values are small, so that no result is rounded."""
    low, high = (0, 2) if dtype == "bool" else (-2, 3)
    x, values = (program.rng.integers(low, high, (n, 23)).astype(dtype) for n in (13, 31))
    if name in ("max", "min") and dtype not in ("bool", *INTEGERS):
        x[0, ::2] = values[0, ::2] = np.nan
    indices = program.rng.integers(-13, 13, values.shape, index_type)
    want = x.copy()
    for row, update in zip(indices, values, strict=True):
        at = (row, np.arange(23))
        want[at] = update if name == "last" else UFUNCS[name](want[at], update)
    target = program.input(x)
    operands = (target, program.input(indices, layout), program.input(values, layout))
    program.expect(program.op("Scatter", name, *operands, 0), want)
    program.expect(target, x)
    nothing = (program.input(indices[:0]), program.input(values[:0]))
    program.expect(program.op("Scatter", name, target, *nothing, 0), x)


@case("scatter", DTYPES, quick=("float32", "int8"))
def scatter_keeps_the_last(program, dtype):
    scatter(program, dtype, "last", "int64", "reversed")


@case("scatter", NUMBERS, quick=("sum-float32",), variants={n: (n,) for n in ("sum", "prod")})
def scatter_arithmetic(program, dtype, name):
    scatter(program, dtype, name, "int32", "plain")


@case("scatter", ORDERED[1:], quick=("max-float32",), variants={n: (n,) for n in ("max", "min")})
def scatter_extremes(program, dtype, name):
    scatter(program, dtype, name, "int64", "transposed")


def index_with(program, dtype, primitive, indices):
    x, at = program.input(program.random(dtype, 13, 23)), program.input(indices)
    if primitive == "gather":
        result = program.op("Gather", x, at, 0)
    else:
        values = program.input(program.random(dtype, *indices.shape))
        result = program.op("Scatter", "last", x, at, values, 0)
    program.expect(result, np.zeros(0))


OUTSIDE = {"past": (13,), "before": (-14,), "wraps": (2**32 + 1,), "lowest": (-(2**63),)}


def add_misfits(primitive):
    @case(primitive, variants={f"{primitive}-{name}": value for name, value in OUTSIDE.items()})
    def index_out_of_range(program, dtype, index):
        indices = program.rng.integers(0, 13, (31, 23))
        indices[17, 5] = index
        index_with(program, dtype, primitive, indices)
        program.raises = (td.errors.IndexTrap, "ind")

    @case(primitive, variants={primitive: ()})
    def batch_that_does_not_fit(program, dtype):
        index_with(program, dtype, primitive, program.rng.integers(0, 13, (31, 24)))
        program.raises = (td.ShapeError, "24")


add_misfits("gather")
add_misfits("scatter")
