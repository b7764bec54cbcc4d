"""The exceptions of tensord. A client is usable after every one of them."""

import builtins
import concurrent.futures
import functools
import weakref
from typing import TypeGuard

import numpy as np


class Error(Exception):
    """The base of all of tensord's exceptions."""

    __str__ = Exception.__str__  # Or KeyError would put quotes round the message.


class InvalidArgument(Error, TypeError, ValueError):
    """An argument is missing, or has the wrong type or value."""


class NotFound(Error, KeyError):
    """There is no such module, function or device."""


class IoError(Error, OSError):
    """A file or a process could not be opened, read or written."""


class CompileError(Error):
    """Source text has a mistake."""


class VerifyError(Error):
    """A module is damaged or breaks a rule of the machine. The message lists the defects."""


class ShapeError(Error, ValueError):
    """Shapes or element types do not fit an operation or a parameter."""


class AxisError(ShapeError, IndexError):
    """An array has no such axis."""


class Trap(Error):
    """A running function met a fault. Where Python has an exception for it, a trap is that too."""


class OverflowTrap(Trap, OverflowError):
    """A result does not fit its type."""


class ZeroDivisionTrap(Trap, ZeroDivisionError):
    """A scalar was divided by zero."""


class IndexTrap(Trap, IndexError):
    """An index is out of range."""


class ValueTrap(Trap, ValueError):
    """A value is outside a function's domain."""


class KeyTrap(Trap, KeyError):
    """A map or a set lacks a key."""


class ReferenceTrap(Trap, ReferenceError):
    """A reference is stale, or lacks a capability."""


class AssertionTrap(Trap, AssertionError):
    """An assertion failed."""


class LinAlgError(Trap, np.linalg.LinAlgError):
    """A matrix is singular or not positive definite, or its factorisation does not converge."""


class Reverted(Error):
    """A function gave up, and its changes to state were undone."""

    def __init__(self, message: str = "", code: int = 0) -> None:
        super().__init__(message)
        self.code = code


class LimitExceeded(Error):
    """The budget, the memory or another limit ran out."""


class DeadlineExceeded(Error, TimeoutError):
    """A call ran past its timeout."""


class Cancelled(Error, concurrent.futures.CancelledError):
    """A call was cancelled."""


class StaleHandle(Error):
    """An array or a module has been freed, or belongs to another client."""


class PermissionDenied(Error, PermissionError):
    """The server does not allow this client to do that."""


class Unsupported(Error):
    """A model uses what tensord lacks, or a strict call needs what its device declines."""


class DeviceLost(Error):
    """A device's driver failed, and what was on the device is gone."""


class ConnectionLost(Error, ConnectionError):
    """The server cannot be reached, or the client is closed."""


class ProtocolError(Error):
    """A message does not follow the wire protocol."""


class InternalError(Error):
    """A fault in tensord itself."""


_STATUSES = {kind.__name__: kind for kind in Error.__subclasses__()}
_FAULTS: dict[str, type[Error]] = {
    "overflow": OverflowTrap,
    "zero_division": ZeroDivisionTrap,
    "index": IndexTrap,
    "value": ValueTrap,
    "assertion": AssertionTrap,
    "linalg": LinAlgError,
    "key": KeyTrap,
    "reference": ReferenceTrap,
}


@functools.lru_cache(maxsize=256)
def _raised(name: str) -> type[Error] | None:
    """Compiled Python raises an exception as an assertion whose message opens with its name."""
    if name in (ShapeError.__name__, LinAlgError.__name__):
        return ShapeError if name == ShapeError.__name__ else LinAlgError
    base = getattr(builtins, name, None)
    if not can_be_raised(base):
        return None
    for trap in _FAULTS.values():
        if base in trap.__bases__:
            return trap

    def reduce(self: Error) -> tuple[object, ...]:
        return from_status, ("Trap", "assertion", f"{name}: {self}")

    bases = (Trap,) if base is Exception else (Trap, base)
    return type(f"{name.removesuffix('Error')}Trap", bases, {"__reduce__": reduce})


def can_be_raised(kind: object) -> TypeGuard[type[Exception]]:
    """Whether it is a built-in exception that takes just a message."""
    return (
        isinstance(kind, type)
        and kind.__module__ == "builtins"
        and issubclass(kind, Exception)
        and not issubclass(kind, (ExceptionGroup, UnicodeError))
    )


# The classes that compiled code raises, by name.
RAISED_CLASSES: weakref.WeakValueDictionary[str, type] = weakref.WeakValueDictionary()


@functools.lru_cache(maxsize=256)
def _own_trap(cls: type) -> type[Error]:
    """It has the message of the exception on the server, but none of its attributes."""

    def reduce(self: Error) -> tuple[object, ...]:
        return _make_own_trap, (cls, str(self))

    members = {"__init__": Exception.__init__, "__str__": Exception.__str__, "__reduce__": reduce}
    return type(cls.__name__, (Trap, cls), members)


def _make_own_trap(cls: type, message: str) -> Error:
    return _own_trap(cls)(message)


def from_status(status: str, fault: str, message: str) -> Error:
    """The exception for a failure, given the names that the C library has for it."""
    message = message.partition("\n  called from <call>()")[0]  # the compiler's own entry
    name, separator, text = message.partition(": ")
    if fault == "assertion" and separator and (raised := _raised(name)):
        own, _, rest = text.partition(": ")
        cls = RAISED_CLASSES.get(own)
        if cls and own != name and any(base.__name__ == name for base in cls.__mro__):
            return _make_own_trap(cls, rest)
        return raised(text)
    return (_FAULTS.get(fault) or _STATUSES.get(status, Error))(message)
