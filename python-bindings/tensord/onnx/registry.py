"""The table of operators, and a node as an operator's function sees it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import onnx

from tensord.errors import Unsupported
from tensord.onnx import model, narrow
from tensord.onnx.values import Value

if TYPE_CHECKING:
    from tensord.onnx.graph import Scope

# An onnx.defs.OpSchema, whose type hints leave out its function bodies.
Schema: TypeAlias = Any

# Called with the node and then its inputs, None for one left out. Returns the output or outputs.
Operator: TypeAlias = Callable[..., Value | Sequence[Value | None]]
_Operator = TypeVar("_Operator", bound=Operator)

# The definitions that the operators follow. One from outside this range is refused.
OLDEST_OPSET, NEWEST_OPSET = 7, 29

OPERATORS: dict[str, Operator] = {}
TAKE_CODES: set[Operator] = set()


def operator(*names: str) -> Callable[[_Operator], _Operator]:
    """Registers a function for operators. Those of other domains are named DOMAIN.NAME."""

    def register(function: _Operator) -> _Operator:
        OPERATORS.update(dict.fromkeys(names, function))
        return function

    return register


def takes_codes(function: _Operator) -> _Operator:
    """Marks an operator that knows what to do with inputs that are `narrow.Codes`."""
    TAKE_CODES.add(function)
    return function


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(item) for item in value]
    return value.decode() if isinstance(value, bytes) else value


class Node:
    """Keeps track of the attributes that were read: a node with any other is refused."""

    def __init__(
        self,
        proto: onnx.NodeProto,
        schema: Schema,
        inputs: list[Value | None],
        scope: Scope,
    ) -> None:
        self.proto = proto
        self.schema = schema
        self.inputs = inputs
        self.scope = scope
        self.type: str = proto.op_type
        self.version: int = schema.since_version
        self.attributes = {attribute.name: attribute for attribute in proto.attribute}
        self.unread = set(self.attributes)
        self._declared = schema.attributes
        self._check()

    def _check(self) -> None:
        schema = self.schema
        if not schema.min_input <= len(self.inputs) <= schema.max_input:
            raise ValueError(f"it cannot take {len(self.inputs)} inputs")
        formal = schema.inputs
        for place, value in enumerate(self.inputs):
            expected = formal[min(place, len(formal) - 1)]
            if value is None and expected.option != schema.FormalParameterOption.Optional:
                raise ValueError(f"the input {expected.name} is missing")
        for name, declared in self._declared.items():
            given = self.attributes.get(name)
            if given is None and declared.required:
                raise ValueError(f"the attribute {name} is missing")
            if given is not None and given.type != declared.type.value:
                raise ValueError(f"the attribute {name} has the wrong type")

    def get(self, name: str, default: Any = None) -> Any:
        """The attribute, else the default in the node's opset, else `default`."""
        if name not in self._declared:
            return default
        self.unread.discard(name)
        attribute = self.attributes.get(name, self._declared[name].default_value)
        return _decoded(onnx.helper.get_attribute_value(attribute)) if attribute.type else default

    def choice(self, name: str, *allowed: Any) -> Any:
        """An attribute that has to be one of these. The first is for opsets without it."""
        value = self.get(name, allowed[0])
        if value not in allowed:
            raise Unsupported(f"{name}={value!r} is not supported")
        return value

    def dtype(self, name: str, default: str | None = None) -> str:
        """An attribute that names an element type, which has to be one of the server's."""
        dtype = self.any_dtype(name, default)
        if dtype in narrow.BITS:
            raise Unsupported(f"the element type {dtype} is not supported here")
        return dtype

    def any_dtype(self, name: str, default: str | None = None) -> str:
        number = self.get(name)
        return model.element_type(number) if number or default is None else default

    def maker(self, place: int, operator: str) -> Node | None:
        """The node of the same graph that computed an input, if it is of this operator."""
        found = self.scope.makers.get(self.proto.input[place])
        return found if found and found.type == operator else None

    def wants(self, output: int) -> bool:
        return output < len(self.proto.output) and bool(self.proto.output[output])

    def expand(self) -> Sequence[Value | None]:
        """The outputs, by the function body that ONNX gives as the operator's definition."""
        self.unread -= set(self._declared)
        return self.scope.expand(self)
