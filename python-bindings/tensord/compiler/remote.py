"""Calling compiled code: finding the version for the arguments' types, and sending the call."""

from __future__ import annotations

import abc
import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tensord import _native
from tensord._callable import Options, RemoteCallable, Started
from tensord._client import Client, current_client
from tensord.compiler import arguments
from tensord.compiler.kinds import Kind, Static
from tensord.compiler.signals import NotConstantError
from tensord.errors import CompileError, InvalidArgument, ShapeError
from tensord.namespace.gradients import differentiating

ENTRY = "<call>"
_MOST_VERSIONS = 128


@dataclass(eq=False)
class Executable:
    """A module whose function ENTRY takes the arguments, and then what was captured.

    If it may write to any of those, it returns them after its result.
    """

    code: bytes
    names: Sequence[str]
    guards: Sequence[Callable[[], bool]]
    captures: Sequence[Callable[[], object]]
    encoders: Sequence[arguments.Encoder]
    decode: Callable[[Any], Any] | None
    with_tensors: Sequence[int]  # the places of the values that hold any
    written: Mapping[int, bool]  # for each such place, whether its lists may change
    decode_written: Mapping[int, Callable[[Any], Any] | None]
    _loaded: weakref.WeakKeyDictionary[Client, _native.RemoteModule] = field(
        default_factory=weakref.WeakKeyDictionary
    )

    def is_current(self) -> bool:
        for guard in self.guards:  # noqa: SIM110 (a generator costs more than most guards)
            if not guard():
                return False
        return True

    def start(self, values: Sequence[Any], options: Options) -> Started:
        given = len(values)
        if self.captures:
            values = [*values, *(read() for read in self.captures)]
        array = None
        if self.with_tensors:
            array = arguments.find_array([values[place] for place in self.with_tensors])
        client = current_client() if array is None else array.client
        module = self._loaded.get(client)
        if module is None:
            module = self._loaded[client] = _native.load(client._connection, self.code)[0]
        sent = self._share_twins(values, client, options) if self.written else values
        encoded: list[tuple[str | None, Any]] = []
        try:
            for encode, value in zip(self.encoders, sent, strict=True):
                encoded.append((None, encode(value, client)))
        except (InvalidArgument, OverflowError) as error:
            raise InvalidArgument(f"{self.names[len(encoded)]}: {error}") from None
        request = _native.submit(module, ENTRY, encoded, options)
        # Any resident argument keeps the results on the server, also one the caller never gave.
        hidden = sent is not values or (array is not None and len(values) > given)
        fetch = hidden and not options.keep and arguments.find_array(values[:given]) is None
        fetch = fetch and not differentiating.get()  # A gradient cannot follow what is fetched.
        if not self.written and not fetch:
            return client, request, self.decode
        return client, request, lambda result: self._finish(result, values, fetch)

    def _share_twins(
        self, values: Sequence[Any], client: Client, options: Options
    ) -> Sequence[Any]:
        """A NumPy array that is given twice must be one array on the server too."""
        ids = [id(value) for value in values if isinstance(value, np.ndarray)]
        if len(ids) == len(set(ids)):
            return values
        twins = {id(value): value for value in values if ids.count(id(value)) > 1}
        resident = {key: client.asarray(value) for key, value in twins.items()}
        return [resident.get(id(value), value) for value in values]

    def _finish(self, result: Any, values: Sequence[Any], fetch: bool) -> Any:
        if self.written:
            result, *changed = result
            for (place, lists), new in zip(self.written.items(), changed, strict=True):
                decode = self.decode_written.get(place)
                arguments.copy_back(values[place], decode(new) if decode else new, lists)
        result = arguments.fetch(result) if fetch else result
        return self.decode(result) if self.decode else result


@dataclass
class Versions:
    """What has been compiled for one function, by its arguments' kinds."""

    executables: dict[Hashable, Executable] = field(default_factory=dict)
    # The arguments whose values had to be known, where there are any.
    fixed: dict[Hashable, Sequence[int]] = field(default_factory=dict)


class Specialised(RemoteCallable):
    """Compiles on the first call with each combination of types."""

    _versions: Versions

    @abc.abstractmethod
    def _bind(self, args: Sequence[object], kwargs: Mapping[str, object]) -> Sequence[object]:
        """The arguments, all by position."""

    @abc.abstractmethod
    def _parameters(self, count: int) -> Sequence[tuple[str, Kind | None]]:
        """What messages call each argument, and its annotation."""

    @abc.abstractmethod
    def _compile(self, names: Sequence[str], kinds: Sequence[Kind]) -> Executable: ...

    def _start(
        self, args: Sequence[object], kwargs: Mapping[str, object], options: Options
    ) -> Started:
        values = self._bind(args, kwargs)
        return self._executable(values).start(values, options)

    def _executable(self, values: Sequence[object]) -> Executable:
        versions = self._versions
        described = key = tuple(map(arguments.describe, values))
        if versions.fixed and described in versions.fixed:
            key += tuple(_as_key(values[place]) for place in versions.fixed[described])
        executable = versions.executables.get(key)
        if executable is None or not executable.is_current():
            try:
                executable, fixed = self._specialise(values, described)
            except NotConstantError as error:
                raise CompileError(str(error)) from None
            if len(versions.executables) >= _MOST_VERSIONS:
                versions.executables.clear()
                versions.fixed.clear()
            if fixed or described in versions.fixed:
                # Values may be part of the key even where this version does not depend on them.
                fixed = sorted({*fixed, *versions.fixed.get(described, ())})
                versions.fixed[described] = fixed
            versions.executables[described + tuple(_as_key(values[place]) for place in fixed)] = (
                executable
            )
        return executable

    def _specialise(
        self, values: Sequence[Any], described: Sequence[Kind]
    ) -> tuple[Executable, list[int]]:
        """An axis or a shared array's size has to be a constant, so such arguments become that."""
        names, kinds = [], []
        for value, kind, (name, declared) in zip(
            values, described, self._parameters(len(values)), strict=True
        ):
            names.append(name)
            try:
                kinds.append(arguments.conform(value, kind, declared))
            except (InvalidArgument, ShapeError) as error:
                raise type(error)(f"{name}: {error}") from None

        def compile_with(fixed: Sequence[int]) -> Executable:
            known = {place: Static(_constant(values[place], kinds[place])) for place in fixed}
            return self._compile(names, [known.get(*pair) for pair in enumerate(kinds)])

        try:
            return compile_with([]), []
        except NotConstantError:
            fixed = [place for place, value in enumerate(values) if _can_fix(value, kinds[place])]
            if not fixed:
                raise
        executable = compile_with(fixed)
        for place in list(fixed) if len(fixed) > 1 else ():
            fewer = [other for other in fixed if other != place]
            try:
                executable, fixed = compile_with(fewer), fewer
            except NotConstantError:
                continue
        return executable, fixed


def _as_key(value: object) -> object:
    return Static(value) if isinstance(value, dict) else value


def _can_fix(value: object, kind: Kind) -> bool:
    if isinstance(value, tuple):
        return all(arguments.plain_kind(item) is int for item in value)
    plain = kind in (bool, int, str) and arguments.plain_kind(value) is not None
    return plain or isinstance(value, dict)


def _constant(value: Any, kind: Kind) -> object:
    if isinstance(value, dict):
        return value
    return tuple(map(int, value)) if isinstance(value, tuple) else kind(value)
