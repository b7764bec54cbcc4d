"""Jobs against a loop of calls, a long job's memory, and merged calls against single ones."""

import contextlib
import itertools
import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator
from multiprocessing.synchronize import Barrier

import numpy as np
from numpy.typing import NDArray

import tensord as td
from harness import Figure, Trial
from shared_server import Server, shared_server

BATCH, ROUNDS, CLIENTS, SECONDS = 64, 5, 32, 2
Rows = NDArray[np.float32]


def dense_network(*sizes: int) -> tuple[bytes, Callable[[Rows], Rows]]:
    """The module, and the same in NumPy."""
    rng = np.random.default_rng(0)
    shapes = list(itertools.pairwise(sizes))
    layers = [rng.standard_normal(shape, np.float32) / shape[0] ** 0.5 for shape in shapes]
    lines = [f".const $w{i} float32[{m}, {n}] blob {i}" for i, (m, n) in enumerate(shapes)]
    lines += [".func main(x: tensor) -> tensor"]
    lines += [f"TensorMatmul x, x, $w{i}\nTensorUnop x, relu, x" for i in range(len(layers))]

    def reference(x: Rows) -> Rows:
        for layer in layers:
            x = np.maximum(x @ layer, 0)
        return x

    return td.assemble("\n".join([*lines, "Ret x", ".end"]), layers), reference


@contextlib.contextmanager
def owner() -> Iterator[td.Client]:
    """A client on ipc, where a loop of calls is at its fastest."""
    with tempfile.TemporaryDirectory() as folder:
        endpoint = f"ipc://{folder}/socket"
        with (
            shared_server(f"state = {folder}", f"listen = {endpoint}"),
            td.connect(endpoint) as client,
        ):
            yield client


def throughput(_: float) -> list[Figure]:
    """A job is timed from the end of its submission to its own, by the server's clock."""
    code, reference = dense_network(784, 1024, 1024, 10)
    x = np.random.default_rng(1).random((320 * BATCH, 784), np.float32)
    expected, loops, jobs, totals = reference(x), [], [], []
    with owner() as client:
        main = client.load(code)["main"]
        for _ in range(ROUNDS):
            start = time.perf_counter()
            rows = [main(x[at : at + BATCH]) for at in range(0, len(x), BATCH)]
            loops.append(time.perf_counter() - start)
            start = time.time()
            job = client.submit_job(main, x, batch_size=BATCH)
            submitted = time.time()
            result = job.result()
            totals.append(time.time() - start)
            jobs.append(job.info()["ended"] - submitted)
            job.delete()
            for actual in (np.concatenate(rows), result):
                np.testing.assert_allclose(actual, expected, rtol=1e-3, atol=1e-4)
    loop, running, total = (float(np.median(times)) for times in (loops, jobs, totals))
    return [
        Figure("a loop of calls", len(x) / loop, "1/s"),
        Figure("a job", len(x) / running, "1/s"),
        Figure("a job, with submitting and fetching", len(x) / total, "1/s"),
        Figure("the job's time over the loop's", running / loop, "", below=1 / 0.9),
    ]


def memory(_: float) -> list[Figure]:
    code, reference = dense_network(64, 64, 8)
    block = np.random.default_rng(1).random((1000, 64), np.float32)
    peaks = []
    with owner() as client:
        main = client.load(code)["main"]
        for count in (100_000, 1_000_000):
            items = np.broadcast_to(block, (count // 1000, 1000, 64)).reshape(-1, 64)
            job, peak = client.submit_job(main, items, batch_size=BATCH), 0
            while job.state != "done":
                peak = max(peak, client.status()["resident_memory_bytes"])
                time.sleep(0.01)
            np.testing.assert_allclose(job.result()[-1000:], reference(block), rtol=1e-3, atol=1e-4)
            peaks.append(peak / 2**20)
    return [
        Figure("resident during 100,000 items", peaks[0], "MiB"),
        Figure("resident during 1,000,000 items", peaks[1], "MiB", below=round(peaks[0] * 1.1, 1)),
    ]


def send_rows(
    server: Server,
    code: bytes,
    row: Rows,
    expected: Rows,
    gate: Barrier,
    counts: "multiprocessing.Queue[int]",
) -> None:
    with server.connect() as client:
        main = client.load(code)["main"]
        for function in (main, main.options(batch=BATCH)) * 2:
            gate.wait()
            end, count = time.monotonic() + SECONDS, 0
            while time.monotonic() < end:
                result = function(row)
                count += 1
            np.testing.assert_allclose(result, expected, rtol=1e-3, atol=1e-4)
            counts.put(count)


def merging(_: float) -> list[Figure]:
    code, reference = dense_network(784, 4096, 4096, 10)
    rows = np.random.default_rng(1).random((CLIENTS, 1, 784), np.float32)
    context = multiprocessing.get_context("fork")
    gate, counts = context.Barrier(CLIENTS + 1, timeout=120), context.Queue()
    with shared_server() as server:
        clients = [
            context.Process(
                target=send_rows, args=(server, code, row, reference(row), gate, counts)
            )
            for row in rows
        ]
        for process in clients:
            process.start()
        rates = []
        for _round in range(4):  # The first two make the plans.
            gate.wait()
            start = time.monotonic()
            rates.append(sum(counts.get(timeout=120) for _ in clients) / (time.monotonic() - start))
        for process in clients:
            process.join()
    return [
        Figure("single rows", rates[2], "1/s"),
        Figure("merged", rates[3], "1/s"),
        Figure("the merged time over the single", rates[2] / rates[3], "", below=0.333),
    ]


TRIALS = [Trial("throughput", throughput), Trial("memory", memory), Trial("merging", merging)]
