"""Builds modules: typed instructions go in, and assembly text for the C assembler comes out."""

from tensord.bytecode.function import Function
from tensord.bytecode.instruction import Constant, Label, Operand, Register
from tensord.bytecode.module import Module
from tensord.bytecode.types import (
    BOOL,
    FLOAT,
    INT,
    STR,
    TENSOR,
    UNIT,
    Parameter,
    Type,
    list_of,
    tuple_of,
)

__all__ = [
    "BOOL",
    "FLOAT",
    "INT",
    "STR",
    "TENSOR",
    "UNIT",
    "Constant",
    "Function",
    "Label",
    "Module",
    "Operand",
    "Parameter",
    "Register",
    "Type",
    "list_of",
    "tuple_of",
]
