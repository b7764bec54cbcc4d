"""Bytecode kernels on OpenCL and Vulkan: each operation, each element type, and long loops."""

import itertools
import math
import time

import ml_dtypes
import numpy as np
import pytest

import random_kernels
import tensord as td
from device_settings import Server, Setting

# PoCL compiles slowly, so `make test` leaves much to Vulkan.
BOTH = ["opencl", "vulkan"]
MOSTLY_VULKAN = [pytest.param("opencl", marks=pytest.mark.slow), "vulkan"]
pytestmark = pytest.mark.xdist_group("kernel_lowering")


@pytest.fixture(scope="module")
def weak():
    server = Server(Setting("vulkan", ("TENSORD_VULKAN_VALIDATE=1", "TENSORD_WEAK_DEVICE=1")))
    yield server.client
    assert not server.news()
    server.close()


@pytest.fixture
def load(client, tmp_path):
    """Gives the launcher of a kernel whose statements are separated by semicolons."""

    def make(device, parameters, body, precision="float32", on=client):
        lines = body.replace(";", "\n")
        kernel = f".kernel {precision} k({parameters})\n.reg i, j, t: int\n.reg u, v: float\n"
        kernel += f'.reg b: bool\n.line 7 "k.py"\nGlobalId i, 0\n{lines}\nRetV\n.end'
        (tmp_path / "k.vasm").write_text(random_kernels.module(kernel))
        return on.load(tmp_path / "k.vasm")["main"].options(device=device, strict=True)

    return make


def outcome(function, *arguments):
    try:
        return function(*arguments)
    except td.Trap as trap:
        return type(trap), str(trap)


def assert_agrees(function, *arguments):
    expected = outcome(function.options(device="cpu"), *arguments)
    np.testing.assert_equal(outcome(function, *arguments), expected, err_msg=str(arguments))


def selected(statements):
    """Runs the statement that `which[0]` numbers, so that one compilation serves them all."""
    cases = (
        f"LoadI j, {n}; JmpNe t, j, not{n}; {statement}; RetV; not{n}:"
        for n, statement in enumerate(statements)
    )
    return "LoadI j, 0; ArrayLoad t, which, j;" + ";".join(cases)


@pytest.mark.parametrize("device", MOSTLY_VULKAN)
def test_int_operations_give_the_cpus_results_and_traps(load, device):
    binary = [*random_kernels.RISKY, "MinI", "MaxI", "Band", "Bor", "Bxor"]
    statements = [f"{name} t, p, q" for name in binary]
    statements += [f"{name} t, p" for name in ("NegI", "AbsI", "Bnot")]
    statements += ["CvtIF u, p; CvtFI t, u", "CvtIF u, q; CmpIF t, p, u"]
    statements += ["RatioI u, p, q; CvtFI t, u"]
    function = load(
        device,
        "which: array<int32, 1>, x: array<int64, 1>",
        ".reg p, q: int; LoadI j, 1; ArrayLoad p, x, i; ArrayLoad q, x, j;"
        + selected([f"{statement}; ArrayStore x, t, i" for statement in statements]),
    )
    edges = [0, 1, -1, -3, 3, 39, 63, 64, 2**31, 3037000500, -(2**32), 2**63 - 1, -(2**63)]
    for which, x, y in itertools.product(range(len(statements)), edges, edges):
        if which < len(binary) or y in (0, 3) or x == y:
            assert_agrees(function, [1], [], np.int32([which]), np.int64([x, y]))


@pytest.mark.parametrize("device", MOSTLY_VULKAN)
@pytest.mark.parametrize("dtype", ["int32", "uint32", "int64"])
def test_operations_with_constants_give_the_cpus_results(load, device, dtype):
    divisions = itertools.product(["DivI", "ModI", "UDivI", "UModI"], [1, 7, 64, -61, 2**40 + 1])
    shifts = itertools.product(["Shr", "Ushr"], [0, 31, 32, 64])
    others = itertools.product(["MinI", "MaxI", "Band"], [-(2**40), 2**40])
    statements = [
        f"LoadI j, {constant}; {name} j, t, j" for name, constant in (*divisions, *shifts, *others)
    ]
    function = load(
        device,
        f"x: array<{dtype}, 1>, y: array<int64, 2>",
        ".reg row: int; ArrayLoad t, x, i;"
        + ";".join(
            f"{s}; LoadI row, {n}; ArrayStore y, j, row, i" for n, s in enumerate(statements)
        ),
    )
    assert_agrees(function, [99], [], numbers(dtype, 99), np.zeros((len(statements), 99), np.int64))


