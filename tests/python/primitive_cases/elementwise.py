"""Maps: every elementwise operation and conversion on every type, and the ways of addressing."""

import ml_dtypes
import numpy as np

from primitive_cases.operations import FUNCTIONS, OPERATIONS, ROUNDED, reference
from primitive_cases.program import (
    COMPLEX,
    DTYPES,
    FLOATS,
    INTEGERS,
    LAYOUTS,
    ORDERED,
    case,
    epsilon,
    function_error,
    is_inexact,
    widen,
)

LENGTH = 1201
PER_KERNEL = 11


def special_values(dtype):
    if dtype == "bool":
        return np.array([False, True])
    if dtype in COMPLEX:
        return np.array([2, 0.5, 2j, -0.5j, 1 + 1j, -2.5 + 1.5j, 1e-3 + 1e-3j], dtype)
    if dtype in INTEGERS:
        limits = np.iinfo(dtype)
        values = [limits.min, limits.min + 1, limits.max - 1, limits.max, -7, -2, -1, 0, 1, 2, 3, 7]
        return np.array([v % 2**64 for v in (*values, limits.bits - 1, limits.bits)], "u8").astype(
            dtype
        )
    limits = ml_dtypes.finfo(dtype)
    sizes = [0, 1e-6, 0.5, 1, 1.5, 2, 2.5, 3, 20.625, 88.5, 1000, 1e8, float(limits.max), np.inf]
    return np.array([np.nan, *sizes, *(-np.array(sizes))]).astype(dtype)


def operands(program, dtype):
    """Each pair of special values, then random ones: large, and near zero."""
    special = special_values(dtype)
    pairs = [axis.ravel() for axis in np.meshgrid(special, special)]
    rest = LENGTH - len(pairs[0])
    for known in pairs:
        values = program.random(dtype, rest)
        if dtype in INTEGERS:
            values[::2] >>= values.itemsize * 8 - 5
        elif dtype in FLOATS:
            values[::2] = widen(values[::2]) * 10 ** program.rng.uniform(-3, 3, len(values[::2]))
        yield np.concatenate([known, values])


def tolerance(operation, dtype):
    """Relative and absolute. A GPU may flush results that are subnormal in float32 or float64."""
    if not is_inexact(dtype) or operation.gives == "bool":
        return 0, 0
    limits = ml_dtypes.finfo(dtype)
    flushed = float(limits.smallest_subnormal if dtype == "float16" else limits.smallest_normal)
    if operation.name in FUNCTIONS:
        if operation.composed or dtype in COMPLEX:  # Sums of rounded terms, which may cancel.
            return 4 * function_error(dtype), 4 * epsilon(dtype)
        return function_error(dtype), flushed
    if operation.name in ROUNDED or dtype in COMPLEX:
        return 4 * epsilon(dtype), flushed
    return 0, 0 if dtype == "float16" else flushed


def result_type(gives, dtype):
    if gives == "complex":
        return "complex128" if dtype == "float64" else "complex64"
    if gives == "real" and dtype in COMPLEX:
        return np.finfo(dtype).dtype.name
    return "bool" if gives == "bool" else dtype


def operations(program, dtype, group):
    values = list(operands(program, dtype))
    shape = (len(group), LENGTH)
    registers = [program.input(np.broadcast_to(value, shape).copy()) for value in values]
    choices = [
        program.op(("Unop", "Binop")[each.arity - 1], each.name, *registers[: each.arity])
        for each in group
    ]
    rtol, atol = np.array([tolerance(each, dtype) for each in group]).T[:, :, None]
    # NumPy itself does not fix which zero the first two give.
    either_zero = ("maximum", "minimum", "relu", "sign", "gelu", "gelu_tanh", "silu")

    def describe(at):
        if at is None:
            return group[0].name
        operation = group[at[0]]
        return f"{operation.name}({', '.join(str(v[at[1]]) for v in values[: operation.arity])})"

    result = result_type(group[0].gives, dtype)
    program.expect(
        program.select(choices, shape),
        [reference(each.name, *values[: each.arity]).astype(result) for each in group],
        rtol=rtol,
        atol=atol,
        signed_zero=np.array([[e.name not in either_zero and dtype in FLOATS] for e in group]),
        describe=describe,
    )


