"""Lets one definition over symbolic tensors serve compiled functions and Arrays."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeAlias, TypeVar

from tensord._callable import device_id
from tensord.errors import InvalidArgument
from tensord.symbolic import scalars
from tensord.symbolic.values import Tensor, emit

# To a caller an Array, or as an argument a NumPy array, a list or a number; in a definition, a
# symbolic Tensor or Scalar too.
ArrayLike: TypeAlias = Any

# The package, for Array and the clients. Those are built on the namespace, and so come after it.
package: Any = sys.modules["tensord"]

_P = ParamSpec("_P")
_T = TypeVar("_T")


def emitting() -> bool:
    return scalars.target.get(None) is not None


def substitute(value: Any, kind: type[_T], change: Callable[[_T], object]) -> Any:
    """The value with each instance of `kind` changed, also within lists, tuples and slices."""
    if isinstance(value, kind):
        return change(value)
    if isinstance(value, list | tuple):
        items = [substitute(item, kind, change) for item in value]
        return items if isinstance(value, list) else getattr(value, "_make", tuple)(items)
    if isinstance(value, slice):
        return slice(*substitute((value.start, value.stop, value.step), kind, change))
    return value


def _writable(x: Tensor) -> Tensor:
    """What was folded gets elements of its own, since the caller may write to them."""
    return x if x.known is None else emit("TensorCopy", x.dtype, x.shape, x)


def _place(values: Iterable[object], device: object) -> tuple[Any, str]:
    arrays: list[Any] = []
    substitute(list(values), package.Array, arrays.append)
    client = arrays[0].client if arrays else package.current_client()
    for array in arrays:
        array._check(client)
    name = device_id(device)
    if name is not None and name != "auto":
        return client, client._recorder.resolve(name)
    return client, next((array.device for array in arrays if array.device != "cpu"), "cpu")


def operation(definition: Callable[_P, Any]) -> Callable[_P, Any]:
    """While code is being emitted the definition adds to it. Otherwise a client records it."""

    def complete(*args: Any, **kwargs: Any) -> Any:
        return substitute(definition(*args, **kwargs), Tensor, _writable)

    @functools.wraps(definition)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> Any:
        device = kwargs.get("device")
        if not emitting():
            client, place = _place([*args, *kwargs.values()], device)
            return client._recorder.run(client, place, complete, args, kwargs)
        if device_id(device) not in (None, "auto"):
            raise InvalidArgument("a compiled function has one device; choose it with .options()")
        return complete(*args, **kwargs)

    return call
