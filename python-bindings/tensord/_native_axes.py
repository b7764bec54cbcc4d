"""Whether a native kernel reads its grid's second axis, which decides what `k[a, b]` means."""

from __future__ import annotations

import re

import numpy as np

_COMMENT = re.compile(r"//[^\n]*|/\*.*?\*/", re.DOTALL)
_OPENCL_KERNEL = re.compile(r"\b(?:__)?kernel\b[^;{]*?\bvoid\b[^;{]*\{")
_OPENCL_AXIS = re.compile(r"\bget_(?:global|local|group)_id\s*\(\s*1[uU]?\s*\)")
_GLSL_AXIS = re.compile(
    r"\bgl_(?:GlobalInvocation|LocalInvocation|WorkGroup)ID\s*(?:\.\s*\w*[ygt]|\[\s*1)"
    r"|\blocal_size_y(?:_id\b|\s*=\s*(?!1\b|\s))"
)
_GLSL_ALIAS = re.compile(
    r"(\w+)\s*=\s*(?:\w+\s*\(\s*)?gl_(?:GlobalInvocation|LocalInvocation|WorkGroup)ID\s*[;),]"
)

# Numbers from the SPIR-V specification.
_EXECUTION_MODE, _CONSTANT, _LOAD, _STORE, _ACCESS_CHAIN, _DECORATE = 16, 43, 61, 62, 65, 71
_SHUFFLE, _EXTRACT, _BITCAST = 79, 81, 124
_LOCAL_SIZE, _BUILT_IN, _ID_BUILT_INS = 17, 11, (26, 27, 28)


def _without_other_kernels(text: str, entry: str) -> str:
    for header in reversed(list(_OPENCL_KERNEL.finditer(text))):
        if re.search(rf"\b{re.escape(entry)}\s*\(", header[0]):
            continue
        end, depth = header.end(), 1
        while depth and end < len(text):
            depth += {"{": 1, "}": -1}.get(text[end], 0)
            end += 1
        text = text[: header.start()] + text[end:]
    return text


def _in_spirv(code: bytes) -> bool:
    """Takes any bytes: it is for the server to say what is wrong with them."""
    words: list[int] = np.frombuffer(code, "<u4", len(code) // 4).tolist()
    ids: set[int] = set()  # The variables and values that hold a work-item's position.
    ones: set[int] = set()
    at = 5
    while at < len(words) and words[at] >> 16:
        opcode, operands = words[at] & 0xFFFF, words[at + 1 : at + (words[at] >> 16)]
        at += words[at] >> 16
        a, b, c, d = [*operands, 0, 0, 0, 0][:4]
        if (opcode == _DECORATE and b == _BUILT_IN and c in _ID_BUILT_INS) or (
            opcode == _STORE and b in ids
        ):
            ids.add(a)
        elif opcode in (_LOAD, _BITCAST) and c in ids:
            ids.add(b)
        elif opcode == _CONSTANT and c == 1:
            ones.add(b)
        elif (
            (opcode == _EXECUTION_MODE and b == _LOCAL_SIZE and d > 1)
            or (opcode == _ACCESS_CHAIN and c in ids and d in ones)
            or (opcode == _EXTRACT and c in ids and d == 1)
            or (opcode == _SHUFFLE and c in ids and 1 in operands[4:])
        ):
            return True
    return False


def reads_second_axis(code: bytes, language: str, entry: str | None) -> bool:
    if language == "spirv":
        return _in_spirv(code)
    text = _COMMENT.sub(" ", code.decode(errors="replace"))
    if language == "opencl":
        return bool(_OPENCL_AXIS.search(_without_other_kernels(text, entry) if entry else text))
    aliases = _GLSL_ALIAS.findall(text)
    return bool(_GLSL_AXIS.search(text)) or any(
        re.search(rf"\b{name}\s*\.\s*[xyz]*y", text) for name in aliases
    )
