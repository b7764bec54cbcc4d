"""The names for tasks and channels. Only compiled code can use them: see compiler/tasks.py."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Generic, NoReturn, TypeVar

from tensord.errors import Unsupported

T = TypeVar("T")


def _outside(name: str) -> NoReturn:
    raise Unsupported(f"td.{name} can be used only in a @td.function and in what it calls")


class Task(Generic[T]):
    """What `spawn` gives."""

    def result(self) -> T:
        """Waits for the task to end, and returns what it returned or raises what it raised."""
        _outside("Task")

    def done(self) -> bool:
        """Whether it has ended."""
        _outside("Task")

    def cancel(self) -> None:
        """Has the task raise CancelledError where it waits, now or next."""
        _outside("Task")


class Channel(Generic[T]):
    """A queue between tasks, with room for `capacity` items of one type."""

    def __init__(self, capacity: int = 1) -> None:
        _outside("Channel")

    def send(self, item: T) -> None:
        """Waits for room. Raises ValueError if the channel is closed."""
        _outside("Channel")

    def receive(self) -> T:
        """Waits for an item. Raises EOFError if the channel is closed and empty."""
        _outside("Channel")

    def close(self) -> None:
        """Ends the sending. What was sent can still be received."""
        _outside("Channel")

    def __iter__(self) -> Iterator[T]:
        """Receives until the channel is closed and empty."""
        _outside("Channel")


def spawn(function: Callable[..., T], /, *args: Any, device: str | None = None) -> Task[T]:
    """Starts a task that runs `function(*args)`, on `device` or else on this task's."""
    _outside("spawn")


def gather(*tasks: Any) -> Any:
    """The results of several tasks, as a tuple, or of one list of them, as a list.

    The first to fail cancels the rest, and its exception is raised once they have ended.
    """
    _outside("gather")


def wait_any(*sources: Any) -> int:
    """The index of the first task that has ended or channel that can be received from.

    It takes several, or one list of them, and waits until there is one.
    """
    _outside("wait_any")


def pause() -> None:
    """Lets the other tasks have a turn."""
    _outside("pause")
