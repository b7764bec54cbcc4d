"""How long a client waits while others loop for ever, and how soon a cancelled call stops."""

import contextlib
import random
import time
from pathlib import Path

import numpy as np

import tensord as td
from harness import Figure, Trial
from shared_server import shared_server

MODULE = Path(__file__).with_name("sharing.vasm")
LOOPS = {"scalar loop": "scalar_loop", "tensor loop": "tensor_loop", "cpu kernel": "kernel_loop"}
SQUARE = np.random.default_rng(0).standard_normal((512, 512), np.float32)
NEIGHBOURS, CALLS, CANCELLATIONS = 4, 1000, 20


def await_requests(client: td.Client, count: int) -> None:
    end = time.monotonic() + 60
    while (status := client.status())["requests_running"] + status["requests_waiting"] != count:
        if time.monotonic() > end:
            raise RuntimeError(f"the server never came to have {count} requests")


def latency(_: float) -> list[Figure]:
    """The small call has tensors, so it needs a worker as the loops do."""
    figures, x = [], np.arange(16, dtype=np.float32)
    with shared_server() as server, contextlib.ExitStack() as stack:
        client, *others = (stack.enter_context(server.connect()) for _ in range(NEIGHBOURS + 1))
        add = client.load(MODULE)["add"]
        for name, function in LOOPS.items():
            loops = [other.load(MODULE)[function].submit(SQUARE) for other in others]
            await_requests(client, NEIGHBOURS)
            times = []
            for i in range(CALLS):
                start = time.perf_counter()
                result = add(x, x + i)
                times.append(time.perf_counter() - start)
                np.testing.assert_array_equal(result, 2 * x + i)
            if not all(loop.cancel() for loop in loops):
                raise RuntimeError(f"a {name} ended by itself")
            await_requests(client, 0)
            median, p99 = np.percentile(times, [50, 99]) * 1e3
            figures.append(Figure(f"beside four {name}s, median", float(median), "ms"))
            figures.append(Figure(f"beside four {name}s, p99", float(p99), "ms", below=20))
    return figures


def cancellation(_: float) -> list[Figure]:
    """From cancel() until the server says that nothing runs."""
    figures, rng = [], random.Random(0)
    with shared_server() as server, server.connect() as client:
        module = client.load(MODULE)
        for name, function in LOOPS.items():
            times = []
            for _ in range(CANCELLATIONS):
                loop = module[function].submit(SQUARE)
                await_requests(client, 1)
                time.sleep(rng.uniform(0.01, 0.06))
                start = time.perf_counter()
                if not loop.cancel():
                    raise RuntimeError(f"a {name} ended by itself")
                await_requests(client, 0)
                times.append(time.perf_counter() - start)
            figures.append(Figure(f"{name}, slowest", max(times) * 1e3, "ms", below=100))
    return figures


TRIALS = [Trial("latency", latency), Trial("cancellation", cancellation)]
