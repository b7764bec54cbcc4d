"""Every function of the array API standard, 2024.12, against array-api-strict."""

import inspect
import itertools
import operator
import random
import warnings

import array_api_strict as strict
import numpy as np
import pytest
from expressions import SPECIAL, STANDARD, assert_same
from standard_cases import BINARY, CASES, UNARY, Draw

import tensord as td

LATER = {"isin", "broadcast_shapes", "linalg.eig", "linalg.eigvals"}
LIMITS = ("bits", "eps", "max", "min", "smallest_normal", "dtype")
TYPE_NAMES = {getattr(strict, name): name for name in STANDARD}
OPERATORS = "add and_ eq floordiv ge gt le lshift lt mod mul ne or_ pow rshift sub truediv xor"


@pytest.fixture(autouse=True)
def _version_of_the_standard():
    with strict.ArrayAPIStrictFlags(api_version="2024.12"):
        yield


def functions_of_the_standard():
    names = [name for name in strict.__all__ if "strict" not in name.lower()]
    names += [f"{part}.{n}" for part in ("linalg", "fft") for n in getattr(strict, part).__all__]
    return {name for name in names if inspect.isfunction(find(strict, name))} - LATER


def find(xp, name):
    return operator.attrgetter(name)(xp)


def given_to(xp, value):
    if isinstance(value, np.ndarray):
        return xp.asarray(value.copy())
    if isinstance(value, np.dtype):
        return getattr(xp, value.name)
    if isinstance(value, list | tuple):
        return type(value)(given_to(xp, item) for item in value)
    return value


def taken(result):
    """A result of either library, in NumPy's terms."""
    if hasattr(result, "__dlpack__"):
        return np.from_dlpack(result)
    if hasattr(result, "bits"):
        return {name: taken(getattr(result, name)) for name in LIMITS if hasattr(result, name)}
    if hasattr(result, "_fields"):
        return {name: taken(item) for name, item in result._asdict().items()}
    if isinstance(result, list | tuple):
        return [taken(item) for item in result]
    return result.name if isinstance(result, np.dtype) else TYPE_NAMES.get(result, result)


def evaluate(xp, function, args, kwargs):
    named = {key: given_to(xp, value) for key, value in kwargs.items()}
    with warnings.catch_warnings(action="ignore"):
        return taken(function(*given_to(xp, args), **named))


def settled(name, result):
    """Without what the standard leaves open."""
    if name.startswith("empty"):
        return np.zeros_like(result)
    if name == "unique_values":
        return np.sort(result)
    if name in ("linalg.eigh", "linalg.svd"):  # A vector may have any sign.
        return {key: x if key in ("S", "eigenvalues") else abs(x) for key, x in result.items()}
    return result


def assert_agrees(actual, expected, note):
    if isinstance(expected, dict):
        assert list(actual) == list(expected), note
        assert_agrees(list(actual.values()), list(expected.values()), note)
    elif isinstance(expected, list):
        for pair in zip(actual, expected, strict=True):
            assert_agrees(*pair, note)
    elif isinstance(expected, np.ndarray) and expected.dtype.kind in "fc":
        error = 16 * np.finfo(expected.dtype).eps
        scale = abs(expected[np.isfinite(expected)]).max(initial=1)
        np.testing.assert_allclose(actual, expected, 0, error * scale, err_msg=note, strict=True)
    elif isinstance(expected, np.ndarray):
        assert_same(actual, expected, note)
    else:
        assert (type(actual), actual) == (type(expected), expected), note


