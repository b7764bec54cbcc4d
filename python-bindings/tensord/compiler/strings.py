"""The methods of strs, and unicodedata. Nearly each is one instruction."""

from __future__ import annotations

import functools
import unicodedata
from collections.abc import Callable

from tensord.compiler import calls, containers, operators, prelude_collections, text
from tensord.compiler.kinds import TupleKind
from tensord.compiler.signals import Refusal
from tensord.compiler.translator import Translator
from tensord.compiler.values import INT_MAX, Held, Value, compute, fetch, kind_of, noun

Handler = Callable[..., Value]

_CONVERSIONS = "Lower Upper CaseFold Title Capitalize SwapCase"
_TESTS = "Alpha Alnum Decimal Digit Numeric Space Lower Upper Title Ascii Printable Identifier"


def require(t: Translator, value: Value) -> Value:
    t.refuse_in_kernel("strs")
    value = operators.present(t, value, TypeError, "a str is needed, not None")
    if kind_of(value) is not str:
        raise Refusal(f"a str is needed, not a {noun(value)}")
    return value


def _strs(t: Translator, name: str, *operands: Value) -> Held:
    kind = t.list_kind(name)
    kind.admit(str)
    return compute(name, kind, *operands)


def _plain(name: str, result: type) -> Handler:
    return lambda t, s, /: compute(name, result, require(t, s))


def _search(name: str, result: type) -> Handler:
    def apply(
        t: Translator, s: Value, part: Value, start: Value = None, end: Value = None, /
    ) -> Value:
        if result is bool and isinstance(part, tuple):
            found: list[Value] = [False]
            found += [apply(t, s, each, start, end) for each in part]
            return functools.reduce(lambda a, b: compute("Or", bool, a, b), found)
        start = 0 if start is None else operators.integer(t, start)
        end = INT_MAX if end is None else operators.integer(t, end)
        return compute(name, result, require(t, s), require(t, part), start, end)

    return apply


def _index(name: str) -> Handler:
    def apply(
        t: Translator, s: Value, part: Value, start: Value = None, end: Value = None, /
    ) -> Value:
        place = _search(name, int)(t, s, part, start, end)
        t.flow.require(compute("GeI", bool, place, 0), ValueError, "substring not found")
        return place

    return apply


def _split(side: str) -> Handler:
    def apply(t: Translator, s: Value, /, sep: Value = None, maxsplit: Value = -1) -> Value:
        s, most = require(t, s), operators.integer(t, maxsplit)
        if sep is None:
            return _strs(t, f"Str{side}Words", s, most)
        return _strs(t, f"Str{side}Split", s, require(t, sep), most)

    return apply


def _strip(side: str) -> Handler:
    def apply(t: Translator, s: Value, chars: Value = None, /) -> Value:
        if chars is None:
            return compute(f"Str{side}Trim", str, require(t, s))
        return compute(f"Str{side}Strip", str, require(t, s), require(t, chars))

    return apply


def _pad(name: str) -> Handler:
    return lambda t, s, width, fill=" ", /: compute(
        name, str, require(t, s), operators.integer(t, width), require(t, fill)
    )


def _partition(name: str) -> Handler:
    kind = TupleKind((str, str, str))
    return lambda t, s, sep, /: fetch(name, kind, require(t, s), require(t, sep))


def _join(t: Translator, separator: Value, parts: Value, /) -> Value:
    parts = containers.as_list(t, parts)
    if parts.kind.item is None:
        return ""
    if parts.kind.item is not str:
        parts = calls.call(t, prelude_collections.only_strs, [parts], {})
    return compute("StrJoin", str, require(t, separator), parts)


def _replace(t: Translator, s: Value, old: Value, new: Value, /, count: Value = -1) -> Value:
    texts = [require(t, each) for each in (s, old, new)]
    return compute("StrReplace", str, *texts, operators.integer(t, count))


def _ord(t: Translator, character: Value, /) -> Value:
    character = require(t, character)
    single = compute("EqI", bool, compute("Len", int, character), 1)
    t.flow.require(single, TypeError, "a single character is needed")
    return compute("CvtCI", int, character)


def _chr(t: Translator, code: Value, /) -> Value:
    t.refuse_in_kernel("strs")
    return compute("CharToStr", str, operators.integer(t, code))


def _in_base(letter: str) -> Handler:
    return lambda t, number, /: text.format_value(t, operators.integer(t, number), f"#{letter}")


def handlers() -> dict[object, Handler]:
    found: dict[object, Handler] = {
        bin: _in_base("b"),
        chr: _chr,
        format: text.format_value,
        hex: _in_base("x"),
        oct: _in_base("o"),
        ord: _ord,
        prelude_collections.as_str: require,
        str.center: _pad("StrCenter"),
        str.count: _search("StrCount", int),
        str.endswith: _search("StrEndsWith", bool),
        str.format: text.fill_in,
        str.join: _join,
        str.ljust: _pad("StrLJust"),
        str.replace: _replace,
        str.rjust: _pad("StrRJust"),
        str.splitlines: lambda t, s, /, keepends=False: _strs(
            t, "StrLines", require(t, s), operators.truth(t, keepends)
        ),
        str.startswith: _search("StrStartsWith", bool),
        str.zfill: lambda t, s, width, /: compute(
            "StrZFill", str, require(t, s), operators.integer(t, width)
        ),
        unicodedata.category: lambda t, c, /: compute("CharCategory", str, _ord(t, c)),
        unicodedata.combining: lambda t, c, /: compute("CharCombining", int, _ord(t, c)),
        unicodedata.normalize: lambda t, form, s, /: compute(
            "StrNormalize", str, require(t, form), require(t, s)
        ),
    }
    named = {name.lower(): _plain(f"Str{name}", str) for name in _CONVERSIONS.split()}
    named |= {f"is{name.lower()}": _plain(f"StrIs{name}", bool) for name in _TESTS.split()}
    named |= {f"{side.lower()}strip": _strip(side) for side in ("", "L", "R")}
    for side in ("", "R"):
        named[f"{side.lower()}find"] = _search(f"Str{side}Find", int)
        named[f"{side.lower()}index"] = _index(f"Str{side}Find")
        named[f"{side.lower()}split"] = _split(side)
        named[f"{side.lower()}partition"] = _partition(f"Str{side}Partition")
    return found | {getattr(str, name): handler for name, handler in named.items()}
