"""Arrays in .npy, .npz and .safetensors files. No file can make the reader run code."""

from __future__ import annotations

import json
import math
import os
import secrets
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from tensord import _dtypes
from tensord._arguments import to_numpy
from tensord._array import Array
from tensord._client import Device, current_client
from tensord.errors import Error, InvalidArgument, IoError
from tensord.symbolic.values import MAX_RANK

_SAFETENSORS_TYPES = {
    "BOOL": "bool", "I8": "int8", "I16": "int16", "I32": "int32", "I64": "int64", "U8": "uint8",
    "U16": "uint16", "U32": "uint32", "U64": "uint64", "F16": "float16", "BF16": "bfloat16",
    "F32": "float32", "F64": "float64", "C64": "complex64",
}  # fmt: skip
_LARGEST_HEADER = 100_000_000  # as the safetensors format has it
_PIECE = 1 << 24
# What the readers of JSON, zip files and NumPy's headers raise for damage.
_DAMAGE = (
    ValueError, TypeError, EOFError, SyntaxError, RuntimeError, OverflowError, tokenize.TokenError,
    zipfile.BadZipFile, zlib.error,
)  # fmt: skip


def _elements(file: IO[bytes], dtype: np.dtype[Any], shape: Any) -> NDArray[Any]:
    """Reads in pieces, so that a header cannot claim more memory than the file has elements."""
    _dtypes.number_of(dtype)
    if not isinstance(shape, list | tuple) or not all(type(n) is int and n >= 0 for n in shape):
        raise ValueError(f"{shape!r} is not a shape")
    if len(shape) > MAX_RANK:
        raise ValueError(f"a tensor has at most {MAX_RANK} axes, not {len(shape)}")
    data, size = bytearray(), math.prod(shape) * dtype.itemsize
    while len(data) < size:
        piece = file.read(min(size - len(data), _PIECE))
        if not piece:
            raise ValueError(f"it ends after {len(data)} of an array's {size} bytes")
        data += piece
    elements = np.frombuffer(data, dtype).reshape(shape)
    return elements.view(np.uint8) != 0 if dtype.kind == "b" else elements


def _read_npy(file: IO[bytes]) -> NDArray[Any]:
    version = npy.read_magic(file)
    if version not in ((1, 0), (2, 0), (3, 0)):
        raise ValueError(f"there is no version {version[0]}.{version[1]} of the .npy format")
    read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, by_columns, dtype = read_header(file)
    return _elements(file, dtype, shape[::-1]).T if by_columns else _elements(file, dtype, shape)


def _read_npz(file: IO[bytes]) -> Iterator[tuple[str, NDArray[Any]]]:
    with zipfile.ZipFile(file) as archive:
        for entry in archive.infolist():
            with archive.open(entry) as member:
                array = _read_npy(member)
                if member.read(1):  # The checksum is only compared at the end.
                    raise ValueError(f"{entry.filename!r} is longer than its array")
            yield entry.filename.removesuffix(".npy"), array


def _read_safetensors(file: IO[bytes]) -> Iterator[tuple[str, NDArray[Any]]]:
    length, size = int.from_bytes(file.read(8), "little"), os.fstat(file.fileno()).st_size
    if length > min(size - 8, _LARGEST_HEADER):
        raise ValueError(f"its header claims {length} bytes, of {size} in all")
    header = json.loads(file.read(length))
    header.pop("__metadata__", None)
    for name, entry in header.items():
        match entry:
            case {"dtype": str(code), "shape": shape, "data_offsets": [int(start), int(end)]}:
                pass
            case _:
                raise ValueError(f"{name!r} needs a dtype, a shape and two data_offsets")
        if code not in _SAFETENSORS_TYPES:
            raise ValueError(f"{name!r} has the type {code}, which a tensor cannot hold")
        if not 0 <= start <= end <= size - 8 - length:
            raise ValueError(f"{name!r} lies outside the file, which may have been cut short")
        file.seek(8 + length + start)
        array = _elements(file, _dtypes.from_name(_SAFETENSORS_TYPES[code]), shape)
        if array.nbytes != end - start:
            raise ValueError(f"{name!r} has {end - start} bytes, but needs {array.nbytes}")
        yield name, array


