"""Kernels that are already written in OpenCL C, GLSL or SPIR-V."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tensord import _native_axes
from tensord.bytecode import Constant, Function, Operand, Register
from tensord.compiler.launch import Launchable
from tensord.errors import InvalidArgument, IoError

_LANGUAGES = ("opencl", "glsl", "spirv")
_SPIRV_MAGIC = b"\x03\x02\x23\x07"
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_VERSION_LINE = re.compile(rb"^[ \t]*#[ \t]*version\b.*\n?", re.MULTILINE)

Source = str | bytes | bytearray | memoryview | os.PathLike[str] | NDArray[Any]


def _read(source: Source) -> bytes:
    if isinstance(source, str):
        return source.encode(errors="replace")
    if isinstance(source, bytes | bytearray | memoryview | np.ndarray):
        return source.tobytes() if isinstance(source, np.ndarray) else bytes(source)
    if not isinstance(source, os.PathLike):
        raise InvalidArgument(
            f"a kernel's source is a str, bytes or a pathlib.Path, not a {type(source).__name__}"
        )
    try:
        return Path(source).read_bytes()
    except OSError as error:
        raise IoError(f"cannot read {source}: {error.strerror}") from None


def _guess_language(code: bytes) -> str:
    if code.startswith(_SPIRV_MAGIC):
        return "spirv"
    return "glsl" if _VERSION_LINE.search(code) else "opencl"


def _define(code: bytes, language: str, defines: Mapping[str, object]) -> bytes:
    """Puts the macros first, or after GLSL's #version, and keeps the lines' numbers."""
    if language == "spirv":
        raise InvalidArgument("SPIR-V has no macros; pass specialisation constants as arguments")
    lines = ""
    for name, value in defines.items():
        text = str(int(value) if isinstance(value, bool) else value)
        if not re.fullmatch(r"[A-Za-z_]\w*(\([\w, .]*\))?", str(name)) or "\n" in text:
            raise InvalidArgument(f"cannot define {name!r} as {text!r}: a macro is one line")
        lines += f"#define {name} {text}\n"
    version = _VERSION_LINE.search(code) if language == "glsl" else None
    head, rest = (code[: version.end()], code[version.end() :]) if version else (b"", code)
    return head + lines.encode() + b"#line %d\n" % (head.count(b"\n") + 1) + rest


def _flatten(values: Sequence[Any]) -> Iterator[Any]:
    for value in values:
        yield from _flatten(value) if isinstance(value, tuple) else (value,)


def _sendable(value: object) -> object:
    if isinstance(value, np.ndarray | np.void) and value.dtype.names:
        if not value.flags.c_contiguous:
            raise InvalidArgument("a structured array must be contiguous, in C order")
        return np.asarray(value).reshape(-1).view(np.uint8)
    number = value.item() if isinstance(value, np.generic) else value
    # The server's integers are signed, and it takes a negative one for a uint64 of the same bits.
    return number - 2**64 if isinstance(number, int) and 2**63 <= number < 2**64 else number


class NativeKernel(Launchable):
    """Launch it as `kernel[items](...)` or `kernel[items, group](...)`."""

    def __init__(self, code: bytes, language: str, entry: str | None) -> None:
        self.__name__ = entry or f"{language}_kernel"
        self.language = language
        self.entry = entry
        self._code = np.frombuffer(code, np.uint8)
        self._reads_second_axis = _native_axes.reads_second_axis(code, language, entry)

    def _adapt(self, args: Sequence[object]) -> Sequence[object]:
        return [_sendable(value) for value in _flatten(args)]

    def _emit_launch(
        self, code: Function, items: Operand, group: Operand, arguments: Register, stream: Operand
    ) -> None:
        source = (self.language, self.entry or "", Constant(self._code))
        code.emit("GpuLaunchNative", *source, items, group, arguments, stream)

    def __repr__(self) -> str:
        return f"<tensord.NativeKernel {self.__name__} in {self.language}>"


def native_kernel(
    source: Source,
    language: str | None = None,
    entry: str | None = None,
    *,
    defines: Mapping[str, object] | None = None,
) -> NativeKernel:
    """An existing kernel, which the server compiles at its first launch.

    source: the text, SPIR-V's bytes, or the pathlib.Path of a file on this machine.
    language: "opencl", "glsl" or "spirv". By default it is told from the source.
    entry: the kernel's name, if the source has several.
    defines: macros, as a compiler's -D gives them.

    Nothing verifies such code, so only the server's owner, or a key that was granted native
    kernels, may launch it.
    """
    code = _read(source).removeprefix(_BYTE_ORDER_MARK)
    language = _guess_language(code) if language is None else language
    if language not in _LANGUAGES:
        raise InvalidArgument(f"the language is 'opencl', 'glsl' or 'spirv', not {language!r}")
    if entry is not None and (not isinstance(entry, str) or "\0" in entry):
        raise InvalidArgument(f"the entry is a kernel's name, not {entry!r}")
    return NativeKernel(_define(code, language, defines) if defines else code, language, entry)
