"""The match statement. A pattern goes on if it matches, and leaves by `failed` if not."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from contextlib import suppress

from tensord.compiler import (
    containers,
    expressions,
    generators,
    library,
    maps,
    objects,
    operators,
    specials,
    statements,
)
from tensord.compiler.flow import Join
from tensord.compiler.signals import Refusal, Unreachable
from tensord.compiler.translator import Translator
from tensord.compiler.values import Maybe, Value, is_a, is_list, is_object

_MATCH_THEMSELVES = (bool, int, float, str, list, tuple, dict, set, frozenset)

Bindings = dict[str, Value]


def match(t: Translator, node: ast.Match) -> None:
    subject, end = generators.keep(t, expressions.evaluate(t, node.subject)), Join()
    for case in node.cases:
        failed = Join()
        with suppress(Unreachable):
            for name, value in _match(t, case.pattern, subject, failed).items():
                t.store(name, value)
            _narrow(t, node, case, subject, True)
            if case.guard:
                passed = Join()
                expressions.branch(t, case.guard, passed, failed)
                t.flow.land(passed)
            statements.block(t, case.body)
        t.flow.jump(end)
        if not t.flow.land(failed):
            break
        subject = _narrow(t, node, case, subject, False)
    t.flow.land(end)


def _narrow(
    t: Translator, node: ast.Match, case: ast.match_case, subject: Value, matched: bool
) -> Value:
    """The subject, and its variable, once it is known whether it matched a class."""
    pattern = case.pattern
    if not isinstance(pattern, ast.MatchClass):
        return subject
    inner = (*pattern.patterns, *pattern.kwd_patterns)
    only_class = not case.guard and all(isinstance(p, ast.MatchAs) and not p.pattern for p in inner)
    if not matched and not only_class:
        return subject
    known = objects.narrowed(subject, expressions.evaluate(t, pattern.cls), matched)
    key = t.scope.key(node.subject.id) if isinstance(node.subject, ast.Name) else None
    held: Value = t.flow.variables.get(key) if key else None
    if key and (
        held is subject
        or (is_object(held) and is_object(subject) and held.register is subject.register)
    ):
        t.narrow(key[1], known)
    return known


def _require(t: Translator, condition: Value, failed: Join) -> None:
    onward = Join()
    t.flow.fork(operators.truth(t, condition), onward, failed)
    if not t.flow.land(onward):
        raise Unreachable


def _present(t: Translator, subject: Value, failed: Join) -> Value:
    if isinstance(subject, Maybe):
        _require(t, subject.present, failed)
        return subject.item
    return subject


def _match(t: Translator, pattern: ast.pattern, subject: Value, failed: Join) -> Bindings:
    match pattern:
        case ast.MatchValue(value):
            _require(
                t, operators.compare(t, ast.Eq, subject, expressions.evaluate(t, value)), failed
            )
        case ast.MatchSingleton(constant):
            _require(t, library.is_instance(t, subject, type(constant)), failed)
            _require(t, operators.compare(t, ast.Is, subject, constant), failed)
        case ast.MatchAs(inner, name):
            bound = _match(t, inner, subject, failed) if inner else {}
            if isinstance(inner, ast.MatchClass):
                subject = objects.narrowed(subject, expressions.evaluate(t, inner.cls), True)
            return bound | ({name: subject} if name else {})
        case ast.MatchOr(choices):
            return _either(t, choices, subject, failed)
        case ast.MatchSequence(items):
            return _sequence(t, items, _present(t, subject, failed), failed)
        case ast.MatchMapping():
            return _mapping(t, pattern, _present(t, subject, failed), failed)
        case ast.MatchClass():
            return _class(t, pattern, subject, failed)
    return {}


def _either(t: Translator, choices: list[ast.pattern], subject: Value, failed: Join) -> Bindings:
    matched, names = Join(), list[str]()
    for choice in choices:
        following = Join()
        with suppress(Unreachable):
            bound = _match(t, choice, subject, following)
            names = sorted(bound)
            t.flow.jump(matched, tuple(bound[name] for name in names))
        if not t.flow.land(following):
            break
    t.flow.jump(failed)
    return dict(zip(names, t.flow.land_value(matched), strict=True))


def _sequence(t: Translator, items: list[ast.pattern], subject: Value, failed: Join) -> Bindings:
    if is_object(subject):
        _require(t, objects.is_instance(t, subject, tuple), failed)
        subject = specials.as_tuple(t, objects.narrowed(subject, tuple, True))
    _require(t, isinstance(subject, tuple) or is_list(subject) or is_a(subject, "deque"), failed)
    star = next((n for n, each in enumerate(items) if isinstance(each, ast.MatchStar)), None)
    test, size = (ast.Eq, len(items)) if star is None else (ast.GtE, len(items) - 1)
    _require(t, operators.compare(t, test, containers.length(t, subject), size), failed)
    bound: Bindings = {}
    for place, each in enumerate(items):
        if not isinstance(each, ast.MatchStar):
            index = place if star is None or place < star else place - len(items)
            bound |= _match(t, each, containers.get_item(t, subject, index), failed)
        elif each.name:
            whole = containers.to_list(t, subject) if is_a(subject, "deque") else subject
            middle = containers.get_item(t, whole, slice(place, place - size or None))
            bound[each.name] = containers.to_list(t, middle)
    return bound


def _mapping(t: Translator, pattern: ast.MatchMapping, subject: Value, failed: Join) -> Bindings:
    _require(t, is_a(subject, "map") or isinstance(subject, Mapping), failed)
    keys, bound = [expressions.evaluate(t, key) for key in pattern.keys], Bindings()
    for key, inner in zip(keys, pattern.patterns, strict=True):
        _require(t, containers.contains(t, subject, key), failed)
        bound |= _match(t, inner, containers.get_item(t, subject, key), failed)
    if pattern.rest:
        rest = bound[pattern.rest] = maps.new(t, dict)
        maps.fill(t, rest, subject)
        for key in keys:
            maps.remove(t, rest, key)
    return bound


def _class(t: Translator, pattern: ast.MatchClass, subject: Value, failed: Join) -> Bindings:
    cls = expressions.evaluate(t, pattern.cls)
    _require(t, library.is_instance(t, subject, cls), failed)
    subject = objects.narrowed(subject, cls, True)
    if cls in _MATCH_THEMSELVES and len(pattern.patterns) == 1:
        return _match(t, pattern.patterns[0], subject, failed)
    positional = getattr(cls, "__match_args__", ())[: len(pattern.patterns)]
    if len(positional) < len(pattern.patterns):
        raise Refusal(f"{cls.__name__}() accepts {len(positional)} positional sub-patterns")
    names, bound = [*positional, *pattern.kwd_attrs], Bindings()
    for name, inner in zip(names, [*pattern.patterns, *pattern.kwd_patterns], strict=True):
        bound |= _match(t, inner, expressions.attribute(t, subject, name), failed)
    return bound
