"""Arrays that stay on the server."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import DTypeLike, NDArray

from tensord import _dtypes, _native
from tensord.errors import InvalidArgument, StaleHandle

if TYPE_CHECKING:
    from tensord._client import Client


class Array:
    """A tensor on the server. `numpy.asarray` fetches it, and dropping it frees it."""

    def __init__(
        self, client: Client, handle: int, dtype: str, shape: tuple[int, ...], device: str
    ) -> None:
        self._client = client
        self._handle = handle
        self._dtype = dtype
        self._shape = shape
        self._device = device

    @property
    def client(self) -> Client:
        return self._client

    @property
    def dtype(self) -> np.dtype[Any]:
        return _dtypes.from_name(self._dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def ndim(self) -> int:
        return len(self._shape)

    @property
    def size(self) -> int:
        return math.prod(self._shape)

    @property
    def device(self) -> str:
        """The id of the device that the array was made on."""
        return self._device

    def free(self) -> None:
        """Releases the array now. Calls that were started with it still finish."""
        handle, self._handle = self._handle, 0
        if handle:
            _native.free(self._client._connection, handle)

    __del__ = free

    def _handle_for(self, client: Client) -> int:
        if not self._handle:
            raise StaleHandle("the array has been freed")
        if client is not self._client:
            raise StaleHandle("the array belongs to another client; pass numpy.asarray(array)")
        return self._handle

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False:
            raise InvalidArgument("an array on the server cannot be read without a copy")
        request = _native.download(self._client._connection, self._handle_for(self._client))
        return np.asarray(self._client._finish(request), dtype)

    def __bool__(self) -> bool:
        return bool(self.__array__())

    def __int__(self) -> int:
        return int(self.__array__())

    def __float__(self) -> float:
        return float(self.__array__())

    def __reduce__(self) -> NoReturn:
        raise InvalidArgument("an array on the server cannot be pickled; use numpy.asarray(array)")

    def __repr__(self) -> str:
        place = f"device={self._device!r}" if self._handle else "freed"
        return f"Array(shape={self._shape}, dtype={self._dtype}, {place})"
