"""Arrays that stay on the server."""

from __future__ import annotations

import enum
import math
import operator
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import DTypeLike, NDArray

from tensord import _dtypes, _native
from tensord.errors import Error, InvalidArgument, ShapeError, StaleHandle, Unsupported
from tensord.namespace import concat
from tensord.namespace.dispatch import package, substitute
from tensord.namespace.gradients import differentiating
from tensord.namespace.members import UFUNCS, Members

if TYPE_CHECKING:
    from tensord._client import Client, Device

_API_VERSIONS = (None, "2021.12", "2022.12", "2023.12", "2024.12")


class _DLPackDevice(enum.IntEnum):
    CPU = 1


class Held:
    """What an Array stands for, which recorded operations may need after the Array is gone.

    It has no handle until it has been computed. `stale` says why it cannot be used.
    """

    def __init__(
        self,
        connection: _native.Connection,
        handle: int,
        dtype: str,
        shape: tuple[int, ...],
        device: str,
    ) -> None:
        self._connection = connection
        self.handle = handle
        self.dtype = dtype
        self.shape = shape
        self.device = device
        self.stretched = False
        self.stale: str | None = None

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * _dtypes.from_name(self.dtype).itemsize

    def check(self) -> None:
        if self.stale:
            raise StaleHandle(self.stale)

    def free(self) -> None:
        handle, self.handle, self.stale = self.handle, 0, "the array has been freed"
        if handle:
            _native.free(self._connection, handle)

    __del__ = free


