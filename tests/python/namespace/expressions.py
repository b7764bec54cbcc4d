"""Evaluates an expression with NumPy, on Arrays and in a compiled function, and compares them."""

import builtins
import linecache
import warnings

import numpy as np
import pytest

import tensord as td

STANDARD = list(td.__array_namespace_info__().dtypes())
DTYPES = [*STANDARD, "float16"]
SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 3.0, np.inf, -np.inf, np.nan]


def sample(shape, dtype="float64", seed=0):
    """Small numbers, with repeats and zeros."""
    random = np.random.default_rng(seed)
    values = random.integers(0 if np.dtype(dtype).kind in "ub" else -3, 4, shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * random.integers(-2, 3, shape)
    return np.asarray(values / 2 if np.dtype(dtype).kind in "fc" else values).astype(dtype)


def define(source, names, xp):
    """A function of the names that runs the statements in `source` and returns the last."""
    *statements, result = source.split("; ")
    lines = [f"def case({', '.join(names)}):\n"]
    lines += [f"    {line}\n" for line in (*statements, f"return {result}")]
    path = f"<case {len(linecache.cache)}>"
    linecache.cache[path] = 0, None, lines, path
    scope = {"xp": xp, "np": np, "__name__": "case"}
    exec(compile("".join(lines), path, "exec"), scope)
    return scope["case"]


def on_arrays(source, **arguments):
    placed = [td.asarray(v) if isinstance(v, np.ndarray) else v for v in arguments.values()]
    return define(source, arguments, td)(*placed)


def compiled(source, **arguments):
    return td.function(define(source, arguments, td))(*arguments.values())


def with_numpy(source, xp=np, **arguments):
    copies = [xp.asarray(v.copy()) if isinstance(v, np.ndarray) else v for v in arguments.values()]
    with warnings.catch_warnings(action="ignore"):
        return define(source, arguments, xp)(*copies)


def assert_same(actual, expected, note=""):
    if isinstance(expected, tuple | list):
        assert len(actual) == len(expected), note
        for pair in zip(actual, expected, strict=True):
            assert_same(*pair, note)
        return
    if hasattr(expected, "__dlpack__"):
        expected = np.from_dlpack(expected)
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert (actual.dtype, actual.shape) == (expected.dtype, expected.shape), note
    if expected.dtype.kind in "fc":
        error = 8 * np.finfo(expected.dtype).eps
        np.testing.assert_allclose(actual, expected, error, error, err_msg=note)
    else:
        np.testing.assert_array_equal(actual, expected, err_msg=note)


def check(run, source, xp=np, **arguments):
    """The result is the reference's, or both refuse with the same kind of error."""
    note = f"{source} for {arguments}"
    try:
        expected = with_numpy(source, xp, **arguments)
    except (TypeError, ValueError, IndexError, OverflowError) as error:
        kinds = [kind for kind in type(error).__mro__ if kind in vars(builtins).values()][:-3]
        # The line itself raises: nothing asks for the result's elements.
        with pytest.raises(tuple(kinds) if run is on_arrays else td.Error) as caught:
            run(source, **arguments)
        assert isinstance(caught.value, td.Error), note
    else:
        assert_same(run(source, **arguments), expected, note)