UNARY = "Sqrt Cbrt Exp Exp2 Expm1 Log Log2 Log10 Log1p Sin Cos Tan Asin Acos Atan Sinh Cosh Tanh"
UNARY += " Asinh Acosh Atanh Erf Floor Ceil Trunc Round NegF AbsF"
BINARY = "AddF SubF MulF DivF ModF PowF MinF MaxF FloorDivF Atan2 Hypot Copysign Fmod"


@pytest.mark.parametrize(
    ("device", "precision"),
    [
        ("vulkan", "float32"),
        pytest.param("opencl", "float32", marks=pytest.mark.slow),
        pytest.param("opencl", "float64", marks=pytest.mark.slow),
    ],
)
def test_float_operations_give_the_cpus_results(load, device, precision):
    unary = UNARY.split() + ["Erfc", "Gamma", "Lgamma"] * (device == "opencl")
    statements = [f"{name} w, u" for name in unary] + [f"{name} w, u, v" for name in BINARY.split()]
    tests = [f"{name}F b, u, v" for name in random_kernels.COMPARISONS]
    tests += ["IsNan b, u", "IsInf b, u", "IsFinite b, u"]
    statements += [f"{test}; CvtBI t, b; CvtIF w, t" for test in tests]
    function = load(
        device,
        f"x: array<{precision}, 2>, y: array<{precision}, 2>",
        ".reg w: float; LoadI j, 0; ArrayLoad u, x, i, j; LoadI j, 1; ArrayLoad v, x, i, j;"
        + ";".join(f"{s}; LoadI j, {n}; ArrayStore y, w, j, i" for n, s in enumerate(statements)),
        precision,
    )
    values = [0.0, -0.0, 0.5, -0.75, 1, -2, 2.5, 1e-6, 30, 1e8, math.inf, -math.inf, math.nan]
    x = np.array(list(itertools.product(values, values)), precision)
    arguments = [len(x)], [], x, np.zeros((len(statements), len(x)), precision)
    results = function(*arguments)[1], function.options(device="cpu")(*arguments)[1]
    for statement, found, expected in zip(statements, *results, strict=True):
        rtol = 20 * np.finfo(precision).eps
        np.testing.assert_allclose(found, expected, rtol, 1e-37, err_msg=statement)


INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
DTYPES = ["bool", *INTEGERS, "float16", "bfloat16", "float32", "float64"]


def numbers(dtype, count):
    rng = np.random.default_rng(0)
    if "float" in dtype:
        return (rng.standard_normal(count) * 99).astype(getattr(ml_dtypes, dtype, dtype))
    return (
        rng.integers(0, 2, count) > 0
        if dtype == "bool"
        else rng.integers(0, 256, count * np.dtype(dtype).itemsize, np.uint8).view(dtype)
    )


def through_shared_memory(load, device, dtype, **options):
    register, change = ("b", "Not b, b") if dtype == "bool" else ("t", "LoadI j, -77; Bxor t, t, j")
    if "float" in dtype:
        register, change = "u", "LoadF v, 0.3; MulF u, u, v"
    function = load(
        device,
        f"x: array<{dtype}, 1>",
        f""".reg s: array<{dtype}, 1>; SharedArray s, [6]; ArrayLoad {register}, x, i; {change}
        LocalId j, 0; ArrayStore s, {register}, j; Barrier; Bnot j, j
        ArrayLoad {register}, s, j; {change}; ArrayStore x, {register}, i""",
        **options,
    )
    assert_agrees(function, [18], [6], numbers(dtype, 19))


@pytest.mark.parametrize("device", MOSTLY_VULKAN)
@pytest.mark.parametrize("dtype", DTYPES)
def test_every_element_type_is_loaded_stored_and_shared(load, device, dtype):
    through_shared_memory(load, device, dtype)


@pytest.mark.parametrize("dtype", ["bool", "int8", "uint16", "float16"])
def test_a_weak_device_handles_small_elements(load, weak, dtype):
    through_shared_memory(load, "vulkan", dtype, on=weak)


@pytest.mark.parametrize("device", MOSTLY_VULKAN)
@pytest.mark.parametrize("dtype", ["int32", "uint32", "int64", "uint64", "float32", "float64"])
def test_atomics_lose_no_update(load, device, dtype):
    real = "float" in dtype
    names = ["Add", "Min", "Max"] + ["And", "Or", "Xor"] * (not real)
    value, old = ("u", "v") if real else ("t", "old")
    updates = [
        f"LoadI j, {n}; ArrayAtomic{name} {old}, y, {value}, j" for n, name in enumerate(names)
    ]
    swap = "" if real else "ArrayAtomicCas old, x, old, i, i; ArrayAtomicCas old, x, t, j, i"
    function = load(
        device,
        f"x: array<{dtype}, 1>, y: array<{dtype}, 1>",
        f""".reg old: int; .reg s: array<{dtype}, 0>; SharedArray s, []; ArrayLoad {value}, x, i
        {";".join(updates)}; ArrayAtomicAdd {old}, s, {value}; Barrier; ArrayLoad {value}, s
        ArrayAtomicExchange {old}, x, {value}, i; {swap}""",
    )
    x = numbers(dtype, 6000)
    assert_agrees(function, [len(x)], [60], x.round() if real else x, np.full(6, 5, dtype))


