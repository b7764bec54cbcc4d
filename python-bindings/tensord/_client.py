"""Connections to servers, and the choice of one where none is named."""

from __future__ import annotations

import os
import threading
import weakref
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from tensord import _dtypes, _job, _native, _program
from tensord._arguments import lower_tensor, to_numpy
from tensord._array import Array, Held
from tensord._callable import device_id
from tensord._future import Completer
from tensord._job import Job
from tensord._module import Module
from tensord._recorder import Recorder
from tensord._sources import Source, read_module
from tensord.errors import InvalidArgument
from tensord.namespace import gradients


@dataclass(frozen=True, eq=False)
class Device:
    """`software` marks an OpenCL or Vulkan driver that runs on the CPU.

    A device equals its id, which is what an Array has as its `device`.
    """

    id: str
    kind: str
    name: str
    driver: str
    software: bool
    compute_units: int
    memory_bytes: int
    max_buffer_bytes: int

    def __eq__(self, other: object) -> bool:
        return vars(self) == vars(other) if isinstance(other, Device) else self.id == other

    def __hash__(self) -> int:
        return hash(self.id)


@dataclass(slots=True)
class _Maker:
    """Makes the tensors of a result for the extension."""

    client: Client

    def make_tensor(
        self, dtype: int, shape: tuple[int, ...], elements: _native.Elements
    ) -> NDArray[Any]:
        buffer: Any = elements
        return np.ndarray(shape, _dtypes.from_name(_dtypes.NAMES[dtype]), buffer)

    def make_array(self, dtype: int, shape: tuple[int, ...], device: str, handle: int) -> Array:
        held = Held(self.client._connection, handle, _dtypes.NAMES[dtype], shape, device)
        return Array(self.client, held)


class Client:
    """A connection to a server, made by `connect`. Any number of threads may use it at once."""

    def __init__(
        self,
        endpoint: str | None,
        threads: int,
        timeout: float,
        keys: tuple[str | None, str | None],
    ) -> None:
        self._connection = _native.connect(endpoint, _program.PATH, threads, timeout, *keys)
        self._disconnect = weakref.finalize(self, _native.disconnect, self._connection)
        self._start_afresh()
        _everyone.add(self)

    def _start_afresh(self) -> None:
        self._completer = Completer(self._connection)
        self._recorder = Recorder(self._connection)

    @property
    def endpoint(self) -> str:
        return _native.whereabouts(self._connection)[0]

    @property
    def server_pid(self) -> int | None:
        """Of a private server."""
        return _native.whereabouts(self._connection)[1] or None

    @property
    def closed(self) -> bool:
        return not self._disconnect.alive

    def close(self) -> None:
        """Ends unfinished calls, frees all that the client holds, and stops a private server."""
        self._disconnect()

    def __enter__(self) -> Self:
        _stack.set(_pushed(_stack.get(), self))
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def devices(self) -> list[Device]:
        return [Device(*row) for row in _native.devices(self._connection)[0]]

    def device_notes(self) -> list[str]:
        """For each kind of device that the server lacks: why, and what to install."""
        return _native.devices(self._connection)[1]

    def status(self) -> dict[str, Any]:
        """The server's figures, as `tensord status --json` prints them."""
        server, rows = _native.status(self._connection)
        figures: dict[str, Any] = {"server": server}
        for name, about, value in rows:
            group = figures if about is None else figures.setdefault(name, {})
            group[about or name] = int(value) if value.is_integer() else value
        return figures

    def open(self, token: str) -> Array:
        """Borrows the array whose `share` gave this token."""
        if not isinstance(token, str) or "\0" in token:
            raise InvalidArgument(f"a token is the str that Array.share returns, not {token!r}")
        self._recorder.expose(others_write=True)
        array: Array = self._finish(_native.open(self._connection, token))
        return array

    def load(self, source: Source) -> Module:
        """Loads a .onnx, .vbc or .vasm file, an ONNX model, or the bytes of a module or model."""
        return Module(self, read_module(source))

    def asarray(
        self,
        value: object,
        /,
        *,
        dtype: DTypeLike | None = None,
        device: str | Device | None = None,
        copy: bool | None = None,
    ) -> Array:
        """Puts anything that `numpy.asarray` takes on the server.

        An Array that is already as asked is returned itself, unless `copy` is true.
        """
        place = device_id(device)
        if isinstance(value, Array) and value.client is self:
            value._check(self)
            if place in (None, "auto") or value.device in (place, f"{place}:0"):
                if not copy and (dtype is None or value.dtype == dtype):
                    return value
                if copy is not False:
                    converted: Array = value.astype(value.dtype if dtype is None else dtype)
                    return converted
        if copy is False:
            raise InvalidArgument("copy=False, but the elements would have to be copied")
        if gradients.differentiating.get() and gradients.holds_array(value):
            followed: Array = gradients.convert(value, dtype, device=place)
            return followed
        tensor = lower_tensor(to_numpy(value, dtype))
        array: Array = self._finish(_native.upload(self._connection, tensor, place))
        return array

    def submit_job(
        self,
        function: object,
        /,
        *inputs: object,
        batch_size: int = 64,
        priority: int = 0,
        progress: bool = False,
    ) -> Job:
        """Stores a job on the server, which runs it in the background. On return the job is safe.

        function: of a module, or a @td.function; its options hold for each batch.
        inputs: for each parameter, an array with the items along its first axis, or an iterable.
        priority: a user's jobs run from the highest to the lowest.
        """
        return _job.submit(self, function, inputs, batch_size, priority, progress)

    def job(self, id: str) -> Job:
        """One of this user's jobs."""
        if not id:
            raise InvalidArgument("a job's id is not empty")
        job = Job(self, id)
        job.info()
        return job

    def jobs(self) -> list[Job]:
        """All of this user's jobs, oldest first."""
        return [Job(self, dict(record)["id"]) for record in _job.ask(self, "list")]

    def _maker(self) -> _native.Maker:
        return _Maker(self)

    def _finish(self, request: _native.Request) -> Any:
        return _native.finish(request, self._maker())[0]

    def __repr__(self) -> str:
        return f"<tensord.Client {self.endpoint}{', closed' if self.closed else ''}>"


