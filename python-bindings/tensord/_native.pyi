"""The C library. Everything that may take long releases the GIL."""

from collections.abc import Sequence
from typing import Any, NewType, Protocol, TypeAlias, final

from numpy.typing import NDArray
from typing_extensions import Buffer

VERSION: str

def assemble(
    text: str, blobs: Sequence[Buffer | NDArray[Any]] = (), name: str = "<assembly>"
) -> bytes:
    """The module for assembly text, unverified. `blob N` takes the contiguous blobs[N]."""

def disassemble(module: bytes, /) -> str: ...
def verify(module: bytes, /) -> None: ...
def link(modules: list[tuple[str, bytes]], /) -> bytes:
    """One module made of these, which import from each other by these names."""

def opcodes() -> list[tuple[str, int, str, int, int, str]]:
    """Each instruction's name, number, operands, cost, flags and meaning."""

def dtypes() -> list[str]:
    """The names of the element types, by number."""

# Each of these is a capsule that frees what it stands for when it is dropped.
Connection = NewType("Connection", object)
RemoteModule = NewType("RemoteModule", object)
Request = NewType("Request", object)

# An argument, which must not change while its request lives. Only exact ints and tuples stand for
# themselves: a subclass of int is a resident array's handle, and a subclass of tuple is a tensor,
# as its element type's number and a C-contiguous array.
Value: TypeAlias = bool | int | float | str | list[Value] | tuple[Any, ...] | dict[str, Any] | None

# Device, strict, keep, timeout, budget, report and copy, as in the C header.
_Options: TypeAlias = tuple[str | None, bool, bool, float, int, bool, bool, bool, int, float]
_Device: TypeAlias = tuple[str, str, str, str, bool, int, int, int]
_Parameter: TypeAlias = tuple[str, str, str | None, tuple[int | str | None, ...] | None]
_Function: TypeAlias = tuple[str, list[_Parameter], list[_Parameter]]
_Step: TypeAlias = tuple[str, str, str, int, float, int, str | None]
_Event: TypeAlias = tuple[int, float, float, int]

@final
class Elements:
    """The writable memory of a result."""

    def __buffer__(self, flags: int, /) -> memoryview: ...

class Maker(Protocol):
    def make_tensor(self, dtype: int, shape: tuple[int, ...], elements: Elements, /) -> object: ...
    def make_array(
        self, dtype: int, shape: tuple[int, ...], device: str, handle: int, /
    ) -> object: ...

def connect(
    endpoint: str | None,
    program: str,
    threads: int,
    timeout: float,
    key: str | None,
    server_key: str | None,
    /,
) -> Connection: ...
def whereabouts(connection: Connection, /) -> tuple[str, int]:
    """The server's endpoint, and its process id or 0."""

def disconnect(connection: Connection, /) -> None: ...
def devices(connection: Connection, /) -> tuple[list[_Device], list[str]]: ...
def status(connection: Connection, /) -> tuple[str, list[tuple[str, str | None, float]]]: ...
def load(
    connection: Connection, module: Buffer, /
) -> tuple[RemoteModule, tuple[str, str, list[_Function], list[tuple[str, str]]]]:
    """Also gives the module's name, hash, functions and metadata."""

def submit(
    module: RemoteModule,
    function: str,
    arguments: list[tuple[str | None, Value]],
    options: _Options,
    /,
) -> Request: ...
def job(
    connection: Connection,
    module: RemoteModule | None,
    action: str,
    arguments: list[tuple[str | None, Value]],
    /,
) -> Request: ...
def module_bytes(module: RemoteModule, /) -> bytes: ...
def upload(connection: Connection, tensor: Value, device: str | None, /) -> Request: ...
def download(connection: Connection, handle: int, /) -> Request: ...
def free(connection: Connection, handle: int, /) -> None: ...
def share(connection: Connection, handle: int, write: bool, /) -> Request: ...
def open(connection: Connection, token: str, /) -> Request: ...
def revoke(connection: Connection, handle: int, /) -> Request: ...
def finish(
    request: Request, maker: Maker, /
) -> tuple[Any, int, float, int, int, list[_Step], int, int, list[_Event]]:
    """Waits for the value, units, seconds, plans made, kernels compiled and steps. Call it once.

    A signal handler that raises, as that of Ctrl-C does, cancels the request.
    """

def wait(request: Request, timeout: float, /) -> bool:
    """Whether it has finished."""

def cancel(request: Request, /) -> None: ...
def watch(request: Request, /) -> None: ...
def wait_any(connection: Connection, timeout: float, /) -> int:
    """The id() of a watched request that has finished, or 0."""
