"""What everything that can be called on a server has in common."""

from __future__ import annotations

import abc
import copy
import functools
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias, TypedDict, Unpack

from tensord import _native
from tensord._future import Future, finish_report
from tensord._report import Report
from tensord.errors import InvalidArgument

if TYPE_CHECKING:
    from tensord._client import Client
    from tensord._module import Function


class Options(NamedTuple):
    """In the order and the terms of the extension: 0 is no timeout, or the server's budget."""

    device: str | None = None
    strict: bool = False
    keep: bool = False
    timeout: float = 0.0
    budget: int = 0
    report: bool = False
    copy: bool = False
    trace: bool = False
    batch: int = 0
    batch_delay: float = 0.0


# A call that has been sent, and what is to be made of its result, if anything.
Started: TypeAlias = "tuple[Client, _native.Request, Callable[[Any], Any] | None]"


class OptionChanges(TypedDict, total=False):
    device: object
    strict: bool
    keep: bool
    timeout: float | None
    budget: int | None
    batch: int | None
    batch_delay: float | None


def device_id(device: object) -> str | None:
    """Takes an id such as "vulkan:0", a Device, or None for "auto"."""
    name = getattr(device, "id", device)
    if name is None or (isinstance(name, str) and "\0" not in name):
        return name
    raise InvalidArgument(f"a device is named by a string such as 'cpu' or 'vulkan', not {name!r}")


def _read_option(name: str, value: Any) -> Any:
    if name == "device":
        return device_id(value)
    if name in ("strict", "keep"):
        return bool(value)
    if name not in ("timeout", "budget", "batch", "batch_delay"):
        known = ", ".join(OptionChanges.__annotations__)
        raise InvalidArgument(f"there is no option {name!r}; the options are {known}")
    if value is None or (name == "batch_delay" and value == 0):
        return 0
    if not isinstance(value, numbers.Real) or not float(value) > 0:
        raise InvalidArgument(f"{name} must be a positive number or None, not {value!r}")
    limit = min(float(value), 2.0**62)
    return limit if name in ("timeout", "batch_delay") else max(1, int(limit))


def changed_options(options: Options, changes: Mapping[str, object]) -> Options:
    return options._replace(**{name: _read_option(name, value) for name, value in changes.items()})


@functools.lru_cache(maxsize=64)
def _for_future(options: Options) -> Options:
    return options._replace(report=True, copy=True)


class RemoteCallable(abc.ABC):
    """A subclass says how a call starts, and gets all the ways of making one."""

    _options = Options()

    @abc.abstractmethod
    def _start(
        self, args: Sequence[object], kwargs: Mapping[str, object], options: Options
    ) -> Started:
        """Sends the call without waiting for it."""

    def options(self, **changes: Unpack[OptionChanges]) -> Self:
        """The same callable with other options. Those not named stay as they are.

        device: "cpu", "opencl:N", "vulkan:N" or "auto".
        strict: a step that the device declines raises Unsupported instead of running on the CPU.
        keep: tensors in the result stay on the server, as Arrays.
        timeout: the seconds after which the call raises DeadlineExceeded.
        budget: the exec units after which the call raises LimitExceeded.
        batch: declares that the function treats each row of its tensors alone, so that concurrent
            calls may be merged, up to this many rows.
        batch_delay: the seconds for which such a call waits for others.
        """
        return self._with(changed_options(self._options, changes))

    def _with(self, options: Options) -> Self:
        changed = copy.copy(self)
        changed._options = options
        return changed

    def _in_module(self, client: Client, values: Sequence[object]) -> Function:
        """As a function that the client has loaded, which takes such values and needs no others."""
        raise InvalidArgument(f"{self!r} is not a function of a module, nor a @td.function")

    def __call__(self, /, *args: object, **kwargs: object) -> Any:
        client, request, convert = self._start(args, kwargs, self._options)
        return convert(client._finish(request)) if convert else client._finish(request)

    def explain(self, /, *args: object, **kwargs: object) -> Report:
        """Makes the call, and reports its result with each step's device, reason and time."""
        client, request, convert = self._start(
            args, kwargs, self._options._replace(report=True, trace=True)
        )
        return finish_report(request, client._maker(), convert)

    def submit(self, /, *args: object, **kwargs: object) -> Future:
        """Starts the call. NumPy arguments are copied, so they may be changed at once."""
        client, request, convert = self._start(args, kwargs, _for_future(self._options))
        return client._completer.watch(request, client._maker(), convert)
