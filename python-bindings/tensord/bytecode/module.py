"""One module under construction."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from tensord import _native
from tensord.bytecode.function import Function
from tensord.bytecode.instruction import Constant
from tensord.bytecode.types import Definition, Parameter, Type, quote, spell_definition


class Module:
    def __init__(self, name: str) -> None:
        self.name = name
        self.metadata: dict[str, str] = {}
        self.functions: list[Function] = []
        self.globals: dict[str, Type] = {}
        self.implementations: dict[tuple[Type, Type], Sequence[Function]] = {}  # by type, protocol
        self._types: dict[str, tuple[str, Definition]] = {}

    def declare(self, kind: str, name: str) -> tuple[Type, Definition]:
        """A new "record", "variant" or "protocol", and its definition. The name may be altered."""
        stem = re.sub(r"\W", "_", name, flags=re.ASCII)
        name = stem = stem if stem[:1].isupper() else f"_{stem}"
        while name in self._types:
            name = f"{stem}_{len(self._types)}" if name == stem else f"{name}_"
        definition = Definition(name)
        self.define(kind, definition)
        return Type(kind, definition=definition), definition

    def define(self, kind: str, definition: Definition) -> None:
        """Adds a type whose name is already its own."""
        self._types[definition.name] = kind, definition

    def function(
        self,
        name: str,
        parameters: Sequence[Parameter] = (),
        results: Sequence[Parameter] = (),
        *,
        exported: bool = True,
    ) -> Function:
        function = Function(name, parameters, exported)
        function.results = results
        self.functions.append(function)
        return function

    def assembly(self) -> tuple[str, list[bytes]]:
        """The text, and the blobs it refers to. Equal constants are stored once."""
        names: dict[Constant, str] = {}
        stored: dict[tuple[str, bytes], int] = {}

        def name_constant(constant: Constant) -> str:
            if constant not in names:
                array = constant.array
                if array.dtype.byteorder == ">":
                    array = np.asarray(array, array.dtype.newbyteorder("<"))
                key = f"{array.dtype.name}{list(array.shape)}", array.tobytes()
                names[constant] = f"$k{stored.setdefault(key, len(stored))}"
            return names[constant]

        code = [line for function in self.functions for line in function.assembly(name_constant)]
        lines = [f".module {quote(self.name)}"]
        lines += [f".meta {quote(key)} {quote(value)}" for key, value in self.metadata.items()]
        lines += [spell_definition(*each) for each in self._types.values()]
        for (held, protocol), methods in self.implementations.items():
            listed = ", ".join(quote(method.name) for method in methods)
            lines.append(f".impl {held}: {protocol}({listed})")
        lines += [f".global {name}: {held}" for name, held in self.globals.items()]
        lines += [f".const $k{number} {kind} blob {number}" for (kind, _), number in stored.items()]
        return "\n".join([*lines, *code, ""]), [blob for _, blob in stored]

    def assemble(self) -> bytes:
        text, blobs = self.assembly()
        return _native.assemble(text, blobs, name=self.name)