def compare(name, ours, theirs, draw, most):
    """What array-api-strict refuses is outside the standard, where tensord may do as NumPy does."""
    examples = list(itertools.product(STANDARD, range(max(4, most // 10))))
    random.Random(name).shuffle(examples)
    compared = 0
    for dtype, example in examples:
        args, kwargs = draw(Draw(dtype, example))
        try:
            expected = evaluate(strict, theirs, args, kwargs)
        except (TypeError, ValueError, IndexError, OverflowError):
            continue
        note = f"{name}{args} with {kwargs}"
        try:
            actual = evaluate(td, ours, args, kwargs)
        except td.Error as error:
            pytest.fail(f"{note}: {error}")
        assert_agrees(settled(name, actual), settled(name, expected), note)
        if (compared := compared + 1) == most:
            break
    assert compared >= 2


FEW_AND_MANY = pytest.mark.parametrize(
    "most", [8, pytest.param(200, marks=pytest.mark.slow)], ids=["few", "many"]
)


def test_no_function_is_left_out():
    assert set(CASES) | {"__array_namespace_info__"} == functions_of_the_standard()


@FEW_AND_MANY
@pytest.mark.parametrize("name", CASES)
def test_function(name, most):
    compare(name, find(td, name), find(strict, name), CASES[name], most)


@FEW_AND_MANY
@pytest.mark.parametrize("name", OPERATORS.split())
def test_operator(name, most):
    for spelling in (name, f"i{name.rstrip('_')}"):
        if function := getattr(operator, spelling, None):
            compare(spelling, function, function, CASES["add"], most)


def test_every_function_takes_the_standards_arguments():
    for name in functions_of_the_standard():
        given = inspect.signature(find(strict, name)).parameters.values()
        args = [None for one in given if one.kind == one.POSITIONAL_ONLY]
        named = [one for one in given if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)]
        inspect.signature(find(td, name)).bind(*args, **{one.name: None for one in named})


def test_an_array_has_every_member():
    members = {name for name in vars(type(strict.ones(1))) if name[0] != "_" or name[-1] == "_"}
    pythons = {"__annotations__", "__buffer__", "__release_buffer__", "__slots__"}
    assert members - pythons <= set(dir(td.ones(1)))


def test_inspection(client):
    ours, theirs = td.__array_namespace_info__(), strict.__array_namespace_info__()
    assert ours.capabilities().keys() == theirs.capabilities().keys()
    for ask in (lambda i: i.default_dtypes(), lambda i: i.dtypes(kind=("bool", "integral"))):
        assert {k: taken(v) for k, v in ask(ours).items()} == {
            k: taken(v) for k, v in ask(theirs).items()
        }
    assert td.ones(1).device == ours.default_device()
    assert ours.devices() == client.devices()
    for device in client.devices():
        assert td.ones(1).to_device(device).device == td.ones(1, device=device).device == device


def special_values(dtype):
    info = np.finfo(dtype)
    parts = [*SPECIAL, -np.nan, 2.0, -3.0]
    if np.dtype(dtype).kind == "f":
        return np.array([*parts, info.max, -info.max, info.tiny, info.smallest_subnormal], dtype)
    return np.array([complex(a, b) for a in parts for b in parts], dtype)


def required(name, args):
    """The standard's answer, which in two places is not that of array-api-strict."""
    expected = evaluate(strict, find(strict, name), args, {})
    if expected.dtype.kind == "c" and name == "expm1":
        return evaluate(strict, strict.exp, args, {}) - 1
    if expected.dtype.kind == "c" and name == "sign":
        return np.where(np.isnan(args[0]), complex(np.nan, np.nan), np.sign(args[0]))
    return expected


@pytest.mark.parametrize(
    "name", [name for name in f"{UNARY} {BINARY}".split() if not name.startswith(("bit", "logic"))]
)
def test_special_values(name):
    """All of them, in all pairs, and with the signs of zeros where the standard fixes those."""
    compared = 0
    for dtype in map(np.dtype, ["float32", "float64", "complex64", "complex128"]):
        x, signed = special_values(dtype), name not in ("maximum", "minimum")
        if dtype.kind == "c" and name in ("divide", "multiply", "pow", "reciprocal", "square"):
            x, signed = x[np.isfinite(x) & (x != 0)], False
        args = (x,) if name in UNARY.split() else (x[:, None], x)
        try:
            expected = required(name, args)
        except TypeError:
            continue
        actual, error = evaluate(td, find(td, name), args, {}), 8 * np.finfo(dtype).eps
        assert actual.dtype == expected.dtype
        floor = error * np.nan_to_num(abs(expected), posinf=0) * (dtype.kind == "c")
        for a, b in ((actual.real, expected.real), (actual.imag, expected.imag)):
            right = np.isclose(a, b, error, floor + np.finfo(dtype).smallest_subnormal, True)
            right &= (a != 0) | (b != 0) | (np.signbit(a) == np.signbit(b)) | (not signed)
            assert right.all(), [np.broadcast_to(v, a.shape)[~right] for v in (*args, a, b)]
        compared += 1
    assert compared >= 2
