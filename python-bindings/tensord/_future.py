"""Calls that run while the caller goes on."""

from __future__ import annotations

import concurrent.futures
import threading
from collections.abc import Callable, Generator
from typing import Any, TypeAlias

from tensord import _native
from tensord._report import Report

# How long the thread that completes futures stays for more work.
_IDLE_SECONDS = 1.0


_Convert: TypeAlias = Callable[[Any], Any] | None


def finish_report(request: _native.Request, maker: _native.Maker, convert: _Convert) -> Report:
    answer = _native.finish(request, maker)
    return Report._from_native(convert(answer[0]) if convert else answer[0], *answer[1:])


class Future(concurrent.futures.Future[Any]):
    """A call in flight. It can be awaited, and cancelled while it runs."""

    # To the base class the call is pending until its answer is here, which is what lets it be
    # cancelled at any time.

    def __init__(self, request: _native.Request) -> None:
        super().__init__()
        self._request: _native.Request | None = request
        self._report: Report

    @property
    def report(self) -> Report:
        """The call's report. Waits and raises as `result` does."""
        self.result()
        return self._report

    def running(self) -> bool:
        return not self.done()

    def cancel(self) -> bool:
        request = self._request
        cancelled = super().cancel()
        if cancelled and request is not None:
            _native.cancel(request)
        return cancelled

    def __await__(self) -> Generator[Any, None, Any]:
        import asyncio  # Slow to import, and already loaded if anything is being awaited.

        return asyncio.wrap_future(self).__await__()

    def _complete(self, maker: _native.Maker, convert: _Convert) -> None:
        request, self._request = self._request, None
        if request is None or not self.set_running_or_notify_cancel():
            return
        try:
            self._report = finish_report(request, maker, convert)
        except Exception as error:
            self.set_exception(error)
        else:
            self.set_result(self._report.result)


class Completer:
    """Completes a connection's futures, on a thread that exists only while there are any."""

    def __init__(self, connection: _native.Connection) -> None:
        self._connection = connection
        self._pending: dict[int, tuple[Future, _native.Maker, _Convert]] = {}
        self._lock = threading.Lock()
        self._running = False

    def watch(self, request: _native.Request, maker: _native.Maker, convert: _Convert) -> Future:
        future = Future(request)
        with self._lock:
            self._pending[id(request)] = future, maker, convert
            _native.watch(request)
            if not self._running:
                threading.Thread(target=self._run, name="tensord futures", daemon=True).start()
                self._running = True
        return future

    def _run(self) -> None:
        while True:
            if tag := _native.wait_any(self._connection, _IDLE_SECONDS):
                Future._complete(*self._pending.pop(tag))
                continue
            with self._lock:
                if not self._pending:
                    self._running = False
                    return
