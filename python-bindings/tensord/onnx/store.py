"""A bounded folder of checksummed entries, which processes may share.

An entry's file holds _FORMAT, the SHA-256 of its key and all that follows, one line of JSON, and
its bytes. Whatever goes wrong with the folder makes a miss, never an error.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import tempfile
from pathlib import Path
from typing import Any

from tensord.errors import InvalidArgument

_FORMAT = b"tensord import 1\n"
_DEFAULT_MIB = 2048
_LEAST_CHARGE = 256 << 10  # for an entry, which bounds their number too
_PLACES = {"TENSORD_CACHE": "", "XDG_CACHE_HOME": "tensord", "HOME": ".cache/tensord"}


def _limit() -> int:
    text = os.environ.get("TENSORD_IMPORT_CACHE_MIB", "").strip() or str(_DEFAULT_MIB)
    if not text.isdecimal():
        raise InvalidArgument(f"TENSORD_IMPORT_CACHE_MIB must be a whole number, not {text!r}")
    return int(text) << 20


def _folder() -> Path | None:
    """Beside the server's caches."""
    for variable, below in _PLACES.items():
        if base := os.environ.get(variable):
            return Path(base, below, "imports") if _limit() else None
    return None


def _checksum(key: str, header: bytes, content: bytes) -> bytes:
    digest = hashlib.sha256(key.encode() + header)
    digest.update(content)
    return digest.digest()


def get(key: str) -> tuple[dict[str, Any], bytes] | None:
    if (folder := _folder()) is None:
        return None
    try:
        with (folder / key).open("rb") as file:
            start = file.read(len(_FORMAT) + hashlib.sha256().digest_size)
            header = file.readline()
            content = file.read(max(0, os.fstat(file.fileno()).st_size - file.tell()))
    except OSError:
        return None
    if start != _FORMAT + _checksum(key, header, content):
        return None
    with contextlib.suppress(OSError):
        os.utime(folder / key)
    return json.loads(header), content


def put(key: str, fields: dict[str, Any], content: bytes = b"") -> None:
    header = json.dumps(fields).encode() + b"\n"
    parts = _FORMAT, _checksum(key, header, content), header, content
    room = _limit() - max(sum(map(len, parts)), _LEAST_CHARGE)
    if (folder := _folder()) is None or room < 0:
        return
    with contextlib.suppress(OSError):
        folder.mkdir(0o700, parents=True, exist_ok=True)
        _trim(folder, room)
        descriptor, partial = tempfile.mkstemp(dir=folder)
        try:
            with open(descriptor, "wb") as file:
                file.writelines(parts)
            os.replace(partial, folder / key)
        finally:
            Path(partial).unlink(missing_ok=True)


def _trim(folder: Path, room: int) -> None:
    """Keeps the most recently used entries that fit."""
    entries = []
    for entry in os.scandir(folder):
        with contextlib.suppress(OSError):
            status = entry.stat()
            entries.append((status.st_mtime_ns, max(status.st_size, _LEAST_CHARGE), entry.path))
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            with contextlib.suppress(OSError):
                os.unlink(path)
