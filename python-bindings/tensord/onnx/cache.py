"""Imports a model once for its content. A hit needs neither the importer nor the onnx package."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import importlib.util
import json
import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from tensord import _native
from tensord._sources import Serializable
from tensord.errors import InvalidArgument, Unsupported
from tensord.onnx import store
from tensord.onnx.external import external_path
from tensord.onnx.interface import Interface

Source: TypeAlias = str | os.PathLike[str] | bytes | bytearray | memoryview | Serializable


class Imported(NamedTuple):
    module: bytes
    interface: Interface


class Model(NamedTuple):
    """A model's file or bytes, its name in errors, and the folder of its external data."""

    content: Path | bytes
    name: str
    folder: Path | None = None

    @classmethod
    def of(cls, source: Source) -> Self:
        if isinstance(source, str | os.PathLike):
            name = os.fsdecode(source)
            path = Path(name).absolute()
            # A pipe can be read only once.
            return cls(path if path.is_file() else Path(name).read_bytes(), name, path.parent)
        if isinstance(source, bytes | bytearray | memoryview):
            return cls(bytes(source), "the data")
        if hasattr(source, "SerializeToString"):
            return cls(source.SerializeToString(), "the model")
        raise InvalidArgument(
            f"a model is a path, bytes or an onnx.ModelProto, not a {type(source).__name__}"
        )

    def read(self) -> bytes:
        return self.content if isinstance(self.content, bytes) else self.content.read_bytes()


def require_onnx() -> None:
    try:
        import onnx  # noqa: F401
    except ModuleNotFoundError as error:
        if error.name != "onnx":
            raise
        raise Unsupported(
            'importing an ONNX model needs the onnx package: pip install "tensord[onnx]"'
        ) from None


def _digest(content: Path | bytes) -> str:
    if isinstance(content, bytes):
        return hashlib.sha256(content).hexdigest()
    with content.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _key(*parts: object) -> str:
    return _digest(json.dumps(parts).encode())


@functools.cache
def _importer_version() -> str:
    """Of all that shapes a module: our sources, the assembler, NumPy, and the installed onnx."""
    files = [*sorted(Path(__file__).parents[1].rglob("*.py")), Path(_native.__file__)]
    spec = importlib.util.find_spec("onnx")
    installed = spec and spec.origin and (spec.origin, os.stat(spec.origin).st_mtime_ns)
    return _key(list(map(_digest, files)), np.__version__, installed)


def _key_with_data(key: str, folder: Path | None, locations: Sequence[str]) -> str | None:
    """None if a file may not or cannot be read, which is for the importer to explain."""
    try:
        return _key(key, [_digest(external_path(folder, location)) for location in locations])
    except (ValueError, OSError):
        return None


def _look_up(key: str, folder: Path | None) -> Imported | None:
    """The entry of a model with external data lists the files, whose content gives the real key."""
    entry = store.get(key)
    if entry and "external" in entry[0]:
        full = _key_with_data(key, folder, entry[0]["external"])
        entry = store.get(full) if full else None
    return Imported(entry[1], Interface.from_dict(entry[0])) if entry else None


def load(model: Model, overridden: Collection[str] = (), cached: bool = True) -> Imported:
    """The model's module, in which the `overridden` initializers are parameters."""

    def key_of(content: Path | bytes) -> str:
        return _key(_importer_version(), _digest(content), sorted(overridden))

    if cached and (found := _look_up(key_of(model.content), model.folder)):
        return found

    require_onnx()
    from tensord.onnx import graph, importer, survey
    from tensord.onnx.model import parse

    data = model.read()
    key = key_of(data)  # of what is translated, should the file have changed since
    proto = parse(data, model.name)
    del data
    for place, tensor in reversed(list(enumerate(proto.graph.initializer))):
        if tensor.name in overridden:
            del proto.graph.initializer[place]
    with graph.blame("the model"):
        locations = sorted(set(survey.external_files(proto)))
        full = _key_with_data(key, model.folder, locations)
        module, results = importer.translate(proto, model.folder)
        interface = survey.interface_of(proto, results)
    if cached and full and full == _key_with_data(key, model.folder, locations):
        store.put(full if locations else key, dataclasses.asdict(interface), module)
        if locations:
            store.put(key, {"external": locations})
    return Imported(module, interface)
