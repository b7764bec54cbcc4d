"""Turns the things that a client can load into a module's bytes."""

from __future__ import annotations

import os
from typing import Any, Protocol, SupportsBytes, TypeAlias

from tensord import _native
from tensord.errors import CompileError, InvalidArgument

# An ONNX model opens with its IR version: field 1, a varint. No module starts that way.
_ONNX_START = b"\x08"


class Serializable(Protocol):
    """An onnx.ModelProto, without importing onnx."""

    def SerializeToString(self) -> bytes: ...


Source: TypeAlias = str | os.PathLike[str] | SupportsBytes | bytearray | memoryview | Serializable


def _import_onnx(model: Any) -> bytes:
    from tensord.onnx import cache  # It needs the client, which needs this file.

    return cache.load(cache.Model.of(model)).module


def _read_file(path: str) -> bytes:
    suffix = os.path.splitext(path)[1].lower()
    with open(path, "rb") as file:
        if suffix == ".onnx" or (
            suffix not in (".vbc", ".vbca", ".vasm") and file.peek()[:1] == _ONNX_START
        ):
            return _import_onnx(path)  # By path, as its weights may be in files beside it.
        content = file.read()
    if suffix != ".vasm":
        return content
    try:
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8")
        return _native.assemble(text, name=os.fsencode(path).decode(errors="replace"))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise CompileError(f"{path}:{line}: the text is not UTF-8") from None


def read_module(source: Source) -> bytes:
    if isinstance(source, str | os.PathLike):
        return _read_file(os.fsdecode(source))
    if isinstance(source, SupportsBytes | bytearray | memoryview):
        content = bytes(source)
        return _import_onnx(content) if content.startswith(_ONNX_START) else content
    if hasattr(source, "SerializeToString"):
        return _import_onnx(source)
    raise InvalidArgument(
        f"load takes a path, bytes or an ONNX model, not a {type(source).__name__}"
    )
