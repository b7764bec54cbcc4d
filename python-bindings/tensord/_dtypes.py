"""Element types, which are NumPy's, and their numbers in modules and on the wire."""

import functools
import importlib
from typing import Any

import numpy as np

from tensord import _native
from tensord.errors import InvalidArgument, Unsupported

NAMES = _native.dtypes()


@functools.cache
def from_name(name: str) -> np.dtype[Any]:
    if name == "bfloat16":
        try:
            importlib.import_module("ml_dtypes")  # It teaches NumPy the name.
        except ImportError:
            raise Unsupported("NumPy has no bfloat16 of its own: pip install ml_dtypes") from None
    return np.dtype(name)


@functools.lru_cache(maxsize=64)  # NumPy takes microseconds to spell a name.
def number_of(dtype: np.dtype[Any]) -> int:
    if dtype.name not in NAMES:
        raise InvalidArgument(f"a tensor cannot hold {dtype}; the types are {', '.join(NAMES)}")
    return NAMES.index(dtype.name)
