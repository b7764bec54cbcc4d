"""A case is a function that writes a small module and says what each of its results must be."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import ml_dtypes
import numpy as np

import tensord as td

SIGNED = ("int8", "int16", "int32", "int64")
UNSIGNED = ("uint8", "uint16", "uint32", "uint64")
INTEGERS = SIGNED + UNSIGNED
FLOATS = ("float16", "bfloat16", "float32", "float64")
COMPLEX = ("complex64", "complex128")
ORDERED = ("bool", *INTEGERS, *FLOATS)
NUMBERS = INTEGERS + FLOATS + COMPLEX
DTYPES = ORDERED + COMPLEX

# How an input lies in the server's memory: in C order, in Fortran order, or backwards with gaps.
LAYOUTS = ("plain", "transposed", "reversed")


@dataclass(frozen=True)
class Case:
    name: str
    write: Callable
    primitive: str
    quick: bool  # `make test` runs it on the GPUs too
    large: bool  # too large for a simulator
    declined_by: tuple[str, ...]

    def program(self):
        program = Program(np.random.default_rng(zlib.crc32(self.name.encode())))
        with np.errstate(all="ignore"):
            self.write(program)
        return program


CASES: list[Case] = []


def may_decline(dtype, transcendental, oversized, makes_complex):
    """The kinds of device that may leave a case to the CPU. No other fallback is accepted."""
    if dtype in COMPLEX or makes_complex or oversized:
        return ("opencl", "vulkan")
    return ("vulkan",) if dtype == "float64" and transcendental else ()


def case(
    primitive,
    dtypes=("float32",),
    *,
    quick=("float32",),
    variants=None,
    large=False,
    transcendental=False,
    oversized=False,
    makes_complex=False,
):
    """Adds `function(program, dtype, *variant)` to the table for each type and named variant."""

    def add(function):
        for dtype in dtypes:
            for label, variant in (variants or {"": ()}).items():
                CASES.append(
                    Case(
                        "-".join(filter(None, (function.__name__, label, dtype))),
                        lambda program, rest=(dtype, *variant): function(program, *rest),
                        primitive,
                        dtype in quick or f"{label}-{dtype}" in quick,
                        large or oversized,
                        may_decline(dtype, transcendental, oversized, makes_complex),
                    )
                )
        return function

    return add


def is_inexact(dtype):
    return np.dtype(dtype).name in FLOATS + COMPLEX


def epsilon(dtype):
    return float(ml_dtypes.finfo(dtype).eps) if is_inexact(dtype) else 0.0


def widen(array):
    """Floats in double precision, in which the right answers are computed."""
    if not is_inexact(array.dtype):
        return array
    return array.astype("complex128" if array.dtype.kind == "c" else "float64")


def sum_error(dtype, magnitudes):
    """What may be lost in a sum, before its last rounding, given the sum of its terms' sizes."""
    return 16 * min(epsilon(dtype), epsilon("float32")) * np.nan_to_num(magnitudes, posinf=0)


def function_error(dtype):
    """The relative error allowed to exp, sin and their kind."""
    double = epsilon(dtype) == epsilon("float64")
    return 1e-13 if double else max(1e-5, epsilon(dtype))


@dataclass
class Expectation:
    register: str
    value: np.ndarray
    rtol: float | np.ndarray
    atol: float | np.ndarray
    signed_zero: bool | np.ndarray
    describe: Callable

    def mistakes(self, got):
        """Lines that describe the first wrong elements of each row."""
        want = self.value
        if (got.dtype, got.shape) != (want.dtype, want.shape):
            return [f"{self.describe(None)}: {got.dtype}{got.shape}, not {want.dtype}{want.shape}"]
        right = got == want
        if is_inexact(want.dtype) and (not right.all() or np.any(self.signed_zero)):
            with np.errstate(all="ignore"):
                got, want = widen(got), widen(want)
                near = abs(got - want) <= self.atol + self.rtol * abs(want)
            right = right | (near & np.isfinite(want)) | (np.isnan(got) & np.isnan(want))
            zeros = self.signed_zero & (got == 0) & (want == 0)
            right = right & ~(zeros & (np.signbit(got.real) != np.signbit(want.real)))
        wrong = np.argwhere(~right)
        rows = [wrong[wrong[:, 0] == row] for row in np.unique(wrong[:, :1])[:12]] or [wrong]
        return [
            f"{self.describe(at)} is {got[at]}, not {want[at]} ({len(row)} wrong in its row)"
            for row in rows
            for at in map(tuple, row[:3].tolist())
        ]