def add_operations(dtype):
    """Groups the operations by result type, and apart from those that a device may decline."""
    kinds = {}
    for each in OPERATIONS:
        if dtype in each.dtypes:
            divides = dtype == "float64" and each.name in ("floor_divide", "remainder", "fmod")
            hard = divides or (each.name in FUNCTIONS and is_inexact(dtype))
            key = (result_type(each.gives, dtype), hard)
            kinds.setdefault(key, []).append(each)
    for (result, transcendental), members in kinds.items():
        count = -(-len(members) // PER_KERNEL)
        groups = (members[start::count] for start in range(count))
        case(
            "map",
            [dtype],
            quick=("float32", "int32", "bool", "int64", "uint8", "float16"),
            variants={"+".join(each.name for each in group): (group,) for group in groups},
            transcendental=transcendental,
            makes_complex=result in COMPLEX,
        )(operations)


for each_type in DTYPES:
    add_operations(each_type)


def convert(values, dtype):
    """As `astype`, except that floats saturate in an integer type, where NaN is 0."""
    if values.dtype.name in COMPLEX and dtype not in ("bool", *COMPLEX):
        values = values.real
    if not is_inexact(values.dtype) or dtype not in INTEGERS:
        return (widen(values) if dtype == "bfloat16" else values).astype(dtype)
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    numbers = np.nan_to_num(widen(values)).tolist()
    return np.array([min(max(int(number), low), high) for number in numbers], dtype)


@case(
    "map",
    DTYPES,
    quick=("float32", "int64"),
    variants={"integers": (("bool", *INTEGERS), "int64"), "floats": (FLOATS, "float64")},
)
def casts(program, dtype, targets, common):
    values = next(operands(program, dtype))
    if dtype == "float64":  # ml_dtypes rounds to bfloat16 by way of float32, so twice.
        values = np.where(abs(values) < 1e30, values.astype("float32"), values)
    shape = (len(targets), LENGTH)
    x = program.input(np.broadcast_to(values, shape).copy())
    choices = [program.op("Cast", program.op("Cast", x, target), common) for target in targets]
    program.expect(
        program.select(choices, shape),
        [convert(values, target).astype(common) for target in targets],
        signed_zero=True,
        describe=lambda at: f"{values[at[1]]} as {targets[at[0]]}" if at else "casts",
    )


@case("map", COMPLEX, quick=("complex64",))
def casts_to_complex(program, dtype):
    for source in ("bool", "int16", "float16", "float64", *COMPLEX):
        values = program.random(source, 301)
        program.expect(program.op("Cast", program.input(values), dtype), values, dtype)


@case("map", FLOATS)
def bitcasts(program, dtype):
    values = program.random(dtype, 7, 43)
    bits = f"uint{values.itemsize * 8}"
    x = program.op("Bitcast", program.input(values, "transposed"), bits)
    y = program.op("Bitcast", program.op("Binop", "bitwise_xor", x, 1), dtype)
    program.expect(y, (values.view(bits) ^ 1).view(dtype))


@case("map", DTYPES, quick=("float32", "int8", "bfloat16", "float64", "uint16"))
def strides_and_broadcasting(program, dtype):
    x, y, row = (program.random(dtype, *shape) for shape in ((5, 7, 11), (5, 1, 11), (11,)))
    mask = program.random("bool", 7, 1)
    total = program.op("Binop", "add", program.input(x, "reversed"), program.input(y, "transposed"))
    chosen = program.op("Where", program.input(mask), total, program.input(row, "reversed"))
    program.expect(chosen, np.where(mask, x + y, row))


@case("map", ("float32", "uint8"))
def odd_and_empty_sizes(program, dtype):
    for shape in [
        (),
        (1,),
        (0,),
        (3, 0, 5),
        (65,),
        (255,),
        (257,),
        (4099,),
        (2, 3, 2, 1, 3, 2, 2, 3),
    ]:
        x, y = program.random(dtype, *shape), program.random(dtype, *shape)
        layout = "transposed" if len(shape) > 1 else "plain"
        difference = program.op("Binop", "subtract", program.input(x), program.input(y, layout))
        program.expect(difference, x - y)


@case("map", ("float32", "int8", "float16", "int64"), quick=("float32", "int8"))
def writes_through_views(program, dtype):
    x, y = program.random(dtype, 23, 31), program.random(dtype, 11, 10)
    target = program.op("Copy", program.input(x))
    before = program.op("Binop", "add", target, target)
    view = program.op("Slice", target, [1, 29], [23, 0], [2, -3], [0, 1])
    program.emit("TensorAssign", view, program.op("Binop", "add", view, program.input(y)))
    after = x.copy()
    after[1:23:2, 29:0:-3] += y
    program.expect(target, after)
    program.expect(before, x + x)


@case("map", ("float32", "bool", "int16", "float64"))
def joins_and_pads(program, dtype):
    parts = [program.random(dtype, 9, width, 5) for width in (3, 0, 8)]
    registers = map(program.input, parts, LAYOUTS)
    program.expect(program.op("Concat", program.tensors(*registers), 1), np.concatenate(parts, 1))
    padded = program.op("Pad", program.input(parts[2]), [1, 0, -1, 2, 3, 0], 1)
    program.expect(padded, np.pad(parts[2][..., 1:], [(1, 2), (0, 3), (0, 0)], constant_values=1))


@case("map")
def overlapping_windows(program, dtype):
    x = program.random(dtype, 7, 53)
    windows = program.op("Windows", program.input(x), 5, 2, 1)
    expected = np.lib.stride_tricks.sliding_window_view(x, 5, axis=1)[:, ::2]
    program.expect(program.op("Unop", "negative", windows), -expected)


@case("map", ("int64",), quick=("int64",))
def positions(program, dtype):
    x = program.random(dtype, 13, 29)
    iota = program.op("Transpose", program.op("Reshape", program.op("Iota", x.size), [29, 13]), [])
    program.expect(
        program.op("Binop", "add", iota, program.input(x)), np.arange(x.size).reshape(29, 13).T + x
    )


@case("map")
def more_inputs_and_terms_than_one_kernel_takes(program, dtype):
    values = [program.random(dtype, 333) for _ in range(14)]
    registers = [program.input(value) for value in values]
    total, expected = registers[0], values[0]
    for step in range(1, 70):
        name = ("add", "maximum", "subtract")[step % 3]
        total = program.op("Binop", name, total, registers[step % 14])
        expected = getattr(np, name)(expected, values[step % 14])
    program.expect(total, expected)


@case("map", ORDERED, quick=("int8",))
def promotion(program, dtype):
    x = program.random(dtype, 301)
    for other in ("uint8", "int32", "float32") if dtype != "bfloat16" else ("float32",):
        y = program.random(other, 301)
        program.expect(program.op("Binop", "add", program.input(x), program.input(y)), x + y)
