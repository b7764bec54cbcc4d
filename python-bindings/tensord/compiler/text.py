"""Strs: joining and slicing them, formatting values, and the messages of exceptions."""

from __future__ import annotations

import ast
import enum
import functools
import itertools
import re
import string
from collections.abc import Iterable
from contextlib import suppress

from tensord.compiler import (
    calls,
    exceptions,
    expressions,
    maps,
    operators,
    prelude_collections,
    specials,
)
from tensord.compiler.kinds import NUMBERS, same
from tensord.compiler.signals import NotConstant, Refusal
from tensord.compiler.translator import Translator
from tensord.compiler.values import (
    Maybe,
    Value,
    compute,
    is_a,
    is_constant,
    is_list,
    is_object,
    kind_of,
    noun,
)
from tensord.symbolic.values import Tensor

_FIELD = re.compile(r"%[-+ #.\d]*[a-zA-Z]")
_PERCENT = re.compile(r"%([-+ #0]*)(\d*)(\.\d+)?(.?)", re.DOTALL)


def concatenate(t: Translator, parts: Iterable[Value]) -> Value:
    pieces: list[Value] = []
    for part in parts:
        if pieces and isinstance(pieces[-1], str) and isinstance(part, str):
            pieces[-1] += part
        else:
            pieces.append(part)
    if len(pieces) > 1:
        t.refuse_in_kernel("strs")
    return functools.reduce(lambda a, b: compute("Concat", str, a, b), pieces or [""])


def get_slice(t: Translator, value: Value, start: Value, stop: Value, step: Value) -> Value:
    if same(step, 1):
        return compute("StrSlice", str, value, start, stop)
    return compute("StrStep", str, value, start, stop, step)


def to_str(t: Translator, value: Value = "", nested: bool = False) -> Value:
    """str(value), or if it is `nested` in a container its repr."""
    if (is_constant(value) and not specials.defines(value, "__str__", "__repr__")) or isinstance(
        value, enum.Enum | type
    ):
        return repr(value) if nested else str(value)
    t.refuse_in_kernel("strs")
    if isinstance(value, Maybe):
        return t.flow.choose(value.present, lambda: to_str(t, value.item, nested), lambda: "None")
    if is_object(value) or (isinstance(value, tuple) and hasattr(value, "_fields")):
        return specials.to_str(t, value, nested)
    if isinstance(value, tuple):
        parts = [part for item in value for part in (", ", to_str(t, item, True))][1:]
        return concatenate(t, ["(", *parts, ",)" if len(value) == 1 else ")"])
    if is_list(value):
        return calls.call(t, prelude_collections.spell_list, [value], {})
    if maps.is_one(value):
        return maps.to_str(t, value)
    if is_a(value, "exception"):
        return exceptions.to_str(t, value, nested)
    if kind_of(value) is str:
        return compute("MetaQuote", str, value) if nested else value
    if isinstance(value, Tensor) and value.shape == ():
        value = operators.number(t, value)
    if kind_of(value) not in NUMBERS:
        raise Refusal(f"a {noun(value)} cannot be turned into text here")
    return compute("ToString", str, value)


def format_value(t: Translator, value: Value, layout: Value = "", /) -> Value:
    if same(layout, ""):
        return to_str(t, value)
    if kind_of(layout) is not str:
        raise Refusal(f"a format specification is a str, not a {noun(layout)}")
    if is_constant((value, layout)):
        with suppress(TypeError, ValueError):
            return format(value, layout)
    t.refuse_in_kernel("strs")
    value = operators.present(t, value, TypeError, "None takes no format specification")
    return compute(
        "Format", str, value if kind_of(value) is str else operators.number(t, value), layout
    )


def _converted(t: Translator, value: Value, conversion: str | None) -> Value:
    if conversion not in (None, "r", "s"):
        raise Refusal(f"the conversion !{conversion} is not supported")
    return to_str(t, value, nested=conversion == "r") if conversion else value


def _field(t: Translator, node: ast.FormattedValue, value: Value) -> Value:
    value = _converted(t, value, chr(node.conversion) if node.conversion >= 0 else None)
    return format_value(
        t, value, expressions.evaluate(t, node.format_spec) if node.format_spec else ""
    )


