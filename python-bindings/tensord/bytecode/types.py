"""The types of registers, parameters and results. `str` gives their spelling in assembly."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, field


def quote(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


@dataclass(eq=False)
class Definition:
    """A record's fields, a protocol's methods or a variant's cases.

    They are filled in after the type exists, so it may be recursive.
    """

    name: str
    type_parameter_count: int = 0
    fields: dict[str, Type] = field(default_factory=dict, repr=False)
    cases: dict[str, dict[str, Type]] = field(default_factory=dict, repr=False)


@dataclass(frozen=True)
class Type:
    kind: str
    items: tuple[Type, ...] = ()
    definition: Definition | None = None

    def __str__(self) -> str:
        name = self.definition.name if self.definition else self.kind
        if self.kind == "function":
            return f"function<{', '.join(map(str, self.items[:-1]))} -> {self.items[-1]}>"
        return f"{name}<{', '.join(map(str, self.items))}>" if self.items else name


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


def ref_of(item: Type) -> Type:
    return Type("ref", (item,))


def slice_of(item: Type) -> Type:
    return Type("slice", (item,))


def type_of(item: Type) -> Type:
    return Type("type", (item,))


def type_parameter(number: int) -> Type:
    return Type(f"${number}")


def instance_of(generic: Type, *arguments: Type) -> Type:
    return Type(generic.kind, arguments, generic.definition)


def spell_type_parameters(bounds: Sequence[Sequence[Type]]) -> str:
    """Each parameter is given by the protocols that it must implement."""
    spelled = (
        f"${number}" + (f": {' + '.join(map(str, each))}" if each else "")
        for number, each in enumerate(bounds)
    )
    return f"<{', '.join(spelled)}>" if bounds else ""


def function_of(parameters: Sequence[Type], result: Type) -> Type:
    return Type("function", (*parameters, result))


def generator_of(yielded: Type, sent: Type = UNIT, returned: Type = UNIT) -> Type:
    return Type("generator", (yielded, sent, returned))


def spell_definition(kind: str, definition: Definition) -> str:
    def fields(members: dict[str, Type]) -> str:
        return f"({', '.join(f'{name}: {held}' for name, held in members.items())})"

    cases = ", ".join(name + fields(members) for name, members in definition.cases.items())
    body = f"({cases})" if kind == "variant" else fields(definition.fields)
    parameters = spell_type_parameters([()] * definition.type_parameter_count)
    return f".{kind} {definition.name}{parameters}{body}"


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