@pytest.mark.parametrize("device", BOTH)
def test_views_alias_and_an_index_out_of_range_touches_nothing(client, load, device):
    function = load(
        device,
        "x: array<int32, 2>, y: array<int32, 2>",
        "GlobalId j, 1; ArrayLoad t, x, i, j; Bnot j, j; ArrayStore y, t, i, j",
    )
    expected = np.arange(60, dtype=np.int32).reshape(6, 10)
    whole = client.asarray(expected, device=device)
    function([3, 3], [], whole[::-2, 1:4], whole[1:4, 4::2].mT)
    expected[1:4, 4::2].T[:, ::-1] = expected[::-2, 1:4]
    np.testing.assert_array_equal(whole, expected)
    with pytest.raises(
        IndexError, match=r"index 3 is out of range for axis 0 of y, of size 3.*k.py:7"
    ):
        function(
            [4, 3], [], client.asarray(np.zeros((4, 6), np.int32))[:, ::2], whole[1:4, 4::2].mT
        )
    found = np.array(whole)
    found[1:4, 4::2] = expected[1:4, 4::2]
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("device", MOSTLY_VULKAN)
def test_no_index_fits_an_empty_array(load, device):
    function = load(device, "x: array<int32, 1>", "ArrayStore x, i, i")
    assert_agrees(function, [1], [], np.zeros(0, np.int32))


COUNT_VISITS = """GlobalId j, 1; .reg k: int; GlobalId k, 2
ArrayLoad t, x, k, i, j; Inc t, t; ArrayStore x, t, k, i, j"""


@pytest.mark.parametrize(
    ("items", "group"),
    [
        ([70001, 2, 1], [1, 1, 1]),
        ([2, 3, 70001], [1, 1, 1]),
        ([37, 131, 5], []),
        ([300, 1, 2], [300, 1, 1]),
    ],
)
def test_exactly_the_requested_items_run_on_a_weak_device(load, weak, items, group):
    function = load("vulkan", "x: array<int8, 3>", COUNT_VISITS, on=weak)
    x = np.zeros((items[2] + 1, items[0] + 1, items[1] + 1), np.int8)
    (found,) = function(items, group, x)
    x[:-1, :-1, :-1] = 1
    np.testing.assert_array_equal(found, x)


@pytest.mark.slow
def test_ids_past_32_bits(load):
    body = "GlobalSize t, 0; Dec t, t; JmpNe i, t, end; LoadI j, 0; ArrayStore x, i, j; end:"
    (x,) = load("opencl", "x: array<int64, 1>", body)([2**32 + 5], [], np.zeros(1, np.int64))
    assert x[0] == 2**32 + 4


@pytest.mark.parametrize("device", BOTH)
def test_neither_a_new_size_nor_a_new_number_compiles(load, device):
    function = load(
        device,
        "a: float, x: array<float32, 1>",
        """ArrayDim t, x, 0; JmpGe i, t, end
        ArrayLoad u, x, i; MulF u, u, a; ArrayStore x, u, i; end:""",
    )
    function([100], [], 2.0, np.ones(100, np.float32))
    for items, size in [(100, 100), (1, 1), (5000, 4099), (2**20, 2**20)]:
        report = function.explain([items], [], float(size), np.ones(size, np.float32))
        assert report.compiled == 0
        assert (report.result[0] == size).all()


def test_what_a_weak_device_cannot_do_runs_on_the_cpu(load, weak):
    square = "ArrayLoad t, x, i; MulI t, t, t; LoadI j, 32; Shr t, t, j; ArrayStore x, t, i"
    shared = ".reg s: array<int32, 1>; SharedArray s, [5000]; ArrayLoad t, s, i; ArrayStore x, t, i"
    for body, group, reason, expected in [
        (square, 1, "no 64-bit integers", 256),
        (shared, 1, "more shared memory", 0),
        ("GroupSize t, 0; ArrayStore x, t, i", 256, "groups are larger", 256),
    ]:
        function = load("vulkan", "x: array<int32, 1>", body, on=weak)
        arguments = [256], [group], np.full(256, 2**20, np.int32)
        with pytest.raises(td.Unsupported, match=reason):
            function(*arguments)
        assert (function.options(strict=False)(*arguments)[0] == expected).all()


