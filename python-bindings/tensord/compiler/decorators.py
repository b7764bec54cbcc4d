"""@td.function and @td.kernel."""

from __future__ import annotations

import functools
import inspect
import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Self, overload

import numpy as np
from numpy.typing import DTypeLike

from tensord import _module, _native
from tensord._callable import Options, Started
from tensord._client import Client, current_client
from tensord._gradients import Gradient, Wanted
from tensord._module import Signature
from tensord.bytecode import FLOAT, Function, Register, effects
from tensord.compiler import (
    arguments,
    calls,
    entry,
    export,
    gradients,
    hints,
    operators,
    source,
    transport,
)
from tensord.compiler.kinds import NUMBERS, Kind, Static, TensorKind, TupleKind, is_local, spell
from tensord.compiler.launch import Launchable, Prepared
from tensord.compiler.program import Routine
from tensord.compiler.remote import Executable, Specialised, Versions
from tensord.compiler.signals import NotConstantError, Refusal
from tensord.compiler.translator import Translator
from tensord.compiler.values import Maybe, Value, is_constant, kind_of, spread
from tensord.errors import CompileError, InvalidArgument

_USUAL_BATCH = 64


class _Decorated(calls.Compiled):
    __name__: str

    def __init__(self, function: object, decorator: str) -> None:
        super().__init__(function, decorator)
        self._signature = inspect.signature(self.__wrapped__, follow_wrapped=False)
        plain = all(p.kind <= p.POSITIONAL_OR_KEYWORD for p in self._signature.parameters.values())
        self._count = len(self._signature.parameters) if plain else -1

    def _bind(self, args: Sequence[object], kwargs: Mapping[str, object]) -> Sequence[object]:
        if len(args) == self._count and not kwargs:
            return args
        try:
            bound = self._signature.bind(*args, **kwargs)
        except TypeError as error:
            raise InvalidArgument(f"{self.__name__}(): {error}") from None
        bound.apply_defaults()
        return list(bound.arguments.values())

    def _parameters(self, count: int) -> Sequence[tuple[str, Kind | None]]:
        return [
            (
                f"argument {name!r} of {self.__name__}()",
                None if p.kind is p.VAR_POSITIONAL else hints.of(self.__wrapped__, name),
            )
            for name, p in self._signature.parameters.items()
        ]

    def __reduce__(self) -> str:
        return str(self.__wrapped__.__qualname__)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin


class CompiledFunction(_Decorated, Specialised):
    """A Python function that runs on the server. `__wrapped__` is the original."""

    def __init__(self, function: object) -> None:
        super().__init__(function, "@td.function")
        self._versions = Versions()
        self._standalone: weakref.WeakKeyDictionary[
            Client, dict[Hashable, tuple[_native.RemoteModule, Signature, Callable[[], bool]]]
        ] = weakref.WeakKeyDictionary()

    def _in_module(self, client: Client, values: Sequence[object]) -> _module.Function:
        if self._receiver:
            raise InvalidArgument("a method cannot be batched; use a function")
        kinds = tuple(map(export.describe_sample, values))
        known = self._standalone.setdefault(client, {})
        if kinds not in known or not known[kinds][2]():
            code, is_current = export.standalone(self, kinds)
            loaded = client.load(code)[self.__name__]
            known[kinds] = loaded._module, loaded.signature, is_current
        return _module.Function(client, known[kinds][0], self.__name__, known[kinds][1])

    def _start(
        self, args: Sequence[object], kwargs: Mapping[str, object], options: Options
    ) -> Started:
        if not options.batch:
            return super()._start(args, kwargs, options)
        values = self._bind(args, kwargs)
        array = arguments.find_array(values)
        client = current_client() if array is None else array.client
        return self._in_module(client, values)._start(values, {}, options)

    def __get__(self, instance: object, owner: object = None) -> Self:
        if instance is None:
            return self
        method = self.__copy__()
        method._receiver = (instance,)
        return method

    def _bind(self, args: Sequence[object], kwargs: Mapping[str, object]) -> Sequence[object]:
        return super()._bind((*self._receiver, *args) if self._receiver else args, kwargs)

    def _compile(self, names: Sequence[str], kinds: Sequence[Kind]) -> Executable:
        def body(t: Translator, values: list[Value]) -> Value:
            own = (
                k if isinstance(k, Static) else kind_of(v)
                for k, v in zip(kinds, values, strict=True)
            )
            result = calls.call_routine(t, self.__wrapped__, values, tuple(own), self._text)
            try:
                transport.prepare(kind_of(result))
            except Refusal as refusal:
                definition = source.find(self.__wrapped__, self._text)
                raise CompileError(definition.show(definition.exit(), str(refusal))) from None
            return result

        return entry.compile_entry(self.__name__, names, kinds, body)

    def _gradient(self, wanted: Wanted) -> Gradient:
        return gradients.CompiledGradient(self, wanted)

    def __repr__(self) -> str:
        return f"<tensord.function {self.__name__}{self._signature}>"


