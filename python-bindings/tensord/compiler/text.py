"""Strs: joining and slicing them, f-strings, and the messages of exceptions."""

from __future__ import annotations

import ast
import functools
import itertools
import re
import string
from collections.abc import Iterable

from tensord.compiler import calls, containers, expressions, operators, prelude
from tensord.compiler.kinds import NUMBERS, same
from tensord.compiler.signals import Refusal
from tensord.compiler.translator import Translator
from tensord.compiler.values import Held, Maybe, Value, compute, is_constant, is_list, kind_of, noun
from tensord.symbolic.values import Tensor

_FIELD = re.compile(r"%[-+ #.\d]*[a-zA-Z]")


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


def codes(t: Translator, value: Value) -> Held:
    kind = t.list_kind(codes)
    kind.admit(int)
    return compute("StrCodes", kind, value)


def from_codes(t: Translator, value: Value) -> Held:
    return compute("StrFromCodes", str, value)


def characters(t: Translator, value: Value) -> Value:
    return calls.call(t, prelude.characters, [codes(t, value)], {})


def get_slice(t: Translator, value: Value, start: Value, stop: Value, step: Value) -> Value:
    if same(step, 1):
        return compute("StrSlice", str, value, start, stop)
    return from_codes(t, containers.get_item(t, codes(t, value), slice(start, stop, step)))


def to_str(t: Translator, value: Value = "", nested: bool = False) -> Value:
    """str(value), or if it is `nested` in a container its repr."""
    if is_constant(value):
        return repr(value) if nested else str(value)
    t.refuse_in_kernel("strs")
    if isinstance(value, Maybe):
        return t.flow.choose(value.present, lambda: to_str(t, value.item, nested), lambda: "None")
    if isinstance(value, tuple):
        parts = [part for item in value for part in (", ", to_str(t, item, True))][1:]
        return concatenate(t, ["(", *parts, ",)" if len(value) == 1 else ")"])
    if is_list(value) and value.kind.item is not str:
        return calls.call(t, prelude.spell_list, [value], {})
    if kind_of(value) is str and not nested:
        return value
    if isinstance(value, Tensor) and value.shape == ():
        value = operators.number(t, value)
    if kind_of(value) not in NUMBERS:
        raise Refusal(f"a {noun(value)} cannot be turned into text here")
    return compute("ToString", str, value)


def formatted(t: Translator, node: ast.JoinedStr) -> Value:
    parts = []
    for part in node.values:
        if not isinstance(part, ast.FormattedValue):
            parts.append(expressions.evaluate(t, part))
            continue
        value = expressions.evaluate(t, part.value)
        if part.conversion >= 0:
            value = to_str(t, value, nested=chr(part.conversion) != "s")
        layout = expressions.evaluate(t, part.format_spec) if part.format_spec else ""
        if layout != "" and not is_constant((value, layout)):
            raise Refusal("a format specification is only for values known at compile time")
        try:
            parts.append(format(value, layout) if layout else to_str(t, value))
        except (TypeError, ValueError) as error:
            raise Refusal(str(error)) from None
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
    """An exception's. What cannot be formatted is shown plainly, or else as it is written."""
    if parts := node.values if isinstance(node, ast.JoinedStr) else _template_parts(node):
        return concatenate(t, [message(t, part) for part in parts])
    inner = node.value if isinstance(node, ast.FormattedValue) else node
    value = expressions.evaluate(t, inner)
    if isinstance(node, ast.FormattedValue) and is_constant(value):
        return formatted(t, ast.JoinedStr([node]))
    try:
        return to_str(t, value)
    except Refusal:
        return f"{{{ast.unparse(inner)}}}"
