"""Python's built-in functions, the math module, and the table of all that the library has.

What is not a few instructions is written in Python, in the prelude.
"""

from __future__ import annotations

import ast
import dataclasses
import functools
import inspect
import math
import operator
import sys
import types
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from tensord import namespace
from tensord._array import Array
from tensord.compiler import (
    calls,
    containers,
    device,
    exceptions,
    generators,
    iteration,
    maps,
    objects,
    operators,
    output,
    prelude,
    prelude_collections,
    specials,
    strings,
    tasks,
    tensors,
    text,
)
from tensord.compiler.kinds import NUMBERS, PLAIN, Handle, Shared, Static, TupleKind
from tensord.compiler.signals import Refusal
from tensord.compiler.translator import PRELUDES, DeviceArray, Translator
from tensord.compiler.values import (
    Held,
    Maybe,
    Value,
    compute,
    is_a,
    is_constant,
    is_list,
    is_object,
    kind_of,
    noun,
    widen,
)
from tensord.symbolic.values import Tensor

# It takes the Translator, and then the arguments as values.
Handler: TypeAlias = Callable[..., Value]

_REAL = "sqrt cbrt exp exp2 expm1 log2 log10 log1p sin cos tan asin acos atan sinh cosh tanh"
_REAL += " asinh acosh atanh erf erfc gamma lgamma atan2 copysign fmod"
_FOLDED = (abs, bool, chr, divmod, float, int, len, max, min, ord, round, str)


def _math(name: str, result: type = float) -> Handler:
    def apply(t: Translator, *args: Value) -> Value:
        count = 2 if name in ("Atan2", "Copysign", "Fmod", "Hypot") else 1
        if len(args) != count:
            raise Refusal(f"this takes {count} argument{'s' * (count - 1)}, not {len(args)}")
        return compute(name, result, *(operators.real(t, each) for each in args))

    return apply


def _rounding(name: str) -> Handler:
    def apply(t: Translator, x: Value, /) -> Value:
        x = operators.number(t, x)
        if kind_of(x) is not float:
            return widen(x, int)
        return compute("CvtFI", int, x if name == "Trunc" else compute(name, float, x))

    return apply


def _log(t: Translator, x: Value, base: Value = None, /) -> Value:
    result = _math("Log")(t, x)
    return result if base is None else compute("DivF", float, result, _math("Log")(t, base))


def _hypot(t: Translator, *sides: Value) -> Value:
    first, *rest = sides if len(sides) > 1 else (0.0, 0.0, *sides)
    return functools.reduce(functools.partial(_math("Hypot"), t), rest, first)


def _math_pow(t: Translator, x: Value, y: Value, /) -> Value:
    x, y = operators.real(t, x), operators.real(t, y)
    if t.in_kernel:
        return operators.binary(t, ast.Pow, x, y)
    return calls.call(t, prelude.real_power, [x, y], {})


def _int(t: Translator, x: Value = 0, /, base: Value = None) -> Value:
    x = operators.present(t, x, TypeError, "int() cannot take None")
    if kind_of(x) is str or base is not None:
        base = operators.integer(t, 10 if base is None else base)
        return compute("ParseInt", int, strings.require(t, x), base)
    return _rounding("Trunc")(t, x)


def _float(t: Translator, x: Value = 0.0, /) -> Value:
    x = operators.present(t, x, TypeError, "float() cannot take None")
    return compute("ParseFloat", float, x) if kind_of(x) is str else operators.real(t, x)


def _round(t: Translator, number: Value, ndigits: Value = None) -> Value:
    if ndigits is None:
        return _rounding("Round")(t, number)
    number, ndigits = operators.number(t, number), operators.integer(t, ndigits)
    if kind_of(number) is not float:
        return calls.call(t, prelude.round_int, [widen(number, int), ndigits], {})
    t.refuse_in_kernel("round() with digits")
    return compute("RoundTo", float, number, ndigits)


