"""Runs a model over a Dask array, with a tensord server for each worker."""

from __future__ import annotations

import hashlib
import os
import threading
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

try:
    import dask.array as da
    from dask.base import compute, tokenize
    from dask.delayed import delayed
    from distributed import WorkerPlugin, get_worker
except ImportError as error:
    raise ImportError(f'{error}; tensord.dask needs: pip install "tensord[dask]"') from error

from tensord._callable import Options, RemoteCallable, changed_options
from tensord._client import Client, connect, current_client
from tensord._module import Function, Module
from tensord._sources import read_module
from tensord.errors import InvalidArgument, ShapeError

__all__ = ["TensordPlugin", "map_batches"]

_KEPT_MODULES = 8


@dataclass
class _Model:
    """What a worker needs. It travels to each one once, as a node of the graph."""

    code: bytes = field(repr=False)
    key: str
    function: str
    options: Options


class _Station:
    """A client, and the modules that it has loaded."""

    def __init__(self, endpoint: str | None, settings: dict[str, Any]) -> None:
        self._endpoint, self._settings = endpoint, settings
        self._lock = threading.Lock()
        self._modules: OrderedDict[str, Module] = OrderedDict()
        self.client: Client | None = None

    def function(self, model: _Model) -> Function:
        with self._lock:
            self.client = self.client or connect(self._endpoint, **self._settings)
            module = self._modules.pop(model.key, None) or self.client.load(model.code)
            self._modules[model.key] = module
            if len(self._modules) > _KEPT_MODULES:
                self._modules.popitem(last=False)
        return module[model.function]._with(model.options)


# For workers without the plugin, and for Dask's local schedulers.
_default = _Station(os.environ.get("TENSORD_SERVER") or None, {})


class TensordPlugin(WorkerPlugin):
    """Gives each worker a private server, or a connection to `address`. Takes `connect`'s keywords.

    A private server gets as many threads as its worker has.
    """

    name = "tensord"

    def __init__(self, address: str | None = None, **settings: Any) -> None:
        self._address, self._settings = address, settings

    def setup(self, worker: Any) -> None:
        usual = {} if self._address else {"threads": worker.state.nthreads}
        self._station = _Station(self._address, usual | self._settings)

    def teardown(self, worker: Any) -> None:
        if self._station.client:
            self._station.client.close()


def _station() -> _Station:
    try:
        plugin = get_worker().plugins.get(TensordPlugin.name)
    except ValueError:
        plugin = None
    return plugin._station if isinstance(plugin, TensordPlugin) else _default


def _outputs(result: Any, rows: int) -> list[NDArray[Any]]:
    outputs = list(result) if isinstance(result, tuple) else [result]
    if not all(isinstance(y, np.ndarray) and y.shape[:1] == (rows,) for y in outputs):
        raise ShapeError("map_batches needs results whose first axis counts the items")
    return outputs


def _run_block(
    model: _Model, batch_size: int | None, empty: list[NDArray[Any]], *blocks: NDArray[Any]
) -> list[NDArray[Any]]:
    function, rows = _station().function(model), len(blocks[0])
    step = batch_size or max(rows, 1)
    batches = ([block[at : at + step] for block in blocks] for at in range(0, rows, step))
    parts = [_outputs(function(*batch), len(batch[0])) for batch in batches]
    return [np.concatenate(outputs) for outputs in zip(empty, *parts, strict=True)]


def _find_function(model: Any, name: str | None, samples: Sequence[NDArray[Any]]) -> Function:
    if isinstance(model, Function):
        return model
    if isinstance(model, RemoteCallable):
        return model._in_module(current_client(), samples)._with(model._options)
    module = model if isinstance(model, Module) else current_client().load(read_module(model))
    return module[name or (next(iter(module)) if len(module) == 1 else "main")]


def map_batches(
    model: Any,
    *arrays: Any,
    function: str | None = None,
    batch_size: int | None = 64,
    **options: Any,
) -> Any:
    """A Dask array of the model's results for all items, or a tuple of them. Nothing runs yet.

    model: what `Client.load` takes, a module or its function, or a @td.function.
    arrays: one for each parameter; the first axis counts the items.
    batch_size: the most items in a call; None for a whole block.
    options: as for a call, such as `device`.

    To learn the results' types and shapes, the first item runs here at once.
    """
    inputs = [da.asarray(array) for array in arrays]
    if not inputs or any(x.ndim == 0 or not x.shape[0] == inputs[0].shape[0] for x in inputs):
        raise ShapeError("map_batches needs arrays with the same known number of items")
    if batch_size is not None and batch_size < 1:
        raise InvalidArgument("the batch size must be at least 1")
    rows = inputs[0].chunks[0]
    inputs = [x.rechunk((rows, *x.shape[1:])) for x in inputs]
    blanks = [np.zeros((1, *x.shape[1:]), x.dtype) for x in inputs]
    samples = list(compute(*(x[:1] for x in inputs))) if sum(rows) else blanks
    target = _find_function(model, function, samples)
    chosen = changed_options(target._options, options)._replace(keep=False)
    empty = [y[:0] for y in _outputs(target._with(chosen)(*samples), 1)]

    code = target._code()
    packed = _Model(code, hashlib.sha256(code).hexdigest(), target.name, chosen)
    node = delayed(
        packed,
        name=f"tensord-model-{tokenize(packed.key, packed.function, chosen)}",
        traverse=False,
    )
    run = delayed(_run_block, pure=True)
    blocks = zip(*(x.to_delayed().ravel() for x in inputs), strict=True)
    results = [run(node, batch_size, empty, *block) for block in blocks]
    outputs = tuple(
        da.concatenate(
            [
                da.from_delayed(result[place], (count, *like.shape[1:]), meta=like)
                for result, count in zip(results, rows, strict=True)
            ]
        )
        for place, like in enumerate(empty)
    )
    return outputs[0] if len(outputs) == 1 else outputs