def _check_argument(name: str, kind: Kind) -> None:
    if isinstance(kind, TupleKind):
        for item in kind.items:
            _check_argument(name, item)
    elif is_local(kind) or not (kind in NUMBERS or isinstance(kind, TensorKind | Static)):
        raise Refusal(f"a kernel takes arrays, numbers and tuples, but {name!r} is a {spell(kind)}")


def _choose_precision(code: Function) -> str:
    dtypes = {p.type.items[0].kind for p in code.parameters if p.type.kind == "array"}
    if any("float" in dtype for dtype in dtypes):
        return "float64" if "float64" in dtypes else "float32"
    registers = (r for item in effects.instructions(code) for r in item.reads)
    return "float64" if any(register.type == FLOAT for register in registers) else "float32"


class Kernel(_Decorated, Launchable):
    """A Python function that runs once for each work-item: `kernel[items](...)`."""

    def __init__(self, function: object, precision: str | None) -> None:
        super().__init__(function, "@td.kernel")
        self._precision = precision

    def _routine(self, t: Translator, kinds: Sequence[Kind]) -> Routine:
        precision = self._precision or "chosen"
        return calls.routine_for(t.program, self.__wrapped__, tuple(kinds), self._text, precision)

    def _prepare(
        self, t: Translator, args: list[Value], kwargs: dict[str, Value], bound: bool
    ) -> Prepared:
        function, names = self.__wrapped__, self._signature.parameters
        given = dict(zip(names, args, strict=True)) if bound else t.bind(function, args, kwargs)
        values, kinds = [], []
        for name, value in given.items():
            if isinstance(value, Maybe):
                value = operators.present(t, value, TypeError, f"{name!r} must not be None here")
            values.append(calls.heed(value, hints.of(function, name)))
            kinds.append(Static(value) if isinstance(value, str) else kind_of(values[-1]))
            if kinds[-1] is str:
                raise NotConstantError(f"the str {name!r} of {self.__name__}() must be a constant")
            _check_argument(name, kinds[-1])
        try:
            routine = self._routine(t, kinds)
        except NotConstantError:
            pairs = zip(values, kinds, strict=True)
            routine = self._routine(t, [Static(v) if is_constant(v) else k for v, k in pairs])
        code = routine.code
        assert code is not None
        code.precision = self._precision or _choose_precision(code)
        parts = [part for pair in zip(values, routine.kinds, strict=True) for part in spread(*pair)]
        parts += [part for c in routine.captures for part in spread(t.captured(c), c.kind)]
        stored = _stored_arrays(code)
        written = [
            part for part, array in zip(parts, code.arguments, strict=True) if array in stored
        ]
        return Prepared(parts, written, routine.reads_second_axis, code.name)

    def __repr__(self) -> str:
        return f"<tensord.kernel {self.__name__}{self._signature}>"


def _stored_arrays(code: Function) -> set[Register]:
    return {
        item.reads[0]
        for item in effects.instructions(code)
        if item.opcode.name.startswith(("ArrayStore", "ArrayAtomic"))
    }


@overload
def function(
    definition: Callable[..., Any], /, *, batchable: bool | int = False, batch_delay: float = 0
) -> CompiledFunction: ...
@overload
def function(
    *, batchable: bool | int = False, batch_delay: float = 0
) -> Callable[[Callable[..., Any]], CompiledFunction]: ...
def function(
    definition: Callable[..., Any] | None = None,
    /,
    *,
    batchable: bool | int = False,
    batch_delay: float = 0,
) -> Any:
    """Makes a Python function run on the server. docs/functions.md has the subset.

    batchable: it treats each row of its tensors alone, so concurrent calls may be merged: up to 64
        rows, or this many. batch_delay: the seconds for which a call waits for others.
    """

    def make(definition: Callable[..., Any]) -> CompiledFunction:
        made = CompiledFunction(definition)
        rows = _USUAL_BATCH if batchable is True else batchable
        return made.options(batch=rows, batch_delay=batch_delay) if batchable else made

    return make if definition is None else make(definition)


@overload
def kernel(definition: Callable[..., Any], /, *, precision: DTypeLike | None = None) -> Kernel: ...
@overload
def kernel(*, precision: DTypeLike | None = None) -> Callable[[Callable[..., Any]], Kernel]: ...
def kernel(
    definition: Callable[..., Any] | None = None, /, *, precision: DTypeLike | None = None
) -> Any:
    """Makes a Python function a kernel. docs/kernels.md has the subset.

    precision: that of its floats, float32 or float64. By default its arrays decide.
    """
    names = [
        name
        for name in ("float32", "float64")
        if precision in (name, np.dtype(name), np.dtype(name).type)
    ]
    if precision is not None and not names:
        raise InvalidArgument(f"a kernel's precision is float32 or float64, not {precision!r}")
    make = functools.partial(Kernel, precision=None if precision is None else names[0])
    return make if definition is None else make(definition)