@pytest.mark.parametrize("device", MOSTLY_VULKAN)
def test_what_an_item_loaded_in_a_loop_outlasts_the_rounds_of_others(load, device):
    body = "Mov j, i; again: ArrayLoad t, x, j; Dec j, j; JmpLt t, i, again; ArrayStore y, t, i"
    function = load(device, "x: array<int32, 1>, y: array<int32, 1>", body)
    assert_agrees(function, [20], [], np.int32([99] + [0] * 19), np.zeros(20, np.int32))


@pytest.mark.parametrize("device", BOTH)
def test_long_loops_that_diverge_stay_on_the_device(load, device):
    """Each item has its long inner loop in another round, so their iterations add up."""
    function = load(
        device,
        "x: array<int32, 1>",
        """.reg round, end: int; LoadI round, 0; LoadI end, 16
        outer: LoadI j, 0; JmpNe round, i, next; ArrayLoad t, x, i
        inner: ArrayAtomicAdd end, x, i, i; Inc j, j; JmpLt j, t, inner
        next: Inc round, round; LoadI end, 16; JmpLt round, end, outer""",
    )
    x = np.int32([200_000] * 2 + [30_000] * 14)
    np.testing.assert_array_equal(function([16], [], x)[0], x * np.arange(1, 17))


@pytest.mark.parametrize("device", MOSTLY_VULKAN)
def test_a_long_loop_with_barriers_keeps_its_shared_memory(load, device):
    function = load(
        device,
        "n: int, x: array<int32, 1>",
        """.reg s: array<int32, 1>; .reg member, left: int; SharedArray s, [4]; LocalId member, 0
        Dec left, member; LoadI j, 0
        again: ArrayLoad t, s, left; Barrier; AddI t, t, i; ArrayStore s, t, member; Barrier
        Inc j, j; JmpLt j, n, again; ArrayStore x, t, i""",
    )
    assert_agrees(function, [8], [4], 70_001, np.zeros(8, np.int32))


@pytest.mark.parametrize("device", MOSTLY_VULKAN)
def test_64_bit_values_outlast_a_pause(load, device):
    function = load(
        device,
        "a: float, n: int, x: array<float64, 1>",
        """ArrayLoad u, x, i; LoadI j, 0; LoadI t, 1099511627776
        again: DivF v, u, a; AddF u, u, v; Sqrt v, u; SubF u, u, v; AddI t, t, j
        Inc j, j; JmpLt j, n, again; CvtIF v, t; AddF u, u, v; ArrayStore x, u, i""",
        "float64",
    )
    assert_agrees(function, [3], [], 300_000.1, 1_000_000, np.array([1e15, 3e14, np.nan]))


SPIN = "again: ArrayLoad t, x, i; LoadI j, 0; JmpEq t, j, again"
ENDLESS = {
    "everyone": (2**20, [], SPIN),
    "one_before_a_barrier": (8, [8], "LoadI j, 3; JmpNe i, j, wait;" + SPIN + "; wait: Barrier"),
    "round_a_barrier": (8, [4], "again: Barrier; Jmp again"),
}


@pytest.mark.parametrize(
    ("device", "name"),
    [
        pytest.param(
            device, name, marks=[pytest.mark.slow] * (device == "opencl" and name != "everyone")
        )
        for device in BOTH
        for name in ENDLESS
    ],
)
def test_an_endless_loop_ends_and_the_device_lives(client, load, device, name):
    items, group, body = ENDLESS[name]
    function = load(device, "x: array<int32, 1>", body)
    x = client.asarray(np.zeros(items, np.int32), device=device)
    with pytest.raises(td.LimitExceeded, match="budget"):
        function.options(budget=items * 1000 + 10**6)([items], group, x)
    with pytest.raises(td.DeadlineExceeded):
        function.options(timeout=0.2)([items], group, x)
    future = function.submit([items], group, x)
    time.sleep(0.05)
    assert future.cancel()
    assert not np.asarray(x).any()


@pytest.mark.parametrize("device", MOSTLY_VULKAN)
def test_an_item_that_traps_leaves_no_barrier_waiting(load, device):
    body = "again: ArrayLoad t, x, i; Barrier; Inc i, i; Jmp again"
    function = load(device, "x: array<int32, 1>", body)
    assert_agrees(function, [4], [4], np.zeros(9, np.int32))


def test_a_budget_that_is_enough_for_the_cpu_is_enough(load):
    """The loop's bound is far more than the budget, but it is left early."""
    body = (
        "LoadI j, 0; again: JmpEq j, i, end; Inc j, j; JmpLt j, n, again; end: ArrayStore x, j, i"
    )
    function = load("vulkan", "n: int, x: array<int32, 1>", body)
    arguments = [100], [], 20_000, np.zeros(100, np.int32)
    units = function.options(device="cpu").explain(*arguments).units
    assert_agrees(function.options(budget=2 * units), *arguments)
    with pytest.raises(td.LimitExceeded):
        function.options(budget=units // 2)(*arguments)
