"""A model's inputs, outputs and metadata, and the values that may cross them."""

from __future__ import annotations

import functools
import importlib
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tensord import _dtypes
from tensord._array import Array
from tensord.errors import InvalidArgument, ShapeError


class FeedError(InvalidArgument, ShapeError):
    """A value does not have the element type or shape that the model declares."""


@dataclass(frozen=True)
class NodeArg:
    """An input or output as ONNX Runtime describes it. A shape of unknown rank is empty."""

    name: str
    type: str
    shape: list[int | str | None]


@dataclass(frozen=True)
class ModelMetadata:
    producer_name: str
    graph_name: str
    domain: str
    description: str
    graph_description: str
    version: int
    custom_metadata_map: dict[str, str]


@functools.cache
def _numpy_type(name: str) -> np.dtype[Any]:
    if not hasattr(np, name) and name != "bool":
        importlib.import_module("ml_dtypes")  # It teaches NumPy the name.
    return np.dtype(name)


@dataclass(frozen=True)
class Port:
    """An input or output. `element` is ONNX's name for the type that NumPy calls `dtype`."""

    name: str
    element: str
    dtype: str
    shape: list[int | str | None] | None
    sequence: bool
    optional: bool

    @property
    def type(self) -> str:
        text = f"seq(tensor({self.element}))" if self.sequence else f"tensor({self.element})"
        return f"optional({text})" if self.optional else text

    def describe(self) -> NodeArg:
        return NodeArg(self.name, self.type, list(self.shape or ()))

    def to_argument(self, value: Any) -> object:
        """What the module's function takes for a value that is fed."""
        if value is None:
            if self.optional:
                return []
            raise InvalidArgument(f"input {self.name!r} is not optional, so it cannot be None")
        if not self.sequence:
            argument = self._tensor(value)
        elif isinstance(value, list | tuple):
            argument = [self._tensor(item) for item in value]
        else:
            raise FeedError(f"input {self.name!r} is a sequence, and takes a list of arrays")
        return [argument] if self.optional else argument

    def from_result(self, result: Any) -> Any:
        if self.optional:
            if not result:
                return None
            result = result[0]
        if self.dtype in _dtypes.NAMES:
            return result
        return np.asarray(result).view(_numpy_type(self.dtype))  # It crossed as a code to a byte.

    def _tensor(self, value: Any) -> Any:
        dtype = _numpy_type(self.dtype)
        if not isinstance(value, np.ndarray | Array):
            value = self._convert(value, dtype)
        if value.dtype != dtype and value.dtype.name != self.dtype:
            raise FeedError(
                f"input {self.name!r} has the wrong data type: got {value.dtype.name}, "
                f"expected {self.dtype}, which is {self.type}"
            )
        if self.shape == [] and value.shape == (1,):
            value = value[0, ...]  # Programs rely on ONNX Runtime taking this for a scalar.
        if self.shape is not None:
            self._check_shape(value.shape, self.shape)
        return value if self.dtype in _dtypes.NAMES else np.asarray(value).view(np.uint8)

    def _convert(self, value: Any, dtype: np.dtype[Any]) -> Any:
        """Python's numbers and lists take the declared type. Whatever has a type keeps it."""
        try:
            if hasattr(value, "is_tensor") and hasattr(value, "numpy"):  # Anybody's OrtValue.
                return value.numpy()
            if hasattr(value, "__array__"):
                return np.asarray(value)
            if isinstance(value, list | tuple | range | int | float | complex):
                return np.asarray(value, dtype)
        except (TypeError, ValueError, OverflowError) as error:
            raise FeedError(f"input {self.name!r} is not a {self.type}: {error}") from None
        raise FeedError(f"input {self.name!r} takes an array, not a {type(value).__name__}")

    def _check_shape(self, given: tuple[int, ...], declared: list[int | str | None]) -> None:
        if len(given) != len(declared):
            fault = f"rank: got {len(given)}, expected {len(declared)}"
        elif wrong := [
            f"axis {axis} is {size}, expected {wanted}"
            for axis, (size, wanted) in enumerate(zip(given, declared, strict=True))
            if size != wanted and isinstance(wanted, int)
        ]:
            fault = f"dimensions: {'; '.join(wrong)}"
        else:
            return
        raise FeedError(f"input {self.name!r} has the wrong {fault} ({list(given)} for {declared})")


@dataclass(frozen=True)
class Interface:
    """`inputs` and `outputs` are the parameters and results of `main`, in order."""

    inputs: list[Port]
    outputs: list[Port]
    overridable: list[Port]
    metadata: ModelMetadata

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Self:
        """The inverse of `dataclasses.asdict`."""
        inputs, outputs, overridable = (
            [Port(**port) for port in fields[part]] for part in ("inputs", "outputs", "overridable")
        )
        return cls(inputs, outputs, overridable, ModelMetadata(**fields["metadata"]))
