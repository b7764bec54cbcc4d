"""Operators of which the onnx package has no definition. Their functions' signatures give one."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import onnx

from tensord.onnx.registry import Operator, Schema, operator

_Operator = TypeVar("_Operator", bound=Operator)
_TYPES: dict[object, str] = {int: "INT", float: "FLOAT", str: "STRING"}
_TYPES |= {list[int]: "INTS", list[float]: "FLOATS"}

_DECLARED: dict[tuple[str, str], tuple[Operator, dict[str, Any]]] = {}


def foreign(domain: str, *names: str, **attributes: Any) -> Callable[[_Operator], _Operator]:
    """Registers a function, whose inputs are optional if they may be None.

    An attribute is given as its default, as its type if it is required, or as `[its type]` if it is
    neither.
    """

    def register(function: _Operator) -> _Operator:
        for name in names:
            _DECLARED[domain, name] = function, attributes
            operator(f"{domain}.{name}" if domain else name)(function)
        return function

    return register


def _attribute(name: str, declared: Any) -> Any:
    kind: Schema = onnx.defs.OpSchema
    if isinstance(declared, int | float | str):
        return kind.Attribute(name, onnx.helper.make_attribute(name, declared))
    required = not isinstance(declared, list)
    own = _TYPES[declared if required else declared[0]]
    return kind.Attribute(name, getattr(kind.AttrType, own), required=required)


def _input(parameter: inspect.Parameter) -> Any:
    kind: Schema = onnx.defs.OpSchema
    option = "Optional" if "None" in parameter.annotation else "Single"
    option = "Variadic" if parameter.kind is parameter.VAR_POSITIONAL else option
    chosen = getattr(kind.FormalParameterOption, option)
    return kind.FormalParameter(parameter.name, "tensor(float)", param_option=chosen)


@functools.cache
def foreign_schema(name: str, domain: str) -> Schema | None:
    if (domain, name) not in _DECLARED:
        return None
    function, attributes = _DECLARED[domain, name]
    parameters = list(inspect.signature(function).parameters.values())[1:]
    return onnx.defs.OpSchema(
        name,
        domain,
        1,
        inputs=[_input(parameter) for parameter in parameters],
        attributes=[_attribute(*item) for item in attributes.items()],
    )
