"""The elementwise operations: their table in the runtime, and what each must compute."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from primitive_cases.program import COMPLEX, DTYPES, FLOATS, INTEGERS, NUMBERS, ORDERED, widen

CLASSES = {
    "ANY": DTYPES,
    "NUMBER": NUMBERS,
    "ORDERED": ORDERED,
    "REAL": INTEGERS + FLOATS,
    "BITS": ("bool", *INTEGERS),
    "INTEGER": INTEGERS,
    "UNSIGNED": ("uint64",),
    "INEXACT": FLOATS + COMPLEX,
    "FLOAT": FLOATS,
    "COMPLEX": COMPLEX,
}


class Operation(NamedTuple):
    name: str
    arity: int
    dtypes: tuple[str, ...]
    gives: str
    composed: bool


TABLE = (Path(__file__).parents[3] / "runtime/isa/elementwise.def").read_text()
ROW = r'^(\w+)\(\w+, \w+, "(\w+)", (\d), TD_CLASS_(\w+), TD_GIVES_(\w+),'
OPERATIONS = [
    Operation(name, int(arity), CLASSES[classes], gives.lower(), macro == "COMPOSED")
    for macro, name, arity, classes, gives in re.findall(ROW, TABLE, re.MULTILINE)
]

erf = np.vectorize(math.erf, otypes=["float64"])


def sigmoid(x):
    return 1 / (1 + np.exp(-x))


def threefry(counter, key):
    """Threefry-2x32 with 20 rounds, as Salmon and others published it."""
    low, high = counter.astype("uint32"), (counter >> 32).astype("uint32")
    keys = [key.astype("uint32"), (key >> 32).astype("uint32")]
    keys.append(keys[0] ^ keys[1] ^ np.uint32(0x1BD11BDA))
    low, high = low + keys[0], high + keys[1]
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            low = low + high
            high = (high << turn | high >> (32 - turn)) ^ low
        low, high = low + keys[group % 3], high + keys[(group + 1) % 3] + np.uint32(group)
    return high.astype("uint64") << 32 | low


def on_whole_numbers(function):
    """Applies a function of Python's integers, and wraps its result."""

    def apply(x, y):
        results = [function(a, b) % 2**64 for a, b in zip(x.tolist(), y.tolist(), strict=True)]
        return np.array(results, "uint64").astype(x.dtype)

    return apply


def trunc_divide(a, b):
    return abs(a) // abs(b) * (1 if (a < 0) == (b < 0) else -1) if b else 0


def make_complex(x, y):
    result = x.astype(np.result_type(x, "complex64"))
    result.imag = y
    return result


# Floating-point results of these are approximate, and their references are computed in double.
FUNCTIONS = {
    name: getattr(np, name)
    for name in (
        *("exp", "expm1", "log", "log1p", "log2", "log10", "pow", "hypot", "atan2"),
        *("sin", "cos", "tan", "asin", "acos", "atan"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    )
} | {
    "erf": erf,
    "sigmoid": sigmoid,
    "gelu": lambda x: 0.5 * x * (1 + erf(x / math.sqrt(2))),
    "gelu_tanh": lambda x: 0.5 * x * (1 + np.tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x**3))),
    "silu": lambda x: x * sigmoid(x),
    "softplus": lambda x: np.logaddexp(0, x),
}
# OpenCL and Vulkan allow these a few units in the last place. All others are exact.
ROUNDED = ("divide", "floor_divide", "reciprocal", "sqrt", "rsqrt")
NOT_IN_NUMPY = {
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "relu": lambda x: np.maximum(x, 0),
    "complex": make_complex,
    "threefry": threefry,
}
ON_INTEGERS = {
    "trunc_divide": on_whole_numbers(trunc_divide),
    "fmod": on_whole_numbers(lambda a, b: a - trunc_divide(a, b) * b if b else 0),
    "pow": on_whole_numbers(lambda a, b: pow(a, abs(b), 2**64) if b >= 0 or abs(a) == 1 else 0),
}


def reference(name, *operands):
    dtype = operands[0].dtype.name
    if dtype in INTEGERS and name in ON_INTEGERS:
        return ON_INTEGERS[name](*operands)
    if name in FUNCTIONS:
        return FUNCTIONS[name](*map(widen, operands))
    if dtype in ("float16", "bfloat16"):
        operands = [operand.astype("float32") for operand in operands]
    return (NOT_IN_NUMPY.get(name) or getattr(np, name))(*operands)
