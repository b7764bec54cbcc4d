"""Calling decorated functions: arguments, captured values, errors and modules."""

import asyncio
import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pytest
from sources import line_of, run_cell

import tensord as td

pytestmark = pytest.mark.usefixtures("client")

SCALE = 2


@td.function
def affine(x, factor: float = 2, *, offset=0):
    """Scales and shifts."""
    return x * factor + offset


def test_a_function_is_specialised_on_its_arguments_types():
    assert repr(affine(3)) == "6.0"
    assert affine(np.int32(3), offset=np.float32(0.5)) == 6.5
    for x in (np.ones(3, np.float32), np.ones((2, 2), ">f8"), np.ones((4, 4))[::2].T):
        np.testing.assert_array_equal(affine(x, factor=3), x * 3)
        assert affine(x).dtype.name == x.dtype.name
    assert isinstance(affine(td.asarray([1.0])), td.Array)
    assert (affine.__name__, affine.__doc__) == ("affine", "Scales and shifts.")
    assert pickle.loads(pickle.dumps(affine)) is affine


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ((), "missing"),
        ((1, "a"), "'factor' of affine.. *: it must be float"),
        ((2**63,), "64 bits"),
    ],
)
def test_unusable_arguments_are_named(args, message):
    with pytest.raises(td.InvalidArgument, match=message):
        affine(*args)


def test_options_futures_and_reports():
    @td.function
    def count(n):
        while n:
            n -= 1
        return n or None

    async def awaited():
        return await count.submit(5)

    assert asyncio.run(awaited()) is None
    assert count.explain(100).units > count.explain(1).units
    with pytest.raises(td.LimitExceeded):
        count.options(budget=1000)(-1)
    with pytest.raises(td.DeadlineExceeded):
        count.options(timeout=0.02)(-1)
    assert count.submit(-1).cancel()
    assert isinstance(affine.options(keep=True)(np.ones(2)), td.Array)


def test_a_function_follows_the_current_client(client):
    held = td.asarray([1.0])
    with td.connect(threads=1) as other:
        assert affine.options(keep=True)(np.ones(1)).client is other
        assert affine(held).client is client
    assert affine(1) == 2


def test_writes_reach_the_callers_arrays():
    @td.function
    def shift(source, targets):
        for target in targets:
            target[1:] += source[:-1]

    x, y, z = np.arange(3.0), np.zeros(6)[::2], td.asarray(np.zeros(3))
    x.flags.writeable = False
    shift.submit(x, [y]).result()
    shift(x, (y, z))
    assert (list(y), list(np.asarray(z))) == ([0, 0, 2], [0, 0, 1])
    with pytest.raises(td.InvalidArgument, match="read-only"):
        shift(np.ones(3), [x])


def test_an_array_given_twice_is_one_array():
    @td.function
    def write_then_read(a, b):
        a[0] = 5
        return b * 1

    x = np.zeros(2)
    assert list(write_then_read(x, x)) == list(x) == [5, 0]


def test_captured_values_are_never_stale(monkeypatch):
    @dataclasses.dataclass
    class Settings:
        shift: float

    settings, table, lookup = Settings(0.0), [1, 2], {"k": 0}
    weights, resident, sign = np.ones(2), td.asarray(np.zeros(2)), 0.0

    def helper(i):
        return table[i] + lookup["k"]

    def python(i):
        total = SCALE * weights * helper(i) + resident + settings.shift
        return total, str(sign)

    compiled = td.function(python)

    def check():
        (actual, text), (expected, wanted) = compiled(1), python(1)
        assert isinstance(actual, np.ndarray)
        assert (actual.tolist(), text) == (np.asarray(expected).tolist(), wanted)

    check()
    monkeypatch.setitem(globals(), "SCALE", 3)
    check()
    settings.shift, weights[0], table[1] = 0.5, 7, 9
    check()
    lookup["k"] = 4
    resident += 1
    check()
    weights, table, sign = np.ones((2, 2), np.float32), [0.5, 1.5], -0.0
    check()

    def helper(i):  # noqa: F811
        return -i

    check()


