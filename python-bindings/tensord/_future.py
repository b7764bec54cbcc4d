"""Calls that run while the caller goes on.

Whoever waits for a result reads it, since handing each to another thread costs more than a short
call does. A background thread completes the rest: at once if something is to be told of them, and
otherwise within a moment.
"""

from __future__ import annotations

import concurrent.futures
import threading
import time
from collections.abc import Callable, Generator
from typing import Any, TypeAlias

from tensord import _native
from tensord._report import Report

# How long the background thread stays for more work.
_IDLE_SECONDS = 1.0
# How long it leaves answers to their callers, and how long a caller may overlook a cancellation.
_MOMENT_SECONDS = 0.02

_Convert: TypeAlias = Callable[[Any], Any] | None


def finish_report(request: _native.Request, maker: _native.Maker, convert: _Convert) -> Report:
    answer = _native.finish(request, maker)
    return Report._from_native(convert(answer[0]) if convert else answer[0], *answer[1:])


class _Waiters(list[Any]):
    """Where `concurrent.futures.wait` and `as_completed` ask to be told."""

    __slots__ = ("completer",)
    completer: Completer

    def append(self, waiter: Any) -> None:
        super().append(waiter)
        self.completer.hurry()


class Future(concurrent.futures.Future[Any]):
    """A call in flight. It can be awaited, and cancelled while it runs."""

    # To the base class the call is pending until its answer is here, which is what lets it be
    # cancelled at any time.

    def __init__(
        self,
        completer: Completer,
        request: _native.Request,
        maker: _native.Maker,
        convert: _Convert,
    ) -> None:
        super().__init__()
        self._waiters = _Waiters()
        self._waiters.completer = self._completer = completer
        # The thread that takes this out completes the future.
        self._call = [(request, maker, convert)]
        self._costs: tuple[Any, ...] = ()

    @property
    def report(self) -> Report:
        """The call's report. Waits and raises as `result` does."""
        return Report._from_native(self.result(), *self._costs)

    def result(self, timeout: float | None = None) -> Any:
        return super().result(self._wait(timeout))

    def exception(self, timeout: float | None = None) -> BaseException | None:
        return super().exception(self._wait(timeout))

    def done(self) -> bool:
        self._try_to_complete(0)
        return super().done()

    def running(self) -> bool:
        return not self.done()

    def add_done_callback(self, fn: Callable[[concurrent.futures.Future[Any]], object]) -> None:
        super().add_done_callback(fn)
        self._completer.hurry()

    def cancel(self) -> bool:
        call = self._call[:]
        cancelled = super().cancel()
        if cancelled and call:
            _native.cancel(call[0][0])
        return cancelled

    def __await__(self) -> Generator[Any, None, Any]:
        import asyncio  # Slow to import, and already loaded if anything is being awaited.

        return asyncio.wrap_future(self).__await__()

    def _wait(self, timeout: float | None) -> float | None:
        """Gives what is left of the timeout."""
        if timeout is None:
            while not self._try_to_complete(_MOMENT_SECONDS) and not self.cancelled():
                pass
            return None
        end = time.monotonic() + timeout
        while True:
            left = max(end - time.monotonic(), 0)
            if self._try_to_complete(min(left, _MOMENT_SECONDS)) or not left or self.cancelled():
                return max(end - time.monotonic(), 0)

    def _try_to_complete(self, timeout: float) -> bool:
        """False if the answer has not come by then."""
        try:
            if not _native.wait(self._call[0][0], timeout):
                return False
            request, maker, convert = self._call.pop()
        except IndexError:
            return True
        del self._completer.pending[id(request)]
        if not self.set_running_or_notify_cancel():
            return True
        try:
            answer = _native.finish(request, maker)
            self._costs = answer[1:]
            result = convert(answer[0]) if convert else answer[0]
        except BaseException as error:
            self.set_exception(error)
            if not isinstance(error, Exception):
                raise
        else:
            self.set_result(result)
        return True


class Completer:
    """Holds a connection's unfinished futures, and has a thread only while there are any."""

    def __init__(self, connection: _native.Connection) -> None:
        self._connection = connection
        self.pending: dict[int, Future] = {}
        self._lock = threading.Lock()
        self._running = False
        self._wanted = threading.Event()

    def watch(self, request: _native.Request, maker: _native.Maker, convert: _Convert) -> Future:
        future = Future(self, request, maker, convert)
        with self._lock:
            self.pending[id(request)] = future
            _native.watch(request)
            if not self._running:
                threading.Thread(target=self._run, name="tensord futures", daemon=True).start()
                self._running = True
        return future

    def hurry(self) -> None:
        """Has the thread complete futures without delay, until none is left."""
        if not self._wanted.is_set():
            self._wanted.set()

    def _run(self) -> None:
        while True:
            if tag := _native.wait_any(self._connection, _IDLE_SECONDS):
                self._complete_all(tag)
                self._wanted.wait(_MOMENT_SECONDS)
                continue
            with self._lock:
                if not self.pending:
                    self._running = False
                    return

    def _complete_all(self, tag: int) -> None:
        while tag:
            # Its caller may have been quicker, and a later request may have the same tag by now.
            if future := self.pending.get(tag):
                future._try_to_complete(0)
            tag = _native.wait_any(self._connection, 0)
        with self._lock:
            if not self.pending:
                self._wanted.clear()
