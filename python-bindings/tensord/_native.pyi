"""The C library. Everything that may take long releases the GIL."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray
from typing_extensions import Buffer

VERSION: str

def assemble(
    text: str, blobs: Sequence[Buffer | NDArray[Any]] = (), name: str = "<assembly>"
) -> bytes:
    """The module for assembly text, unverified. `blob N` takes the contiguous blobs[N]."""

def disassemble(module: bytes, /) -> str: ...
def verify(module: bytes, /) -> None: ...
def opcodes() -> list[tuple[str, int, str, int, int, str]]:
    """Each instruction's name, number, operands, cost, flags and meaning."""

def dtypes() -> list[str]:
    """The names of the element types, by number."""