def formatted(t: Translator, node: ast.JoinedStr) -> Value:
    parts = [
        _field(t, part, expressions.evaluate(t, part.value))
        if isinstance(part, ast.FormattedValue)
        else expressions.evaluate(t, part)
        for part in node.values
    ]
    return concatenate(t, parts)


def _template(value: Value) -> str:
    if not isinstance(value, str):
        raise NotConstant("a template must be known at compile time")
    return value


def fill_in(t: Translator, template: Value, /, *args: Value, **kwargs: Value) -> Value:
    """str.format."""
    places = itertools.count()
    named = {str(place): each for place, each in enumerate(args)} | kwargs

    def expand(text: str) -> Value:
        parts = []
        for literal, name, layout, conversion in string.Formatter().parse(text):
            parts.append(literal)
            if name is not None:
                value = _converted(t, named[name or str(next(places))], conversion)
                parts.append(format_value(t, value, expand(layout or "")))
        return concatenate(t, parts)

    try:
        return expand(_template(template))
    except KeyError as error:
        raise Refusal(f"no argument of format() is called {error}") from None
    except ValueError as error:
        raise Refusal(str(error)) from None


def interpolate(t: Translator, template: Value, given: Value) -> Value:
    """The operator %."""
    values = list(given) if isinstance(given, tuple) else [given]
    literal, *rest = _PERCENT.split(_template(template))
    parts = [literal]
    for place in range(0, len(rest), 5):
        flags, width, precision, letter, literal = (each or "" for each in rest[place : place + 5])
        if letter == "%":
            parts += ["%", literal]
            continue
        t.flow.require(bool(values), TypeError, "not enough arguments for format string")
        value, layout = values.pop(0), "<" if "-" in flags else ">"
        if letter in ("s", "r"):
            value, letter = to_str(t, value, nested=letter == "r"), ""
        elif letter and letter in ("eEfFgG" if precision else "eEfFgGdixXo"):
            sign = "+" if "+" in flags else " " * (" " in flags)
            zeros = "0" * ("0" in flags and "-" not in flags)
            layout = "<" * ("-" in flags) + sign + "#" * ("#" in flags) + zeros
            if letter in "di":
                value, letter = calls.call(t, int, [operators.number(t, value)], {}), "d"
        else:
            raise Refusal(f"%{precision}{letter} is not supported")
        parts += [format_value(t, value, layout + width + precision + letter), literal]
    t.flow.require(not values, TypeError, "not all arguments converted during string formatting")
    return concatenate(t, parts)


def _template_parts(node: ast.expr) -> list[ast.expr]:
    """Those of "..." % (...) or of "...".format(...), if it is one and they can be told."""
    pieces: list[str | ast.expr] = []
    match node:
        case ast.BinOp(ast.Constant(str(template)), ast.Mod(), right):
            fields = right.elts if isinstance(right, ast.Tuple) else [right]
            texts = [text.replace("\0", "%") for text in _FIELD.split(template.replace("%%", "\0"))]
            if len(texts) == len(fields) + 1:
                pieces = [texts[0], *itertools.chain(*zip(fields, texts[1:], strict=True))]
        case ast.Call(ast.Attribute(ast.Constant(str(template)), "format"), args, keywords):
            named = {str(place): each for place, each in enumerate(args)}
            named |= {str(keyword.arg): keyword.value for keyword in keywords}
            places = itertools.count()
            try:
                for text, name, _, _ in string.Formatter().parse(template):
                    pieces += [text] if name is None else [text, named[name or str(next(places))]]
            except (KeyError, ValueError):
                return []
    return [ast.copy_location(ast.Constant(p), node) if isinstance(p, str) else p for p in pieces]


def message(t: Translator, node: ast.expr) -> Value:
    """An exception's. What cannot be formatted is shown as it is written."""
    templated = _template_parts(node) if t.in_kernel else []
    if parts := node.values if isinstance(node, ast.JoinedStr) else templated:
        return concatenate(t, [message(t, part) for part in parts])
    inner = node.value if isinstance(node, ast.FormattedValue) else node
    value = expressions.evaluate(t, inner)
    try:
        return _field(t, node, value) if isinstance(node, ast.FormattedValue) else to_str(t, value)
    except Refusal:
        return f"{{{ast.unparse(inner)}}}"