def _path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InvalidArgument(f"expected the path of a file, not a {type(path).__name__}")
    return Path(path)


def load(path: str | os.PathLike[str], /, *, device: str | Device | None = None) -> Any:
    """The Array in a .npy file, or a dict of those in a .npz or .safetensors file.

    The client reads the file, and tells its format by its first bytes.
    """
    path, client = _path(path), current_client()

    def contents() -> Iterator[tuple[str | None, NDArray[Any]]]:
        try:
            with path.open("rb") as file:
                start = file.peek(9)[:9]
                if start.startswith(npy.MAGIC_PREFIX):
                    yield None, _read_npy(file)
                elif start.startswith((b"PK\3\4", b"PK\5\6")):
                    yield from _read_npz(file)
                elif start[8:] == b"{":
                    yield from _read_safetensors(file)
                else:
                    raise ValueError(
                        "it is no .npy, .npz or .safetensors file (Client.load is for models)"
                    )
        except OSError as error:
            raise IoError(f"cannot read {path}: {error.strerror or error}") from None
        except _DAMAGE as error:
            raise InvalidArgument(f"cannot load {path}: {error or 'it is cut short'}") from None

    arrays: dict[str | None, Array] = {}
    for name, elements in contents():
        arrays[name] = client.asarray(elements, device=device)
    return arrays.get(None, arrays)


def _write_npy(file: IO[bytes], value: object) -> None:
    array = to_numpy(value)
    if _dtypes.NAMES[_dtypes.number_of(array.dtype)] == "bfloat16":
        raise InvalidArgument("NumPy's files cannot hold bfloat16; use .safetensors")
    npy.write_array(file, array, allow_pickle=False)


def _write_npz(file: IO[bytes], arrays: Mapping[str, object]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for name, value in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                _write_npy(member, value)


def _write_safetensors(file: IO[bytes], given: Mapping[str, object]) -> None:
    codes = {name: code for code, name in _SAFETENSORS_TYPES.items()}
    arrays = {name: x if isinstance(x, Array) else to_numpy(x) for name, x in given.items()}
    # With the widest types first, each array is aligned.
    names = sorted(arrays, key=lambda name: -arrays[name].dtype.itemsize)
    header, end = {}, 0
    for name in names:
        x = arrays[name]
        if x.dtype.name not in codes or name == "__metadata__":
            raise InvalidArgument(f"a .safetensors file cannot hold the {x.dtype} array {name!r}")
        place, end = [end, end + x.nbytes], end + x.nbytes
        header[name] = {"dtype": codes[x.dtype.name], "shape": x.shape, "data_offsets": place}
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    file.write(len(text).to_bytes(8, "little") + text)
    for name in names:
        file.write(np.asarray(arrays[name], _dtypes.from_name(arrays[name].dtype.name)).tobytes())


def save(path: str | os.PathLike[str], arrays: Any, /) -> None:
    """Writes an array to a .npy file, or a dict of arrays to a .npz or .safetensors file.

    A file that is already there is replaced only once the new one is complete.
    """
    path = _path(path)
    writers = {".npy": _write_npy, ".npz": _write_npz, ".safetensors": _write_safetensors}
    write: Any = writers.get(path.suffix.lower())
    if write is None:
        raise InvalidArgument(f"the name {path.name!r} must end in .npy, .npz or .safetensors")
    named = isinstance(arrays, Mapping) and all(isinstance(name, str) for name in arrays)
    if named == (write is _write_npy):
        holds = "one array" if named else "a dict from names to arrays"
        raise InvalidArgument(f"a {path.suffix} file holds {holds}")
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            try:
                write(file, arrays)
                file.flush()
                draft.replace(target)
            finally:
                draft.unlink(missing_ok=True)
    except OSError as error:
        if isinstance(error, Error):
            raise
        raise IoError(f"cannot write {path}: {error.strerror or error}") from None
