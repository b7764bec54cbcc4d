"""The types of registers, parameters and results. `str` gives their spelling in assembly."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, field


def quote(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


@dataclass(eq=False)
class Definition:
    """A record's fields, or a variant's cases. Fill them in later to make a recursive type."""

    name: str
    fields: dict[str, Type] = field(default_factory=dict, repr=False)
    cases: dict[str, dict[str, Type]] = field(default_factory=dict, repr=False)


@dataclass(frozen=True)
class Type:
    kind: str
    items: tuple[Type, ...] = ()
    definition: Definition | None = None

    def __str__(self) -> str:
        if self.definition is not None:
            return self.definition.name
        if self.kind == "function":
            return f"function<{', '.join(map(str, self.items[:-1]))} -> {self.items[-1]}>"
        return f"{self.kind}<{', '.join(map(str, self.items))}>" if self.items else self.kind


UNIT, BOOL, INT, FLOAT, STR, TENSOR = map(Type, ("unit", "bool", "int", "float", "str", "tensor"))


RANGE, EXCEPTION = Type("range"), Type("exception")


def list_of(item: Type) -> Type:
    return Type("list", (item,))


def tuple_of(*fields: Type) -> Type:
    return Type("tuple", fields)


def map_of(key: Type, value: Type) -> Type:
    return Type("map", (key, value))


def set_of(item: Type) -> Type:
    return Type("set", (item,))


def deque_of(item: Type) -> Type:
    return Type("deque", (item,))


def optional_of(item: Type) -> Type:
    return Type("optional", (item,))


def iterator_of(item: Type) -> Type:
    return Type("iterator", (item,))


def function_of(parameters: Sequence[Type], result: Type) -> Type:
    return Type("function", (*parameters, result))


def generator_of(yielded: Type, sent: Type = UNIT, returned: Type = UNIT) -> Type:
    return Type("generator", (yielded, sent, returned))


def spell_definition(kind: str, definition: Definition) -> str:
    def fields(members: dict[str, Type]) -> str:
        return f"({', '.join(f'{name}: {held}' for name, held in members.items())})"

    cases = ", ".join(name + fields(members) for name, members in definition.cases.items())
    body = fields(definition.fields) if kind == "record" else f"({cases})"
    return f".{kind} {definition.name}{body}"


def vector_of(dtype: str, lanes: int) -> Type:
    return Type(f"vector<{dtype}, {lanes}>")


@dataclass(frozen=True)
class Parameter:
    """A parameter or result. In a tensor's shape, a name or None stands for any size."""

    name: str
    type: Type
    dtype: str | None = None
    shape: tuple[int | str | None, ...] | None = None

    def __str__(self) -> str:
        text = f"{quote(self.name)}: {self.type}" if self.name else str(self.type)
        if self.dtype is not None:
            text += f"<{self.dtype}>"
        if self.shape is not None:
            sizes = (
                quote(size) if isinstance(size, str) else "?" if size is None else str(size)
                for size in self.shape
            )
            text += f"[{', '.join(sizes)}]"
        return text
