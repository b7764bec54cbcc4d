"""Imports ONNX models as ordinary bytecode modules. docs/onnx.md says what is covered."""

try:
    import onnx  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'importing ONNX models needs the onnx package: pip install "tensord[onnx]"', name="onnx"
    ) from error

from tensord.onnx.importer import import_model

__all__ = ["import_model"]
