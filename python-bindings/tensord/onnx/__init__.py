"""Runs ONNX models as ordinary bytecode modules, behind ONNX Runtime's names. See docs/onnx.md.

Nothing here imports the onnx package until a model has to be translated.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from tensord.onnx.binding import IOBinding, OrtValue
from tensord.onnx.interface import ModelMetadata, NodeArg
from tensord.onnx.options import (
    ExecutionMode,
    ExecutionOrder,
    GraphOptimizationLevel,
    RunOptions,
    SessionOptions,
    disable_telemetry_events,
    get_available_providers,
    get_device,
    set_default_logger_severity,
    set_default_logger_verbosity,
)
from tensord.onnx.session import InferenceSession

if TYPE_CHECKING:
    from tensord.onnx.model import Source

__all__ = [
    "ExecutionMode",
    "ExecutionOrder",
    "GraphOptimizationLevel",
    "IOBinding",
    "InferenceSession",
    "ModelMetadata",
    "NodeArg",
    "OrtValue",
    "RunOptions",
    "SessionOptions",
    "disable_telemetry_events",
    "get_available_providers",
    "get_device",
    "import_model",
    "set_default_logger_severity",
    "set_default_logger_verbosity",
]


def import_model(model: Source) -> bytes:
    """Translates an ONNX model into a module with one function, `main`, without the cache.

    Raises Unsupported if the model needs something missing, and VerifyError if it is defective.
    """
    from tensord.onnx.cache import require_onnx

    require_onnx()
    from tensord.onnx import importer
    from tensord.onnx.model import read

    return importer.translate(*read(model))[0]


def __getattr__(name: str) -> object:
    if name == "backend":
        return importlib.import_module(f"{__name__}.backend")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