def _abs(t: Translator, x: Value, /) -> Value:
    if specials.defines(x, "__abs__"):
        return specials.special(t, x, "__abs__", None)
    if isinstance(x, Tensor):
        return tensors.method(t, x, "__abs__")
    x = operators.number(t, x)
    return compute("AbsF", float, x) if kind_of(x) is float else compute("AbsI", int, widen(x, int))


def _pow(t: Translator, base: Value, exp: Value, mod: Value = None) -> Value:
    if mod is None:
        return operators.binary(t, ast.Pow, base, exp)
    ints = [operators.integer(t, each) for each in (base, exp, mod)]
    return calls.call(t, prelude.modular_power, ints, {})


def _divmod(t: Translator, a: Value, b: Value, /) -> Value:
    return operators.binary(t, ast.FloorDiv, a, b), operators.binary(t, ast.Mod, a, b)


def _extreme(name: str, sign: int) -> Handler:
    def apply(t: Translator, *args: Value, key: Value = None, **others: Value) -> Value:
        if not args or others.keys() - {"default"} or (others and len(args) > 1):
            raise Refusal(f"{name.lower()}() takes an iterable or several values, key and default")
        vector = isinstance(args[0], Tensor) and len(args[0].shape or ()) == 1
        if vector and len(args) == 1 and key is None and not others:
            return tensors.method(t, args[0], name.lower())
        kinds = [kind_of(each) for each in args]
        if len(args) > 1 and key is None and all(kind in NUMBERS for kind in kinds):
            kind = max(kinds, key=NUMBERS.index)
            if kind is not bool:
                opcode = name + ("F" if kind is float else "I")
                widened = [widen(each, kind) for each in args]
                return functools.reduce(lambda a, b: compute(opcode, kind, a, b), widened)
        items = args[0] if len(args) == 1 else args
        return calls.call(t, prelude.extreme, [items, sign, key, tuple(others.values())], {})

    return apply


def _range(t: Translator, *args: Value) -> Value:
    if not 1 <= len(args) <= 3:
        raise Refusal(f"range() takes 1 to 3 arguments, not {len(args)}")
    bounds = [operators.integer(t, each) for each in args]
    start, stop, step = (0, bounds[0], 1) if len(args) == 1 else (*bounds, 1)[:3]
    nonzero = operators.compare(t, ast.NotEq, step, 0)
    t.flow.require(nonzero, ValueError, "range() arg 3 must not be zero")
    return iteration.Range(start, stop, step)


def _enumerate(t: Translator, iterable: Value, start: Value = 0) -> Value:
    return iteration.Zipped((iterable,), operators.integer(t, start))


def _zip(t: Translator, *iterables: Value, strict: Value = False) -> Value:
    if not is_constant(strict):
        raise Refusal("strict must be True or False")
    return iteration.Zipped(iterables, strict=bool(strict))


def _reversed(t: Translator, sequence: Value, /) -> Value:
    if isinstance(sequence, iteration.OneShot) or is_a(sequence, "generator", "set"):
        raise Refusal(f"a {noun(sequence)} is not reversible")
    return iteration.Reversed(operators.present(t, sequence, TypeError, "None is not reversible"))


def _map(t: Translator, function: Value, first: Value, /, *others: Value) -> Value:
    if isinstance(first, iteration.OneShot) and not others and not iteration.is_lazy(first):
        first = containers.to_list(t, first)
    return iteration.Mapped(function, iteration.Zipped((first, *others)))


def is_instance(t: Translator, value: Value, classes: Value, /) -> Value:
    if isinstance(value, Maybe):
        return t.flow.choose(
            value.present,
            lambda: is_instance(t, value.item, classes),
            lambda: isinstance(None, classes),
        )
    if is_object(value):
        return objects.is_instance(t, value, classes)
    if is_a(value, "exception"):
        return exceptions.matches(t, value, classes)
    kind = kind_of(value)
    own: list[type] = [type(value) if isinstance(kind, Static | TupleKind) else kind]
    if isinstance(value, Tensor | DeviceArray):
        own = [np.ndarray, Array]
    elif is_list(value):
        own = [list]
    elif isinstance(kind, Shared):
        own = [kind.cls]
    try:
        return any(issubclass(each, classes) for each in own)
    except TypeError as error:
        raise Refusal(str(error)) from None


