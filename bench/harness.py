"""Times contestants fairly: each in its own process, taking turns, with its results checked."""

import contextlib
import math
import multiprocessing
import os
import signal
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any

THREADS = 2
TURNS = 7
TURN_SECONDS = 0.3
# Slow contests get fewer turns.
LEAST_TURNS = 3
CONTEST_SECONDS = 8
# Long enough for worker threads to stop spinning, where they cannot be stopped outright.
SETTLE_SECONDS = 0.05


@dataclass(frozen=True)
class Entry:
    """What a contestant does. `audit` runs after the timing, and lists rules that were broken.

    If what `run` gives stays on a device, `fetch` turns it into a result to check, untimed.
    If `memory` gives a peak, in bytes, ours must be at most the peers'.
    """

    run: Callable[[], Any]
    audit: Callable[[], Sequence[str]] = tuple
    fetch: Callable[[Any], Any] = lambda result: result
    memory: Callable[[], int] | None = None


@dataclass(frozen=True)
class League:
    """A target for the geometric mean of several contests' ratios."""

    name: str
    least_mean: float


@dataclass(frozen=True)
class Contest:
    """`ours` and each peer set up an Entry in a new process, so they must pickle."""

    name: str
    ours: Callable[[], Entry]
    peers: dict[str, Callable[[], Entry]]
    check: Callable[[Any, Any], None]  # raises AssertionError unless our result is the peer's
    least_ratio: float  # of the fastest peer's time to ours
    unranked: tuple[str, ...] = ()  # peers that are reported, but set no target
    league: League | None = None


@dataclass(frozen=True)
class Timing:
    """Seconds for one run: the median of all, and the quartiles."""

    low: float
    median: float
    high: float


@dataclass(frozen=True)
class Outcome:
    name: str
    ours: Timing
    peers: dict[str, Timing]
    ratio: float
    failures: list[str]
    peak_bytes: dict[str, int]


@dataclass(frozen=True)
class Figure:
    """A measurement that has no peer. If it has a target, it must stay below that."""

    name: str
    value: float
    unit: str = ""
    below: float | None = None

    @property
    def missed(self) -> bool:
        return self.below is not None and not self.value < self.below


@dataclass(frozen=True)
class Trial:
    """`run` takes the seconds that a trial of endurance should last."""

    name: str
    run: Callable[[float], Sequence[Figure]]


def take_turn(entry: Entry) -> list[float]:
    times: list[float] = []
    while not times or sum(times) < TURN_SECONDS:
        start = time.perf_counter()
        entry.run()
        times.append(time.perf_counter() - start)
    # The others have had the caches, which matters unless one run fills the turn.
    return times[1:] or times


def serve(prepare: Callable[[], Entry], pipe: Connection) -> None:
    entry = prepare()
    pipe.send(entry.fetch(entry.run()))
    with contextlib.suppress(EOFError):
        while True:
            action = pipe.recv()
            pipe.send(action(entry))


def audit(entry: Entry) -> Sequence[str]:
    return entry.audit()


def peak_memory(entry: Entry) -> int:
    return entry.memory() if entry.memory else 0


class Contestant:
    """A process that is frozen outside its turns, so that its idle workers take nobody's time."""

    def __init__(self, pid: int, pipe: Connection) -> None:
        self._pid = pid
        self._pipe = pipe
        self.result = self._answer()

    def ask(self, action: Callable[[Entry], Any]) -> Any:
        os.kill(self._pid, signal.SIGCONT)
        self._pipe.send(action)
        return self._answer()

    def _answer(self) -> Any:
        answer = self._pipe.recv()
        os.kill(self._pid, signal.SIGSTOP)
        time.sleep(SETTLE_SECONDS)
        return answer


@contextlib.contextmanager
def start(prepare: Callable[[], Entry]) -> Iterator[Contestant]:
    context = multiprocessing.get_context("spawn")
    near, far = context.Pipe()
    process = context.Process(target=serve, args=(prepare, far))
    process.start()
    far.close()
    assert process.pid is not None
    try:
        yield Contestant(process.pid, near)
    finally:
        near.close()
        os.kill(process.pid, signal.SIGCONT)
        process.join()


def hold(contest: Contest) -> Outcome:
    with contextlib.ExitStack() as stack:
        everyone = [stack.enter_context(start(p)) for p in (contest.ours, *contest.peers.values())]
        times: list[list[float]] = [[] for _ in everyone]
        end = time.perf_counter() + CONTEST_SECONDS
        for turn in range(TURNS):
            if turn >= LEAST_TURNS and time.perf_counter() > end:
                break
            for contestant, record in zip(everyone, times, strict=True):
                record += contestant.ask(take_turn)
        names = ["tensord", *contest.peers]
        peaks = {
            n: b for n, each in zip(names, everyone, strict=True) if (b := each.ask(peak_memory))
        }
        failures = [failure for each in everyone for failure in each.ask(audit)]
    for name, peer in zip(contest.peers, everyone[1:], strict=True):
        try:
            contest.check(everyone[0].result, peer.result)
        except AssertionError as error:
            failures.append(f"the result differs from that of {name}: {error}")
    timings = {n: Timing(*statistics.quantiles(t)) for n, t in zip(names, times, strict=True)}
    ours = timings.pop("tensord")
    ranked = [name for name in contest.peers if name not in contest.unranked]
    ratio = min(timings[name].median for name in ranked) / ours.median
    for name in ranked:
        if peaks.get("tensord", 0) > peaks.get(name, math.inf):
            failures.append(f"the peak memory is above that of {name}")
    if ratio < contest.least_ratio:
        failures.append(f"the ratio is {ratio:.2f}, and must reach {contest.least_ratio:.2f}")
    return Outcome(contest.name, ours, timings, ratio, failures, peaks)