def spell(operand):
    if isinstance(operand, bool):
        return str(operand).lower()
    return str(list(operand)) if isinstance(operand, tuple | list) else str(operand)


class Program:
    """Registers are strings, and other operands are Python's numbers and lists."""

    def __init__(self, rng):
        self.rng = rng
        self.inputs = []
        self.constants = []
        self.lines = []
        self.expectations = []
        self.raises = None

    def random(self, dtype, *shape):
        """Normal floats, or integers from the whole range of the type."""
        if dtype == "bool":
            return self.rng.random(shape) < 0.5
        if dtype in INTEGERS:
            limits = np.iinfo(dtype)
            return self.rng.integers(limits.min, limits.max, shape, dtype, endpoint=True)
        values = self.rng.standard_normal(shape)
        if dtype in COMPLEX:
            values = values + 1j * self.rng.standard_normal(shape)
        return np.asarray(values).astype(dtype)

    def input(self, array, layout="plain"):
        """A register that equals `array`, through view opcodes unless the layout is plain."""
        if layout == "transposed":
            return self.op("Transpose", self.input(array.T.copy()), [])
        if layout == "reversed":
            stored = self.random(array.dtype.name, *(2 * size + 1 for size in array.shape))
            stored[(slice(-2, 0, -2),) * array.ndim] = array
            bounds = ([value] * array.ndim for value in (-2, 0, -2))
            return self.op("Slice", self.input(stored), *bounds, list(range(array.ndim)))
        self.inputs.append(array)
        return f"x{len(self.inputs) - 1}"

    def constant(self, array):
        """A constant of the module, which a device may repack."""
        self.constants.append(array)
        return f"$k{len(self.constants) - 1}"

    def emit(self, mnemonic, *operands):
        self.lines.append(f"{mnemonic} {', '.join(map(spell, operands))}")

    def result_of(self, mnemonic, kind, *operands):
        register = f"t{len(self.lines)}"
        self.lines.append(f".reg {register}: {kind}")
        self.emit(mnemonic, register, *operands)
        return register

    def op(self, name, *operands):
        return self.result_of(f"Tensor{name}", "tensor", *operands)

    def tensors(self, *registers):
        return self.result_of("NewList", "list<tensor>", *registers)

    def select(self, choices, shape):
        """Row i of the result is row i of choices[i], so that one kernel tests them all."""
        rows = np.arange(len(choices), dtype="int32")[:, None]
        selector = self.input(np.broadcast_to(rows, shape).copy())
        result = choices[0]
        for row, choice in enumerate(choices[1:], 1):
            result = self.op("Where", self.op("Binop", "equal", selector, row), choice, result)
        return result

    def expect(self, register, value, dtype=None, rtol=0, atol=0, signed_zero=False, describe=None):
        """`value` is first rounded to `dtype`. `describe` names an element, given its index."""
        value = np.asarray(value).astype(dtype or np.asarray(value).dtype, copy=False)
        line = next((text for text in self.lines if f" {register}," in text), register)
        describe = describe or (lambda at: f"`{line}` at {at} of {value.shape}")
        self.expectations.append(Expectation(register, value, rtol, atol, signed_zero, describe))

    def expect_sum(self, register, value, dtype, magnitudes):
        """A sum is rounded once, and may lose a little of each of its terms."""
        self.expect(register, value, dtype, epsilon(dtype), sum_error(dtype, magnitudes))

    def assemble(self):
        parameters = ", ".join(f"x{i}: tensor" for i in range(len(self.inputs)))
        results = self.tensors(*(each.register for each in self.expectations))
        lines = [
            *(
                f".const $k{i} {k.dtype}{spell(k.shape)} blob {i}"
                for i, k in enumerate(self.constants)
            ),
            f".func main({parameters}) -> list<tensor>",
            *sorted(self.lines, key=lambda line: not line.startswith(".reg")),
            f"Ret {results}",
            ".end",
        ]
        return td.assemble("\n".join(lines), self.constants)