def _pop(t: Translator, items: Held, index: Value = -1, /) -> Value:
    if isinstance(index, int) and index == -1:
        return containers.take(t, "ListPop", items)
    return calls.call(t, prelude.pop_at, [items, operators.integer(t, index)], {})


def _written(function: Callable[..., object], ints: bool = False) -> Handler:
    """The handler that inlines a function of the prelude."""

    def apply(t: Translator, /, *args: Value, **kwargs: Value) -> Value:
        given = [operators.integer(t, each) if ints else each for each in args]
        return calls.call(t, function, given, kwargs)

    return apply


def _binary(operation: type[ast.operator]) -> Handler:
    return lambda t, a, b, /: operators.binary(t, operation, a, b)


@functools.cache
def _handlers() -> dict[object, Handler]:
    handlers: dict[object, Handler] = {
        abs: _abs,
        bool: lambda t, x=False, /: operators.truth(t, x),
        divmod: _divmod,
        enumerate: _enumerate,
        float: _float,
        int: _int,
        isinstance: is_instance,
        len: lambda t, x, /: containers.length(t, x),
        list: lambda t, x=(), /: containers.to_list(t, x),
        map: _map,
        max: _extreme("Max", 1),
        min: _extreme("Min", -1),
        iter: generators.iterator,
        super: objects.super_,
        type: objects.class_of,
        dataclasses.replace: objects.replace,
        prelude_collections.base_init: objects.base_init,
        prelude_collections.compare_fields: specials.compare_fields,
        prelude_collections.spell_fields: specials.spell_fields,
        pow: _pow,
        range: _range,
        repr: lambda t, x, /: text.to_str(t, x, nested=True),
        reversed: _reversed,
        round: _round,
        str: lambda t, x="", /: text.to_str(t, x),
        tuple: lambda t, x=(), /: iteration.collect(t, x),
        zip: _zip,
        math.ceil: _rounding("Ceil"),
        math.fabs: _math("AbsF"),
        math.floor: _rounding("Floor"),
        math.hypot: _hypot,
        math.isfinite: _math("IsFinite", bool),
        math.isinf: _math("IsInf", bool),
        math.isnan: _math("IsNan", bool),
        math.log: _log,
        math.pow: _math_pow,
        math.trunc: _rounding("Trunc"),
        operator.truediv: _binary(ast.Div),
        operator.floordiv: _binary(ast.FloorDiv),
        operator.mod: _binary(ast.Mod),
        operator.add: _binary(ast.Add),
        operator.mul: _binary(ast.Mult),
        operator.sub: _binary(ast.Sub),
        list.append: lambda t, items, item, /: containers.append(t, items, item),
        list.extend: lambda t, items, more, /: containers.extend(t, items, more),
        list.copy: lambda t, items, /: containers.to_list(t, items),
        list.pop: _pop,
        prelude.assert_inside: _assert_inside,
        prelude.elements: _elements,
    }
    handlers |= {getattr(math, name): _math(name.capitalize()) for name in _REAL.split()}
    handlers |= {outer: _written(inner) for outer, inner in prelude.FUNCTIONS.items()}
    handlers |= {outer: _written(inner, True) for outer, inner in prelude.INT_FUNCTIONS.items()}
    written = prelude_collections.FUNCTIONS.items()
    handlers |= {outer: _written(inner) for outer, inner in written}
    for module in (generators, maps, output, strings):
        handlers |= module.handlers()
    return handlers


def _assert_inside(t: Translator, condition: Value) -> None:
    t.flow.require(condition, IndexError, "tuple index out of range")


def _elements(t: Translator, tensor: Tensor) -> Value:
    kind = t.list_kind(tensor.dtype)
    kind.admit(bool if tensor.dtype == "bool" else float if "float" in tensor.dtype else int)
    return compute("TensorToList", kind, tensor)


