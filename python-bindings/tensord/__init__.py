"""The Python client of tensord, a compute server for tensors and bytecode."""

import importlib
from typing import TYPE_CHECKING, Any

from tensord import _dtypes, _native, namespace
from tensord._array import Array
from tensord._client import Client, Device, connect, current_client
from tensord._future import Future
from tensord._gradients import checkpoint, grad, stop_gradient, value_and_grad
from tensord._job import Failure, Job
from tensord._module import Function, Module, Parameter, Signature
from tensord._native import assemble, disassemble
from tensord._report import Report, Step
from tensord._tasks import Channel, Task, gather, pause, spawn, wait_any
from tensord.errors import (
    Cancelled,
    CompileError,
    ConnectionLost,
    DeadlineExceeded,
    DeviceLost,
    Error,
    InternalError,
    InvalidArgument,
    IoError,
    LimitExceeded,
    LinAlgError,
    NotFound,
    PermissionDenied,
    ProtocolError,
    Reverted,
    ShapeError,
    StaleHandle,
    Trap,
    Unsupported,
    VerifyError,
)
from tensord.namespace import *  # noqa: F403

if TYPE_CHECKING:
    from tensord import fft as fft
    from tensord import gpu as gpu
    from tensord import linalg as linalg
    from tensord import nn as nn
    from tensord import random as random
    from tensord._files import load as load
    from tensord._files import save as save
    from tensord._native_kernel import native_kernel as native_kernel
    from tensord.compiler.decorators import function as function
    from tensord.compiler.decorators import kernel as kernel
    from tensord.compiler.export import compile as compile
    from tensord.compiler.foreign import foreign as foreign
    from tensord.compiler.hints import Tensor as Tensor
    from tensord.gpu import *  # noqa: F403

# These are imported on first use.
_HOMES = {
    "Tensor": "tensord.compiler.hints",
    "compile": "tensord.compiler.export",
    "foreign": "tensord.compiler.foreign",
    "function": "tensord.compiler.decorators",
    "kernel": "tensord.compiler.decorators",
    "load": "tensord._files",
    "native_kernel": "tensord._native_kernel",
    "save": "tensord._files",
}
_IN_KERNELS = ("atomic_", "barrier", "global_", "group_", "local_", "shared")

__version__ = _native.VERSION

bool = _dtypes.from_name("bool")
int8 = _dtypes.from_name("int8")
int16 = _dtypes.from_name("int16")
int32 = _dtypes.from_name("int32")
int64 = _dtypes.from_name("int64")
uint8 = _dtypes.from_name("uint8")
uint16 = _dtypes.from_name("uint16")
uint32 = _dtypes.from_name("uint32")
uint64 = _dtypes.from_name("uint64")
float16 = _dtypes.from_name("float16")
float32 = _dtypes.from_name("float32")
float64 = _dtypes.from_name("float64")
complex64 = _dtypes.from_name("complex64")
complex128 = _dtypes.from_name("complex128")


def __getattr__(name: str) -> Any:
    """The names that are slow to import, or need an optional package."""
    home = _HOMES.get(name, "tensord.gpu" if name.startswith(_IN_KERNELS) else None)
    if home and hasattr(module := importlib.import_module(home), name):
        return globals().setdefault(name, getattr(module, name))
    if name == "bfloat16":
        return _dtypes.from_name(name)
    if name in ("fft", "gpu", "linalg", "nn", "onnx", "random"):
        return importlib.import_module(f"tensord.{name}")
    raise AttributeError(f"module 'tensord' has no attribute {name!r}")


__all__ = [
    "Array",
    "Cancelled",
    "Channel",
    "Client",
    "CompileError",
    "ConnectionLost",
    "DeadlineExceeded",
    "Device",
    "DeviceLost",
    "Error",
    "Failure",
    "Function",
    "Future",
    "InternalError",
    "InvalidArgument",
    "IoError",
    "Job",
    "LimitExceeded",
    "LinAlgError",
    "Module",
    "NotFound",
    "Parameter",
    "PermissionDenied",
    "ProtocolError",
    "Report",
    "Reverted",
    "ShapeError",
    "Signature",
    "StaleHandle",
    "Step",
    "Task",
    "Trap",
    "Unsupported",
    "VerifyError",
    "assemble",
    "checkpoint",
    "complex64",
    "complex128",
    "connect",
    "current_client",
    "disassemble",
    "float16",
    "float32",
    "float64",
    "gather",
    "grad",
    "int8",
    "int16",
    "int32",
    "int64",
    "pause",
    "spawn",
    "stop_gradient",
    "uint8",
    "uint16",
    "uint32",
    "uint64",
    "value_and_grad",
    "wait_any",
]
__all__ += namespace.__all__
