"""Modules that a server has loaded, and their functions."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from tensord import _native
from tensord._arguments import UNKNOWN, lower, parse_type
from tensord._callable import Options, RemoteCallable, Started
from tensord.errors import InvalidArgument, NotFound

if TYPE_CHECKING:
    from tensord._client import Client


@dataclass(frozen=True)
class Parameter:
    """A parameter or a result. In `shape`, a name or None stands for any size."""

    name: str
    type: str
    dtype: str | None
    shape: tuple[int | str | None, ...] | None

    def __str__(self) -> str:
        text = f"{self.name}: {self.type}" if self.name else self.type
        if self.dtype is not None:
            text += f"<{self.dtype}>"
        if self.shape is not None:
            text += f"[{', '.join('?' if size is None else str(size) for size in self.shape)}]"
        return text


@dataclass(frozen=True)
class Signature:
    parameters: tuple[Parameter, ...]
    results: tuple[Parameter, ...]

    def __str__(self) -> str:
        text = f"({', '.join(map(str, self.parameters))})"
        if len(self.results) == 1 and not self.results[0].name:
            return f"{text} -> {self.results[0]}"
        return f"{text} -> ({', '.join(map(str, self.results))})" if self.results else text


class Function(RemoteCallable):
    """A function of a module. It keeps the module loaded."""

    def __init__(
        self, client: Client, module: _native.RemoteModule, name: str, signature: Signature
    ) -> None:
        self.name = name
        self.signature = signature
        self._client = client
        self._module = module
        self._types = {
            key: parse_type(parameter.type, parameter.dtype)
            for position, parameter in enumerate(signature.parameters)
            for key in (position, parameter.name)
        }

    def _start(
        self, args: Sequence[object], kwargs: Mapping[str, object], options: Options
    ) -> Started:
        given: list[tuple[int | str, object]] = [*enumerate(args), *kwargs.items()]
        arguments = []
        for key, value in given:
            try:
                lowered = lower(value, self._types.get(key, UNKNOWN), self._client)
            except InvalidArgument as error:
                label = key + 1 if isinstance(key, int) else repr(key)
                raise InvalidArgument(f"argument {label} of {self.name}(): {error}") from None
            arguments.append((key if isinstance(key, str) else None, lowered))
        return self._client, _native.submit(self._module, self.name, arguments, options), None

    def _code(self) -> bytes:
        return _native.module_bytes(self._module)

    def _in_module(self, client: Client, values: Sequence[object]) -> Function:
        return self if client is self._client else Module(client, self._code())[self.name]

    def __repr__(self) -> str:
        return f"<tensord.Function {self.name}{self.signature}>"


class Module(Mapping[str, Function]):
    """A loaded module's functions, by name. Dropping it and them unloads it."""

    def __init__(self, client: Client, code: bytes) -> None:
        handle, (self.name, self.hash, functions, metadata) = _native.load(client._connection, code)
        self.metadata = dict(metadata)
        self._functions = {}
        for name, parameters, results in functions:
            signature = Signature(
                tuple(Parameter(*row) for row in parameters),
                tuple(Parameter(*row) for row in results),
            )
            self._functions[name] = Function(client, handle, name, signature)
            if batching := re.fullmatch(
                r"(\d{1,9}) (\d+\.\d+)", self.metadata.get(f"batch.{name}", "")
            ):
                self._functions[name]._options = Options(
                    batch=int(batching[1]), batch_delay=float(batching[2])
                )

    def __getitem__(self, name: str) -> Function:
        if name not in self._functions:
            raise NotFound(
                f"the module has no function {name!r}; it has {', '.join(self) or 'none'}"
            )
        return self._functions[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._functions)

    def __len__(self) -> int:
        return len(self._functions)

    def __repr__(self) -> str:
        return f"<tensord.Module {self.name!r} with {', '.join(self) or 'no functions'}>"