# Weak, so that dropping a client closes it. The innermost is last.
_Stack: TypeAlias = tuple[weakref.ref[Client], ...]


def _open_clients(stack: _Stack) -> list[Client]:
    return [client for ref in stack if (client := ref()) and not client.closed]


def _pushed(stack: _Stack, client: Client) -> _Stack:
    if len(stack).bit_count() == 1:  # Seldom, so that each of many clients costs the same.
        stack = tuple(map(weakref.ref, _open_clients(stack)))
    return (*stack, weakref.ref(client))


class _Clients:
    """The clients that `current_client` chooses from, besides those of the context."""

    def __init__(self) -> None:
        self.connected: _Stack = ()
        self.default: Client | None = None
        self.by_threads: weakref.WeakValueDictionary[int, Client] = weakref.WeakValueDictionary()
        self.lock = threading.RLock()


_stack: ContextVar[_Stack] = ContextVar("tensord clients", default=())
_clients = _Clients()
_everyone: weakref.WeakSet[Client] = weakref.WeakSet()


def _after_fork() -> None:
    """Locks, threads and recorded operations were the parent's."""
    _clients.lock = threading.RLock()
    for client in _everyone:
        client._start_afresh()


os.register_at_fork(after_in_child=_after_fork)


_Key: TypeAlias = str | bytes | os.PathLike[str] | None


def _spell(key: _Key) -> str | None:
    return None if key is None else os.fsdecode(key)


def connect(
    endpoint: str | None = None,
    *,
    key: _Key = None,
    server_key: _Key = None,
    threads: int | None = None,
    timeout: float | None = None,
) -> Client:
    """Connects to "ipc://PATH" or "tcp://HOST:PORT", or else starts a private server.

    key, server_key: for TCP, your secret key and the server's public one, each as a file from
        `tensord keygen` or as the key itself; by default TENSORD_KEY and TENSORD_SERVER_KEY.
    threads: for a private server's cpu device; by default one for each core.
    timeout: the seconds to wait for the server's first answer.
    """
    if threads is not None and (endpoint is not None or threads < 1):
        raise InvalidArgument("threads must be at least 1, and is only for a private server")
    if timeout is not None and not timeout > 0:
        raise InvalidArgument(f"timeout must be a positive number or None, not {timeout!r}")
    client = Client(endpoint, threads or 0, timeout or 0.0, (_spell(key), _spell(server_key)))
    _stack.set(_pushed(_stack.get(), client))
    with _clients.lock:
        _clients.connected = _pushed(_clients.connected, client)
    return client


def current_client() -> Client:
    """The innermost open client of this thread or task, else of any, else a default one.

    The default client connects to TENSORD_SERVER if that is set, or starts a private server.
    """
    stack = _stack.get()
    if stack and (innermost := stack[-1]()) and not innermost.closed:
        return innermost
    with _clients.lock:
        if clients := _open_clients(_stack.get()) or _open_clients(_clients.connected):
            return clients[-1]
        _clients.default = connect(os.environ.get("TENSORD_SERVER") or None)
        return _clients.default


def client_with_threads(threads: int) -> Client:
    """As `current_client`, but where the user chose no server, a private one of this many threads.

    It is shared by all who ask for that number, and never becomes the current client.
    """
    with _clients.lock:
        chosen = set(_open_clients(_clients.connected)) - {_clients.default}
        if threads < 1 or chosen or os.environ.get("TENSORD_SERVER"):
            return current_client()
        client = _clients.by_threads.get(threads)
        if client is None or client.closed:
            client = _clients.by_threads[threads] = Client(None, threads, 0.0, (None, None))
        return client
