"""The gradient instructions, over symbolic tensors."""

from __future__ import annotations

from collections.abc import Sequence
from contextvars import ContextVar

from numpy.typing import DTypeLike

from tensord.bytecode import TENSOR
from tensord.errors import InvalidArgument, ShapeError
from tensord.namespace import operands
from tensord.namespace.dispatch import ArrayLike, operation, package
from tensord.namespace.promotion import name_of
from tensord.symbolic.scalars import code
from tensord.symbolic.values import Tensor, emit, is_float

# Whether the client is running a function whose gradient is wanted.
differentiating: ContextVar[bool] = ContextVar("tensord differentiating", default=False)


def check_input(dtype: str, what: str) -> None:
    if not is_float(dtype):
        raise InvalidArgument(f"there is no gradient by {what}, which is {dtype}; make it a float")


def output(value: ArrayLike) -> Tensor:
    """What a function gave, if it can have a gradient."""
    if not (operands.is_number(value) or hasattr(value, "dtype")):
        hint = "; has_aux=True takes (value, anything)" if isinstance(value, tuple) else ""
        raise InvalidArgument(f"grad needs one float, not a {type(value).__name__}{hint}")
    y = operands.tensor(value, "float64" if operands.is_number(value) else None)
    if not is_float(y.dtype):
        raise InvalidArgument(f"grad needs a function that gives a real float, not {y.dtype}")
    if any(size not in (1, None) for size in y.shape or ()):
        raise ShapeError(
            f"grad needs a function that gives one number, not the shape {operands.spell(y.shape)}"
        )
    return y


def _each(name: str, tensors: Sequence[Tensor], *more: Tensor) -> list[Tensor]:
    given = code().new_list(TENSOR, [x.operand() for x in tensors])
    made = code().compute(name, given, *(x.operand() for x in more))
    return [
        Tensor(x.dtype, x.shape, code().compute("GetE", made, place, result=TENSOR))
        for place, x in enumerate(tensors)
    ]


@operation
def begin(inputs: Sequence[ArrayLike], device: object = None) -> list[ArrayLike]:
    return _each("GradBegin", [operands.tensor(x) for x in inputs])


@operation
def end(watched: Sequence[ArrayLike], value: ArrayLike) -> tuple[ArrayLike, list[ArrayLike]]:
    """The value, as a constant of that tape, and its gradients."""
    y = output(value)
    return operands.fresh(y), _each("GradEnd", watched, y)


def holds_array(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(holds_array, value))
    return isinstance(value, package.Array)


@operation
def convert(value: ArrayLike, dtype: DTypeLike | None, device: object = None) -> ArrayLike:
    """`asarray` without a trip through the client, where no gradient could follow."""
    return operands.fresh(operands.tensor(value, None if dtype is None else name_of(dtype)))


@operation
def stop(value: ArrayLike) -> ArrayLike:
    x = operands.tensor(value)
    return emit("GradStop", x.dtype, x.shape, x)


@operation
def cross_checkpoint(x: ArrayLike, enters: bool) -> ArrayLike:
    return emit("GradCheckpoint", x.dtype, x.shape, x, enters)
