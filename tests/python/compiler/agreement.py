"""Holds a compiled function against the same function in CPython."""

import copy
import math

import numpy as np

import tensord as td


def alike(a, b):
    """Equal, with the same containers. An int may have been widened to a float."""
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-6, equal_nan=True)
    if isinstance(a, list | tuple):
        return type(a) is type(b) and len(a) == len(b) and all(map(alike, a, b))
    if isinstance(a, dict):
        return type(a) is type(b) and alike(list(a.items()), list(b.items()))
    if isinstance(a, float) and not isinstance(b, float | np.floating):
        return False
    return a == b or (isinstance(a, float) and math.isnan(a) and math.isnan(b))


def outcome(function, args):
    """The result and the arguments afterwards, or else the exception."""
    args = copy.deepcopy(args)
    try:
        return function(*args), args
    except td.CompileError:
        raise
    except Exception as error:
        return error


def agree(expected, actual):
    if isinstance(expected, Exception):
        names = [base.__name__ for base in type(actual).__mro__]  # A class may be defined twice.
        return isinstance(actual, td.Trap) and type(expected).__name__ in names
    return alike(expected, actual)


def check(function, *calls):
    compiled = td.function(function)
    for args in calls:
        args = args if isinstance(args, tuple) else (args,)
        expected, actual = outcome(function, args), outcome(compiled, args)
        assert agree(expected, actual), f"{function.__name__}{args}: {actual!r}, not {expected!r}"
