"""Many clients make checked calls on every device, while they and the drivers are killed.

The numbers are small integers, so every result is exact.
"""

import contextlib
import itertools
import multiprocessing
import os
import random
import signal
import statistics
import time
from collections.abc import MutableSequence
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

import numpy as np
from numpy.testing import assert_array_equal
from numpy.typing import NDArray

import tensord as td
from harness import Figure, Trial
from shared_server import Server, shared_server

MODULE = Path(__file__).with_name("sharing.vasm")
CLIENTS, LEASE_SECONDS = 64, 5
TICK_SECONDS, TICKS_TO_KILL_A_CLIENT, TICKS_TO_KILL_A_DRIVER = 0.25, 2, 16
WARM_UP, WINDOW = 0.2, 0.2  # of the whole time


class Visitor:
    """One client, with a method for each kind of work."""

    def __init__(self, client: td.Client, seed: int) -> None:
        self.client = client
        self.module = client.load(MODULE)
        self.rng = np.random.default_rng(seed)

    def numbers(self, *shape: int) -> NDArray[np.float32]:
        return self.rng.integers(-8, 9, shape).astype(np.float32)

    def size(self, most: int) -> int:
        return int(self.rng.integers(1, most))

    def count(self, _: str) -> None:
        n = self.size(100_000)
        assert self.module["triangle"](n) == n * (n + 1) // 2

    def trap(self, _: str) -> None:
        with np.testing.assert_raises(ZeroDivisionError):
            self.module["divide"](1, 0)

    def add(self, device: str) -> None:
        x = self.numbers(self.size(20_000))
        add = self.module["add"].options(device=device, strict=True)
        for i, future in enumerate([add.submit(x, x + i) for i in range(3)]):
            assert_array_equal(future.result(), 2 * x + i)

    def add_over_several_frames(self, device: str) -> None:
        x = self.numbers(300_000)
        assert_array_equal(self.module["add"].options(device=device)(x, np.float32(1)), x + 1)

    def layer(self, device: str) -> None:
        x, weights = self.numbers(self.size(200), 64), self.numbers(64, 48)
        result = self.module["layer"].options(device=device, strict=True)(x, weights)
        assert_array_equal(result, np.maximum(np.einsum("ij,jk", x, weights), 0).sum(1))

    def lend_and_launch(self, device: str) -> None:
        x = self.numbers(self.size(5000))
        array = self.client.asarray(x, device=device)
        borrowed = self.client.open(array.share())
        self.module["scale_in_place"].options(strict=True)(3.0, array)
        assert_array_equal(borrowed, 3 * x)
        array.revoke()
        with np.testing.assert_raises(td.StaleHandle):
            np.asarray(borrowed)

    def load(self, _: str) -> None:
        k = self.size(1 << 20)
        source = f".func f(x: tensor) -> tensor\nTensorBinop x, add, x, {k}\nRet x\n.end"
        x = self.numbers(100)
        assert_array_equal(self.client.load(td.assemble(source))["f"](x), x + k)

    def give_up(self, _: str) -> None:
        name = ("scalar_loop", "tensor_loop", "kernel_loop")[self.size(4) - 1]
        loop, x = self.module[name], self.numbers(32, 32)
        assert loop.submit(x).cancel()
        with np.testing.assert_raises(td.DeadlineExceeded):
            loop.options(timeout=0.005)(x)


def visit(server: Server, devices: list[str], seed: int, tally: MutableSequence[int]) -> None:
    """Ends only by a signal, or by a wrong result or an error that has no excuse."""
    v, rng = Visitor(server.connect(), seed), random.Random(seed)
    anywhere, on_the_cpu = (
        [v.add, v.layer, v.lend_and_launch],
        [v.count, v.trap, v.load, v.give_up, v.add_over_several_frames],
    )
    while True:
        device = rng.choice(devices)
        try:
            rng.choice(anywhere + on_the_cpu if device == "cpu" else anywhere)(device)
            tally[devices.index(device)] += 1
        except td.DeviceLost:
            if device == "cpu":
                raise


def kill_a_driver(server: Server, rng: random.Random) -> None:
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        tasks = Path(f"/proc/{server.pid}/task").iterdir()
        drivers = [int(pid) for task in tasks for pid in (task / "children").read_text().split()]
        if drivers:
            os.kill(rng.choice(drivers), signal.SIGKILL)


class Crowd:
    """The clients' processes. One that ends is replaced."""

    def __init__(self, server: Server, devices: list[str]) -> None:
        self.server, self.devices = server, devices
        self.context = multiprocessing.get_context("fork")
        self.tallies: list[Any] = [self.context.RawArray("q", len(devices)) for _ in range(CLIENTS)]
        self.seeds = itertools.count()
        self.processes = [self.start(seat) for seat in range(CLIENTS)]
        self.killed = self.failed = 0

    def start(self, seat: int) -> BaseProcess:
        arguments = (self.server, self.devices, next(self.seeds), self.tallies[seat])
        process = self.context.Process(target=visit, args=arguments, daemon=True)
        process.start()
        return process

    def replace_the_dead(self) -> None:
        for seat, process in enumerate(self.processes):
            if process.exitcode is not None:
                self.killed += process.exitcode == -signal.SIGKILL
                self.failed += process.exitcode != -signal.SIGKILL
                self.processes[seat] = self.start(seat)

    def close(self) -> None:
        for process in self.processes:
            process.kill()
        for process in self.processes:
            process.join()
            self.failed += process.exitcode != -signal.SIGKILL


def soak(seconds: float) -> list[Figure]:
    rng = random.Random(0)
    resident: dict[float, float] = {}  # by the part of the time that has passed
    with shared_server(f"lease = {LEASE_SECONDS}") as server, server.connect() as monitor:
        devices = [device.id for device in monitor.devices()]
        with contextlib.closing(Crowd(server, devices)) as crowd:
            start = time.monotonic()
            for tick in itertools.count(1):
                time.sleep(TICK_SECONDS)
                if (passed := (time.monotonic() - start) / seconds) > 1:
                    break
                resident[passed] = monitor.status()["resident_memory_bytes"] / 2**20
                crowd.replace_the_dead()
                if tick % TICKS_TO_KILL_A_CLIENT == 0:
                    rng.choice(crowd.processes).kill()
                if tick % TICKS_TO_KILL_A_DRIVER == 0:
                    kill_a_driver(server, rng)
        end = time.monotonic() + 6 * LEASE_SECONDS
        while (status := monitor.status())["memory_bytes"] > 1 << 16 and time.monotonic() < end:
            time.sleep(TICK_SECONDS)
    early, late = (
        statistics.median(size for at, size in resident.items() if first <= at <= first + WINDOW)
        for first in (WARM_UP, 1 - WINDOW)
    )
    done = [sum(tally[i] for tally in crowd.tallies) for i in range(len(devices))]
    return [
        Figure("calls", status["calls_total"]),
        Figure("devices that did no work", done.count(0), below=1),
        Figure("clients killed", crowd.killed),
        Figure("drivers restarted", sum(status["device_restarts_total"].values())),
        Figure("wrong results and unexpected errors", crowd.failed, below=1),
        Figure("resident memory after warm-up", early, "MiB"),
        Figure("its growth", (late / early - 1) * 100, "%", below=5),
        Figure("memory still charged at the end", status["memory_bytes"] / 1024, "KiB", below=64),
    ]


TRIALS = [Trial("soak", soak)]
