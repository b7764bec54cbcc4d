"""What kernels can use, and what lets a @td.function manage memory, streams and devices.

These mean something only to the compiler. docs/kernels.md describes them.
"""

from __future__ import annotations

from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import DTypeLike

from tensord.bytecode import Function, Operand, Register
from tensord.compiler.kinds import Handle
from tensord.errors import CompileError
from tensord.namespace import operands
from tensord.namespace.promotion import name_of
from tensord.symbolic import scalars
from tensord.symbolic.scalars import Scalar
from tensord.symbolic.values import Tensor

# What the package has too.
__all__ = [
    "atomic_add",
    "atomic_and",
    "atomic_cas",
    "atomic_exchange",
    "atomic_max",
    "atomic_min",
    "atomic_or",
    "atomic_sub",
    "atomic_xor",
    "barrier",
    "global_id",
    "global_size",
    "group_count",
    "group_id",
    "group_size",
    "local_id",
    "shared",
]


def _only_in_kernels(name: str) -> NoReturn:
    raise CompileError(f"td.{name}() can be used only in a @td.kernel and in what it calls")


def global_id(axis: int = 0) -> int:
    """This work-item's place in the grid."""
    _only_in_kernels("global_id")


def local_id(axis: int = 0) -> int:
    """This work-item's place in its group."""
    _only_in_kernels("local_id")


def group_id(axis: int = 0) -> int:
    """Its group's place among the groups."""
    _only_in_kernels("group_id")


def global_size(axis: int = 0) -> int:
    """The number of work-items in the grid."""
    _only_in_kernels("global_size")


def group_size(axis: int = 0) -> int:
    """The number of work-items in a group."""
    _only_in_kernels("group_size")


def group_count(axis: int = 0) -> int:
    """The number of groups."""
    _only_in_kernels("group_count")


def shared(shape: int | tuple[int, ...], dtype: DTypeLike = np.float32) -> Any:
    """An array of constant shape that a group's items share. It is zero when the group starts."""
    _only_in_kernels("shared")


def barrier() -> None:
    """Waits for the group's other items, whose writes can then be read. All must reach it."""
    _only_in_kernels("barrier")


def atomic_add(array: Any, index: int | tuple[int, ...], value: float) -> Any:
    """Adds to an element in one step, and gives what it held before."""
    _only_in_kernels("atomic_add")


def atomic_sub(array: Any, index: int | tuple[int, ...], value: float) -> Any:
    """As atomic_add, but subtracts."""
    _only_in_kernels("atomic_sub")


def atomic_min(array: Any, index: int | tuple[int, ...], value: float) -> Any:
    """As atomic_add, but stores the value if it is less."""
    _only_in_kernels("atomic_min")


def atomic_max(array: Any, index: int | tuple[int, ...], value: float) -> Any:
    """As atomic_add, but stores the value if it is greater."""
    _only_in_kernels("atomic_max")


def atomic_and(array: Any, index: int | tuple[int, ...], value: int) -> Any:
    """As atomic_add, with `&`."""
    _only_in_kernels("atomic_and")


def atomic_or(array: Any, index: int | tuple[int, ...], value: int) -> Any:
    """As atomic_add, with `|`."""
    _only_in_kernels("atomic_or")


def atomic_xor(array: Any, index: int | tuple[int, ...], value: int) -> Any:
    """As atomic_add, with `^`."""
    _only_in_kernels("atomic_xor")


def atomic_exchange(array: Any, index: int | tuple[int, ...], value: float) -> Any:
    """As atomic_add, but stores the value."""
    _only_in_kernels("atomic_exchange")


def atomic_cas(array: Any, index: int | tuple[int, ...], expected: int, value: int) -> Any:
    """As atomic_exchange, but only if the element is `expected`."""
    _only_in_kernels("atomic_cas")


def _code() -> Function:
    code = scalars.target.get(None)
    if code is None:
        raise CompileError("td.gpu can be used only in a @td.function")
    return code


def _number(handle: object, kind: type[Handle], default: int | None = None) -> Operand:
    if handle is None and default is not None:
        return default
    if not isinstance(handle, kind):
        raise TypeError(f"expected a td.gpu.{kind.__name__}")
    return handle._register


def _tensor(value: object) -> Operand:
    if not isinstance(value, Tensor):
        raise TypeError("expected a tensor")
    return value.operand()


class Stream(Handle):
    """A queue of launches and copies, which run in order."""

    def __init__(self) -> None:
        self._register = _code().compute("GpuStreamCreate")

    def record(self) -> Event:
        return Event(self)

    def wait(self, event: Event) -> None:
        """Later work on this stream waits for the event."""
        _code().emit("GpuStreamWait", self._register, _number(event, Event))

    def sync(self) -> None:
        sync(self)


class Event(Handle):
    """The moment at which the work given to a stream so far is done."""

    def __init__(self, stream: Stream | None = None) -> None:
        self._register = _code().compute("GpuEventRecord", _number(stream, Stream, 0))

    def elapsed(self, later: Event) -> Any:
        """The seconds from this event to a later one."""
        return Scalar(_code().compute("GpuEventElapsed", self._register, _number(later, Event)))


def alloc(shape: int | tuple[int, ...], dtype: DTypeLike = np.float32) -> Any:
    """Zeros on the call's device."""
    code, name, sizes = _code(), name_of(np.dtype(dtype)), operands.sizes(shape)
    register = code.compute("GpuAlloc", name, scalars.list_operand(sizes))
    return Tensor(name, operands.shape_for(sizes), register)


def memcpy(destination: Any, source: Any, stream: Stream | None = None) -> None:
    """Copies between tensors of one shape and element type."""
    _code().emit("GpuMemcpy", _tensor(destination), _tensor(source), _number(stream, Stream, 0))


def memset(destination: Any, value: float, stream: Stream | None = None) -> None:
    """Sets every element."""
    code, number = _code(), scalars.operand(operands.number(value))
    code.emit("GpuMemset", _tensor(destination), number, _number(stream, Stream, 0))


def sync(stream: Stream | None = None) -> None:
    """Waits for a stream's work, or for that of all."""
    _code().emit("GpuSync", _number(stream, Stream, -1))


def device_count() -> Any:
    return Scalar(_code().compute("GpuDeviceCount"))


def device_index() -> Any:
    """The place of the call's device among the server's."""
    return Scalar(_code().compute("GpuDevice"))


class DeviceInfo(NamedTuple):
    """As td.Device."""

    id: Any
    kind: Any
    name: Any
    driver: Any
    software: Any
    compute_units: Any
    memory_bytes: Any
    max_buffer_bytes: Any


def device(index: int | None = None) -> DeviceInfo:
    """The properties of a device, by default the call's."""
    code = _code()
    place = scalars.operand(device_index() if index is None else operands.integer(index))

    def read(name: str) -> Register:
        if name in ("id", "kind", "name", "driver"):
            return code.compute("GpuDeviceText", place, name)
        number = code.compute("GpuDeviceNumber", place, name)
        return code.compute("NeI", number, 0) if name == "software" else number

    return DeviceInfo._make(map(read, DeviceInfo._fields))