def test_captured_lists_and_arrays_can_be_written():
    memo, hits = [0] * 60, np.zeros(1, np.int64)

    @td.function
    def fibonacci(n):
        if n > 1 and not memo[n]:
            memo[n] = fibonacci(n - 1) + fibonacci(n - 2)
            hits[0] += 1
        return memo[n] if n > 1 else n

    assert fibonacci(50) == fibonacci(50) == memo[50] == 12586269025
    assert hits[0] == 49


def test_methods_and_layers_of_mixed_rank():
    class Network:
        def __init__(self):
            self.layers = [(np.eye(3, 2), np.ones(2)), (np.ones((2, 1)), np.float64(1))]

        @td.function
        def activate(self, x):
            return td.maximum(x, 0)

        @td.function
        def forward(self, x):
            for weights, bias in self.layers:
                x = self.activate(x @ weights + bias)
            return x

    network = Network()
    assert network.forward(np.array([1.0, -5, 0])) == [3]
    (version,) = network.forward._versions.executables.values()
    assert version.is_current()
    network.layers.pop()
    assert list(network.forward(np.array([1.0, -5, 0]))) == [2, 0]


def test_an_argument_that_must_be_constant_is_compiled_for_each_value():
    @td.function
    def total(x, axis, keep, times):
        return td.moveaxis(td.sum(x, axis=axis, keepdims=keep), axis - 1, 0) * times

    x = np.arange(6.0).reshape(2, 3)
    for axis, times in ((0, 1), (1, 2), (0, 3)):
        expected = np.moveaxis(x.sum(axis, keepdims=True), axis - 1, 0) * times
        np.testing.assert_array_equal(total(x, axis, True, times), expected)
    assert len(total._versions.executables) == 2


def test_traps_name_the_line():
    @td.function
    def faulty(n):
        if n > 5:
            raise LookupError(f"{n} is large")
        return sorted([1, 2], key=lambda x: x)[n] // n

    for n, kind, offset in ((0, ZeroDivisionError, 4), (2, IndexError, 4), (6, LookupError, 3)):
        with pytest.raises(kind, match=f"in faulty.. at {line_of(faulty, offset)}$") as caught:
            faulty(n)
    assert str(caught.value).startswith("6 is large, in")
    twin = pickle.loads(pickle.dumps(caught.value))
    assert (type(twin), str(twin)) == (caught.type, str(caught.value))


def test_unbounded_recursion_is_an_error():
    @td.function
    def forever(n):
        return forever(n + 1)

    with pytest.raises(td.LimitExceeded, match="depth"):
        forever(0)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("x = {1: n, 'a': n}", "keys must have one type"),
        ("input(n)", r"input\(\) is not supported"),
        ("x = np.sqrt(n)", "use td.sqrt"),
        ("x = missing + 1", "'missing' is not defined"),
        ("yield n", "a generator cannot be returned"),
        ("global y", "global is not supported"),
        ("with n: pass", "the with statement"),
        ("class A: pass", "a class definition"),
        ("async def g(): pass", "async def"),
        ("x = 1 if n else 'a'", "int or str"),
        ("x = [1, 'a']", "one type"),
        ("x = []; x.append(x)", "its own type"),
        ("x = [1][n / 2]", "an int is needed"),
        ("x = 'a' + n", r"str \+ int"),
        ("x = (1, 'a')[n + len([n])]", "known at compile time"),
        ("x = len(n, n)", "too many"),
        ("x = f(1, 2)", "too many"),
        ("x = td.global_id(0)", "only in a @td.kernel"),
        ("x = td.zeros(3).nothing", "no attribute 'nothing'"),
        ("x = td.sum(td.zeros(3), wrong=1)", "wrong"),
        ("raise n", "cannot be raised"),
        ("n.real = 1", "attribute"),
        ("return lambda: n", "cannot be returned"),
    ],
)
def test_what_is_outside_the_subset_shows_its_line(line, message):
    function = run_cell(f"@td.function\ndef f(n):\n    {line}\n", "<cell-1>")["f"]
    with pytest.raises(td.CompileError, match=f"^<cell-1>:3: .*{message}") as caught:
        function(1)
    assert f"\n    {line}\n" in str(caught.value)