def _scalar_twin(callee: object) -> object:
    """In a kernel, td.sqrt and the like are for numbers."""
    name = getattr(callee, "__name__", "")
    if getattr(namespace, name, None) is not callee and getattr(np, name, None) is not callee:
        return callee
    if name in (*_REAL.split(), "log", "hypot", "isnan", "isinf", "isfinite"):
        return getattr(math, name)
    return abs if name in ("abs", "absolute") else callee


def takes_displays(callee: object) -> bool:
    return any(callee is each for each in device.INTRINSICS)


def find(t: Translator, callee: Any) -> Callable[[list[Value], dict[str, Value]], Value] | None:
    """What compiles a call to the callee, if it is the library's."""
    if isinstance(callee, tuple | Held) or not isinstance(callee, Hashable):
        return None
    callee = _scalar_twin(callee) if t.in_kernel else callee
    handler = _handlers().get(callee) or tasks.HANDLERS.get(callee) or device.INTRINSICS.get(callee)
    if handler is None:
        return None
    name = callee.__name__
    if callee in device.INTRINSICS and not t.in_kernel:
        raise Refusal(f"td.{name}() can be used only in a @td.kernel and in what it calls")

    def apply(args: list[Value], kwargs: dict[str, Value]) -> Value:
        pure = callee in _FOLDED or callee in _METHODS_OF_STR or _is_cheap_math(callee)
        if pure and is_constant((*args, *kwargs.values())):
            with suppress(ArithmeticError, ValueError, TypeError):
                if is_constant(result := callee(*args, **kwargs)):
                    return result
        try:
            inspect.signature(handler).bind(t, *args, **kwargs)
        except TypeError as error:
            raise Refusal(f"{name}(): {error}") from None
        return handler(t, *args, **kwargs)

    return apply


_METHODS_OF_STR = {method for method in vars(str).values() if inspect.ismethoddescriptor(method)}


def _is_cheap_math(callee: Any) -> bool:
    slow = (math.factorial, math.comb, math.perm)
    return getattr(callee, "__module__", None) == "math" and callee not in slow


def method(value: Value, name: str) -> Value:
    kind = kind_of(value)
    owner: Any = list if is_list(value) else tuple if isinstance(value, tuple) else kind
    if owner is bool:
        owner = int
    if isinstance(owner, type) and issubclass(owner, Handle) and not name.startswith("_"):
        if hasattr(owner, name):
            return calls.Bound(getattr(owner, name), value)
    elif owner in (list, tuple, *PLAIN) and getattr(owner, name, None) in _handlers():
        return calls.Bound(getattr(owner, name), value)
    elif is_a(value, "future", "channel"):
        return tasks.method(value, name)
    elif is_a(value, "generator") and name in ("send", "throw", "close"):
        return calls.Bound(getattr(types.GeneratorType, name), value)
    elif isinstance(value, iteration.Range) and name in ("start", "stop", "step"):
        return getattr(value, name)
    elif kind in NUMBERS and name == "item":  # as an element of a NumPy array has
        return calls.Bound(prelude.itself, value)
    raise Refusal(f"the attribute {name!r} of a {noun(value)} is not supported")


def is_foreign(callee: object) -> bool:
    """Whether it is a library's, so that its source would not help whoever reads the error."""
    package = (getattr(callee, "__module__", None) or "").partition(".")[0]
    if getattr(callee, "__module__", None) in PRELUDES:
        return False
    module = sys.modules.get(package)
    # A user's own module may have a name that the standard library has too.
    standard = package in sys.stdlib_module_names and getattr(
        module, "__file__", sys.base_prefix
    ).startswith(sys.base_prefix)
    return standard or package in ("numpy", "tensord")


def why_not(callee: object) -> str:
    name = getattr(callee, "__name__", type(callee).__name__)
    if getattr(np, name, None) is callee:
        instead = f"; use td.{name}" if name in namespace.__all__ else ""
        return f"numpy.{name}() cannot run on the server{instead}"
    return f"{name}() is not supported in compiled code"