class Array(Members):
    """A tensor on the server. `numpy.asarray` fetches it, and dropping it frees it."""

    def __init__(self, client: Client, held: Held) -> None:
        self._client = client
        self._held = held

    @property
    def client(self) -> Client:
        return self._client

    @property
    def dtype(self) -> np.dtype[Any]:
        return _dtypes.from_name(self._held.dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._held.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self._held.nbytes

    @property
    def device(self) -> str:
        """The id of the device that the array was made on."""
        return self._held.device

    def to_device(self, device: str | Device, /, *, stream: None = None) -> Array:
        if stream is not None:
            raise InvalidArgument("to_device takes no stream")
        return self._client.asarray(self, device=device)

    def free(self) -> None:
        """Releases the array now. Calls and operations that were started with it still finish."""
        self._client._recorder.release(self._held)

    def share(self, write: bool = False) -> str:
        """Lends the array until it is revoked or freed. Any client can `open` the token."""
        client = self._client
        client._recorder.expose(others_write=write)
        token: str = client._finish(
            _native.share(client._connection, self._handle_for(client), write)
        )
        return token

    def revoke(self) -> None:
        """Ends the loans of this array, and the borrowers' calls that use it."""
        client = self._client
        client._finish(_native.revoke(client._connection, self._handle_for(client)))

    def __del__(self) -> None:
        self._client._recorder.forget(self._held)

    def _check(self, client: Client) -> None:
        self._held.check()
        if client is not self._client:
            raise StaleHandle("the array belongs to another client; pass numpy.asarray(array)")

    def _handle_for(self, client: Client) -> int:
        """Whoever gets the handle may read or write, so all that is recorded runs first."""
        self._check(client)
        client._recorder.flush()
        self._held.check()
        return self._held.handle

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False:
            raise InvalidArgument("an array on the server cannot be read without a copy")
        request = _native.download(self._client._connection, self._handle_for(self._client))
        return np.asarray(self._client._finish(request), dtype)

    def __array_namespace__(self, /, *, api_version: str | None = None) -> ModuleType:
        if api_version not in _API_VERSIONS:
            raise InvalidArgument(f"tensord has the array API 2024.12, not {api_version!r}")
        namespace: ModuleType = package
        return namespace

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **kwargs: Any) -> Any:
        """`ndarray + Array` comes here, and runs on the server."""
        if method == "__call__" and not kwargs and ufunc in UFUNCS:
            return UFUNCS[ufunc](*args)
        if method == "at" and isinstance(args[0], Array):
            return NotImplemented
        return self.__array_function__(getattr(ufunc, method), (), args, kwargs)

    def __array_function__(
        self, function: Callable[..., Any], types: object, args: Any, kwargs: dict[str, Any]
    ) -> Any:
        """NumPy's functions work on fetched copies, read-only so that no write is lost."""

        def fetch(array: Array) -> NDArray[Any]:
            if differentiating.get() and array.dtype.kind not in "biu":
                name = getattr(getattr(function, "__self__", None), "__name__", function.__name__)
                raise Unsupported(
                    f"numpy.{name} has no derivative, as it computes on the client; use tensord's "
                    "functions, or make the array a constant with numpy.asarray"
                )
            elements = array.__array__()
            elements.flags.writeable = False
            return elements

        named = {key: substitute(value, Array, fetch) for key, value in kwargs.items()}
        return getattr(function, "_implementation", function)(
            *substitute(args, Array, fetch), **named
        )

    def __dlpack__(
        self, *, dl_device: tuple[int, int] | None = None, copy: bool | None = None, **options: Any
    ) -> Any:
        if copy is False or dl_device not in (None, (_DLPackDevice.CPU, 0)):
            raise BufferError("an array on the server is exported only as a copy on the CPU")
        given = {key: value for key, value in options.items() if value is not None}
        return self.__array__().__dlpack__(**given)

    def __dlpack_device__(self) -> tuple[int, int]:
        return _DLPackDevice.CPU, 0  # where the exported copy is

    def item(self) -> Any:
        if self.size != 1:
            raise ShapeError(f"an array of shape {self.shape} is not one number")
        return self.__array__().item()

    def tolist(self) -> Any:
        return self.__array__().tolist()

    def __bool__(self) -> bool:
        return bool(self.item())

    def __int__(self) -> int:
        return int(self.item())

    def __float__(self) -> float:
        return float(self.item())

    def __complex__(self) -> complex:
        return complex(self.item())

    def __index__(self) -> int:
        if self.ndim or self.dtype.kind not in "iu":
            raise InvalidArgument("only an integer array without axes is an index")
        return operator.index(self.item())

    def __len__(self) -> int:
        if not self.shape:
            raise InvalidArgument("an array without axes has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator[Array]:
        return (self[index] for index in range(len(self)))

    def __contains__(self, value: object) -> bool:
        return bool((self == value).any())

    def __copy__(self) -> Any:
        return self.copy()

    def __deepcopy__(self, memo: object) -> Any:
        return self.copy()

    def __reduce__(self) -> NoReturn:
        raise InvalidArgument("an array on the server cannot be pickled; use numpy.asarray(array)")

    def __format__(self, specification: str) -> str:
        return format(self.item(), specification) if specification else str(self)

    def __str__(self) -> str:
        return repr(self) if self.ndim or self._held.stale else str(self.__array__())

    def _elements_text(self, abridged: bool) -> str:
        shown, edge = self, np.get_printoptions()["edgeitems"]
        for axis, size in enumerate(self.shape):
            if abridged and size > 2 * edge + 1:  # Only the corners are fetched.
                before = (slice(None),) * axis
                ends = shown[(*before, slice(edge + 1))], shown[(*before, slice(size - edge, None))]
                shown = concat(ends, axis=axis)
        threshold = 0 if abridged else None
        return np.array2string(
            shown.__array__(), separator=", ", prefix="Array(", threshold=threshold
        )

    def __repr__(self) -> str:
        abridged = self.size > np.get_printoptions()["threshold"]
        try:
            text = self._elements_text(abridged)
        except Error as error:
            return f"Array(shape={self.shape}, dtype={self.dtype}, <{error}>)"
        shape = f"shape={self.shape}, " if abridged or not self.size else ""
        return f"Array({text}, {shape}dtype={self.dtype}, device={self.device!r})"
