"""The types of registers, parameters and results. `str` gives their spelling in assembly."""

from __future__ import annotations

import json
from dataclasses import dataclass


def quote(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


@dataclass(frozen=True)
class Type:
    kind: str
    items: tuple[Type, ...] = ()

    def __str__(self) -> str:
        return f"{self.kind}<{', '.join(map(str, self.items))}>" if self.items else self.kind


UNIT, BOOL, INT, FLOAT, STR, TENSOR = map(Type, ("unit", "bool", "int", "float", "str", "tensor"))


def list_of(item: Type) -> Type:
    return Type("list", (item,))


def tuple_of(*fields: Type) -> Type:
    return Type("tuple", fields)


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
