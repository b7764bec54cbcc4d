"""Batch jobs, which a server keeps on disk and runs in the background."""

from __future__ import annotations

import contextlib
import itertools
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from tensord import _native, errors
from tensord._arguments import lower_tensor, read_tensor
from tensord._callable import RemoteCallable

if TYPE_CHECKING:
    from tensord._client import Client

_CHUNK_BYTES = 4 << 20
_CHUNK_BATCHES = 4096
_ACTIVE = ("queued", "running", "paused")


class Failure(NamedTuple):
    """An item that has no result, and the error that a call with it alone gave."""

    index: int  # type: ignore[assignment]
    error: Exception


def ask(
    client: Client,
    action: str,
    module: _native.RemoteModule | None = None,
    tensors: Sequence[NDArray[Any]] = (),
    **named: Any,
) -> Any:
    arguments = [(None, lower_tensor(tensor)) for tensor in tensors]
    return client._finish(
        _native.job(client._connection, module, action, [*arguments, *named.items()])
    )


def _bar(total: int | None, **options: Any) -> Any:
    from tqdm.auto import tqdm  # It picks the display for a terminal or a notebook.

    return tqdm(total=total, unit=" items", unit_scale=True, **options)


class Job:
    """A job on the server. Its attributes are read afresh each time."""

    def __init__(self, client: Client, id: str) -> None:
        self.client = client
        self.id = id

    def info(self) -> dict[str, Any]:
        """All that the server records, as `tensord job list --json` prints it."""
        return dict(ask(self.client, "list", id=self.id)[0])

    @property
    def state(self) -> str:
        """queued, running, paused, done, failed or cancelled."""
        return str(self.info()["state"])

    @property
    def message(self) -> str:
        """Why the job is paused or has failed."""
        return str(self.info()["message"])

    @property
    def total(self) -> int:
        return int(self.info()["total"])

    @property
    def done(self) -> int:
        """How many items are finished, those that failed included."""
        return int(self.info()["done"])

    @property
    def priority(self) -> int:
        return int(self.info()["priority"])

    @priority.setter
    def priority(self, priority: int) -> None:
        ask(self.client, "prioritize", id=self.id, priority=priority)

    @property
    def failures(self) -> list[Failure]:
        found: list[Failure] = []
        while rows := ask(
            self.client, "failures", id=self.id, start=found[-1][0] + 1 if found else 0
        ):
            found += (Failure(index, errors.from_status(*error)) for index, *error in rows)
        return found

    def cancel(self) -> None:
        """Stops the job. The results so far stay."""
        ask(self.client, "cancel", id=self.id)

    def delete(self) -> None:
        """Stops the job, and removes it with its results."""
        ask(self.client, "delete", id=self.id)

    def _watch(self, timeout: float | None) -> Iterator[dict[str, Any]]:
        """Yields the job's record until it has ended, and that one too."""
        start, paused = time.monotonic(), False
        while (info := self.info())["state"] in _ACTIVE:
            if info["state"] == "paused" and not paused:
                warnings.warn(f"the job {self.id} is paused: {info['message']}", stacklevel=3)
            paused = info["state"] == "paused"
            yield info
            waited = time.monotonic() - start
            if timeout is not None and waited >= timeout:
                cause = f": {info['message']}" if paused else ""
                raise errors.DeadlineExceeded(f"the job {self.id} is still {info['state']}{cause}")
            time.sleep(min(0.002 + waited / 50, 0.25))
        yield info

    def _check(self, info: dict[str, Any]) -> None:
        if info["state"] == "cancelled":
            raise errors.Cancelled(f"the job {self.id} was cancelled")
        if info["state"] == "failed":
            raise errors.from_status(info["error"], "none", f"the job failed: {info['message']}")

    def wait(self, timeout: float | None = None, *, progress: bool = False) -> Self:
        """Returns once the job has ended, in any way. Ctrl-C and a timeout leave it running."""
        with contextlib.ExitStack() as stack:
            bar = None
            for info in self._watch(timeout):
                if progress and bar is None:
                    bar = stack.enter_context(
                        _bar(info["total"], initial=info["done"], desc=self.id)
                    )
                if bar is not None:
                    bar.set_postfix_str(f"{info['failed']} failed" if info["failed"] else "", False)
                    bar.update(info["done"] - bar.n)
        return self

    def _ready(self, start: int, end: int) -> Iterator[tuple[int, list[NDArray[Any]]]]:
        while start < end and (pieces := ask(self.client, "results", id=self.id, start=start)):
            for first, group in itertools.groupby(pieces, lambda piece: piece[0]):
                if first >= end:
                    return
                arrays = [piece[2][max(start - first, 0) :] for piece in group]
                yield max(start, first), arrays
                start = max(start, first) + len(arrays[0])

    def batches(self, start: int = 0) -> Iterator[tuple[int, Any]]:
        """Yields the index of a first item and the results from there on, in order, as they come.

        Failed items are left out.
        """
        for info in self._watch(None):
            for first, arrays in self._ready(start, info["ready"]):
                yield first, arrays[0] if len(arrays) == 1 else tuple(arrays)
            start = max(start, info["ready"])
            self._check(info)

    def result(self, timeout: float | None = None, *, partial: bool = False) -> Any:
        """Waits, and gives each output for all items, in their order. A failed item's is NaN or 0.

        partial: gives at once those up to the first that is not finished.
        """
        info = self.info() if partial else self.wait(timeout).info()
        if not partial:
            self._check(info)
        count = info["ready"]
        outputs: list[NDArray[Any]] = []
        for first, arrays in self._ready(0, count):
            outputs = outputs or [_blank(count, array, info["failed"] > 0) for array in arrays]
            for output, array in zip(outputs, arrays, strict=True):
                if output.shape[1:] != array.shape[1:]:
                    raise errors.ShapeError("the results differ in shape; use job.batches()")
                output[first : first + len(array)] = array
        outputs = outputs or [np.full(count, np.nan) for _ in range(info["outputs"].count("\n"))]
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    def __repr__(self) -> str:
        return f"<tensord.Job {self.id}>"