def test_an_error_in_a_helper_shows_the_call_too():
    text = """
    def helper(n):
        x = 'a'
        while n:
            x = n
        return x
    f = td.function(lambda n: helper(n))
    """
    with pytest.raises(td.CompileError, match=r"(?s):6: 'x' may be str or int.*called at <cell>:7"):
        run_cell(text, "<cell>")["f"](0)


def test_lambdas_on_one_line_are_told_apart():
    first, second, outer = td.function(lambda x: x + 1), td.function(lambda x: x * 5), lambda a: lambda x: x - a  # fmt: skip  # noqa: E501
    assert (first(2), second(2), td.function(outer(7))(2)) == (3, 10, -5)


def test_source_that_is_missing_or_has_changed_is_reported(tmp_path):
    with pytest.raises(td.CompileError, match="cannot be found"):
        td.function(eval("lambda: 1"))()
    path, names = tmp_path / "edited.py", {"td": td}
    path.write_text("def plain(n):\n    return n + 1\ndecorated = td.function(plain)\n")
    exec(compile(path.read_text(), str(path), "exec"), names)
    path.write_text("def plain(n):\n    return n - 1\n")
    assert names["decorated"](1) == 2
    with pytest.raises(td.CompileError, match="has changed"):
        td.function(names["plain"])(1)


def test_python_dash_c_and_a_lazy_import():
    script = """if True:
        import sys, tensord as td
        assert "tensord.compiler" not in sys.modules
        print(td.function(lambda n: n * n)(7))"""
    assert subprocess.check_output([sys.executable, "-c", script, "extra"], text=True) == "49\n"


def test_a_saved_module_needs_no_python(client, tmp_path, tensord_program):
    table, counts = [10, 20], np.zeros(2, np.float32)

    @td.function
    def gcd(a: int, b: "int") -> int:
        return gcd(b, a % b) if b else a

    def summary(x: np.ndarray, places: list[int], pair: tuple[float, str]):
        counts[0] += 1
        return x * pair[0] + counts[0], [table[i] // gcd(4, 6) for i in places], pair[1]

    td.compile(gcd, summary).save(tmp_path / "m.vbc")
    module = client.load(tmp_path / "m.vbc")
    assert list(module) == ["gcd", "summary"]
    assert module["gcd"](b=18, a=12) == 6
    for dtype in (np.float32, np.float64):
        scaled, *rest = module["summary"](np.ones((1, 2), dtype), [1], (2, "s"))
        assert (scaled.tolist(), scaled.dtype, rest) == ([[3, 3]], dtype, [[10], "s"])
    with pytest.raises(td.ShapeError, match="float32 or float64"):
        module["summary"](np.ones(2, np.int8), [1], (2, "s"))
    command = [tensord_program, "run", tmp_path / "m.vbc", "gcd", "12", "18"]
    assert subprocess.check_output(command, text=True).split()[-1] == "6"


def test_compile_needs_annotations():
    with pytest.raises(td.CompileError, match="parameter 'x' of affine"):
        td.compile(affine)


def test_a_counted_loop_is_as_short_as_can_be():
    def squares(n: int):
        total = 0
        for i in range(n):
            total += i * i
        return total

    lines = td.disassemble(bytes(td.compile(squares))).splitlines()
    names = [line.split()[0] for line in lines if line.startswith("    ") and "." not in line]
    assert names[-5:] == ["MulI", "AddI", "Inc", "JmpLt", "Ret"]
    assert "Mov" not in names
