"""print and logging, whose text reaches the calling client."""

from __future__ import annotations

import logging
from collections.abc import Callable

from tensord.compiler import operators, strings, text
from tensord.compiler.translator import Translator
from tensord.compiler.values import Value, emit

_LEVELS = ("debug", "info", "warning", "error", "critical")
LOGGING = (*_LEVELS, "log")  # A logger's methods are compiled as these functions of the module.


def _print(
    t: Translator, *values: Value, sep: Value = None, end: Value = None, flush: Value = False
) -> None:
    t.refuse_in_kernel("print()")
    sep = " " if sep is None else strings.require(t, sep)
    parts = [part for value in values for part in (sep, text.to_str(t, value))][1:]
    emit("Print", text.concatenate(t, [*parts, "\n" if end is None else strings.require(t, end)]))


def _log(t: Translator, level: Value, message: Value, /, *args: Value) -> None:
    t.refuse_in_kernel("logging")
    shown = text.interpolate(t, message, args) if args else text.to_str(t, message)
    emit("LogAt", operators.integer(t, level), shown)


def _at(level: int) -> Callable[..., None]:
    return lambda t, message, /, *args: _log(t, level, message, *args)


def handlers() -> dict[object, Callable[..., Value]]:
    levels = {getattr(logging, name): _at(getattr(logging, name.upper())) for name in _LEVELS}
    return {print: _print, logging.log: _log, **levels}