def _blank(count: int, like: NDArray[Any], has_gaps: bool) -> NDArray[Any]:
    array = np.zeros((count, *like.shape[1:]), like.dtype)
    if has_gaps and like.dtype.kind not in "biu":
        array.fill(np.nan)
    return array


class _Items:
    """Takes one parameter's items, some at a time, from an array or from any other iterable."""

    def __init__(self, source: Any) -> None:
        if not isinstance(source, Iterable) or getattr(source, "ndim", 1) == 0:
            raise errors.InvalidArgument("a job's input is an array or an iterable of its items")
        self._array: Any = source if hasattr(source, "shape") else None
        self._rest = None if self._array is not None else iter(source)
        self._taken = 0
        self._peeked: list[Any] = (
            [] if self._rest is None else list(itertools.islice(self._rest, 1))
        )

    def first(self) -> Any:
        return self._peeked if self._array is None else self._array[:1]

    def take(self, count: int) -> Any:
        self._taken += count
        if self._array is not None:
            return self._array[self._taken - count : self._taken]
        items, self._peeked = self._peeked, []
        return items + list(itertools.islice(self._rest or (), count - len(items)))


def submit(
    client: Client,
    function: object,
    inputs: Sequence[Any],
    batch_size: int,
    priority: int,
    progress: bool,
) -> Job:
    if not isinstance(function, RemoteCallable):
        raise errors.InvalidArgument("a job runs a function of a module, or a @td.function")
    if not inputs or not isinstance(batch_size, int | np.integer) or batch_size < 1:
        raise errors.InvalidArgument("a job needs inputs, and a batch size of at least 1")
    sources = list(map(_Items, inputs))
    samples = [read_tensor(source.first(), None) for source in sources]
    target = function._in_module(client, samples)
    dtypes = itertools.chain((p.dtype for p in target.signature.parameters), itertools.repeat(None))
    # Python's numbers take the type of their parameter, or else that of the first item.
    types = [dtype or sample.dtype.name for sample, dtype in zip(samples, dtypes, strict=False)]
    batch_bytes = int(batch_size) * sum(sample.nbytes for sample in samples)
    rows = int(batch_size) * min(max(_CHUNK_BYTES // (batch_bytes + 1), 1), _CHUNK_BATCHES)
    options, module = function._options, target._module
    order: dict[str, Any] = {
        "device": options.device,
        "strict": options.strict,
        "budget": options.budget,
        "timeout": float(options.timeout),
        "batch_size": int(batch_size),
        "priority": priority,
    }
    job = Job(client, ask(client, "begin", module, function=target.name, **order))
    try:
        total = len(inputs[0]) if hasattr(inputs[0], "__len__") else None
        with _bar(total, desc="submitting") if progress else contextlib.nullcontext() as bar:
            while True:
                chunk = [read_tensor(s.take(rows), t) for s, t in zip(sources, types, strict=True)]
                if len({len(array) for array in chunk}) > 1:
                    raise errors.ShapeError("a job's inputs have different numbers of items")
                if not len(chunk[0]):
                    break
                ask(client, "add", module, chunk, id=job.id, function=target.name)
                if bar is not None:
                    bar.update(len(chunk[0]))
        ask(client, "commit", id=job.id)
    except BaseException as error:
        if not isinstance(error, errors.ConnectionLost):
            with contextlib.suppress(errors.Error):
                job.delete()
        raise
    return job
