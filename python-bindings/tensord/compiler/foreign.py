"""Calls of the C functions that a server's operator has registered."""

from __future__ import annotations

from typing import Any

from tensord.bytecode import UNIT
from tensord.compiler.signals import Refusal
from tensord.compiler.values import Held, Value, compute, is_list, kind_of, noun, operand
from tensord.errors import InvalidArgument
from tensord.symbolic.scalars import code

_SIMPLE = (bool, int, float, str)


def foreign(name: str, /, *args: object, returns: type | None = None) -> Any:
    """In a @td.function, calls the C function that the server has under this name.

    The arguments are bools, ints, floats, strs, and lists of ints or floats, which it may change.
    `returns` is bool, int, float, str or None. All must be as the operator declared them.
    """
    raise InvalidArgument(f"td.foreign({name!r}) runs on the server: call it in a @td.function")


def call(args: list[Value], kwargs: dict[str, Value]) -> Value:
    returns = kwargs.get("returns")
    if not args or not isinstance(args[0], str):
        raise Refusal("td.foreign takes the function's name first, as a constant str")
    if set(kwargs) - {"returns"} or not any(returns is each for each in (*_SIMPLE, None)):
        raise Refusal("td.foreign's only keyword is returns: bool, int, float, str or None")
    for value in args[1:]:
        if kind_of(value) not in _SIMPLE and not (isinstance(value, Held) and is_list(value)):
            raise Refusal(f"a foreign function cannot take a {noun(value)}")
    if returns is not None:
        return compute("FfiCall", returns, *args)
    code().compute("FfiCall", *map(operand, args), result=UNIT)
    return None
