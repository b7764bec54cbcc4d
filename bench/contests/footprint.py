"""What starting and idling cost, and how time and memory grow with the work."""

import concurrent.futures
import contextlib
import multiprocessing
import os
import runpy
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import tensord as td
from harness import THREADS, Figure, Trial

FIRST_RESULT = """
import time
start = time.perf_counter()
import tensord as td
with td.connect():
    assert float(td.sum(td.asarray([1.0, 2.0], device="cpu") * 2)) == 6
    print(time.perf_counter() - start)
"""
STARTS = 5
IDLE_SECONDS = 2
GROWTH = 10
# Of the cost of a unit of work. Caches explain some growth, and a quadratic cost would make it 10.
MOST_GROWTH = 1.5
# Less is lost in the allocators' steps.
LEAST_BYTES = 2 << 20


def processor_seconds(pid: int) -> float:
    """Of all its threads, from the clock that clock_getcpuclockid would name."""
    return time.clock_gettime(~pid << 3 | 2)


def peak_bytes(pid: int) -> int:
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) << 10


def start_and_idle(_: float) -> list[Figure]:
    command = [sys.executable, "-c", FIRST_RESULT]
    start = statistics.median(float(subprocess.check_output(command)) for _ in range(STARTS))
    with td.connect(threads=THREADS) as client:
        assert client.server_pid
        square = td.ones((512, 512))
        assert float(td.max(square @ square)) == 512
        time.sleep(0.1)
        before = processor_seconds(client.server_pid)
        time.sleep(IDLE_SECONDS)
        idle = (processor_seconds(client.server_pid) - before) / IDLE_SECONDS
    return [
        Figure("import, connect and a first result", start, "s", below=0.5),
        Figure("an idle server's share of a core", idle * 100, "%", below=0.01),
    ]


# Each of these sets up work of a size, and gives what is to be measured.
Work = Callable[[], None]


def many_functions(client: td.Client, size: int) -> Work:
    function = (
        ".func f{0}(x: int) -> int\n .reg k: int\n LoadI k, {0}\n AddI x, x, k\n Ret x\n.end\n"
    )
    text = "".join(map(function.format, range(size)))

    def work() -> None:
        module = client.load(td.assemble(text))
        assert all(module[f"f{i}"](1) == i + 1 for i in range(0, size, 10))

    return work


def long_function(client: td.Client, size: int) -> Work:
    part = "    for i in range(x % 3):\n        x = x + {0} if x % 2 else x // 2\n"
    source = "def f(x):\n" + "".join(map(part.format, range(size))) + "    return x\n"
    compiled = td.function

    def work() -> None:
        with tempfile.NamedTemporaryFile("w", suffix=".py") as file:
            print(source, file=file, flush=True)
            function = runpy.run_path(file.name)["f"]
            assert compiled(function)(7) == function(7)

    return work


def deep_model(client: td.Client, size: int) -> Work:
    from onnx import TensorProto, helper, numpy_helper

    from tensord.onnx import import_model

    nodes, weights = [], []
    for i in range(size):
        weights.append(numpy_helper.from_array(np.eye(32, dtype=np.float32)[::-1], f"w{i}"))
        nodes.append(helper.make_node("MatMul", [f"x{i}", f"w{i}"], [f"y{i}"]))
        nodes.append(helper.make_node("Relu", [f"y{i}"], [f"z{i}"]))
        nodes.append(helper.make_node("Max", [f"z{i}", f"x{i}"], [f"x{i + 1}"]))
    first, last = (
        helper.make_tensor_value_info(f"x{i}", TensorProto.FLOAT, ["batch", 32]) for i in (0, size)
    )
    graph = helper.make_graph(nodes, "deep", [first], [last], weights)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)])

    def work() -> None:
        main = client.load(import_model(model))["main"].options(device="cpu")
        assert (main(np.ones((4, 32), np.float32)) == 1).all()

    return work


def wide_graph(client: td.Client, size: int) -> Work:
    def work() -> None:
        x = td.ones(100, device="cpu")
        assert float(td.sum(td.stack([x * i for i in range(size)]))) == 50 * size * (size - 1)

    return work


def large_tensor(client: td.Client, size: int) -> Work:
    x = np.ones(size, np.float32)

    def work() -> None:
        assert np.asarray(td.asarray(x, device="cpu") * 2)[-1] == 2

    work()  # What fresh pages cost varies tenfold, on a virtual machine.
    return work


def many_clients(client: td.Client, size: int) -> Work:
    code = td.assemble(".func same(x: int) -> int\n Ret x\n.end\n")

    def work() -> None:
        with contextlib.ExitStack() as stack:
            others = [stack.enter_context(td.connect(client.endpoint)) for _ in range(size)]
            functions = [other.load(code)["same"] for other in others]
            assert all(function(i) == i for i in range(10) for function in functions)

    return work


USUAL_SIZES = {
    many_functions: 2000,
    long_function: 50,
    deep_model: 300,
    wide_graph: 1000,
    large_tensor: 4 << 20,
    many_clients: 12,
}


def measure(prepare: Callable[[td.Client, int], Work], size: int) -> tuple[float, int]:
    """The processor time, and the rise in peak memory, of this process and its server together."""
    with td.connect(threads=THREADS) as client:
        assert client.server_pid
        both = os.getpid(), client.server_pid
        prepare(client, 2)()
        peak = sum(map(peak_bytes, both))
        work = prepare(client, size)
        seconds = sum(map(processor_seconds, both))
        work()
        return sum(map(processor_seconds, both)) - seconds, sum(map(peak_bytes, both)) - peak


def growth(_: float) -> list[Figure]:
    figures = []
    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as fresh:
        for prepare, size in USUAL_SIZES.items():
            usual, large = (
                fresh.submit(measure, prepare, n).result() for n in (size, size * GROWTH)
            )
            name = f"{prepare.__name__.replace('_', ' ')}, {size} to {size * GROWTH}"
            seconds, peak = large[0] / usual[0], large[1] / max(usual[1], LEAST_BYTES)
            figures.append(Figure(f"{name}: time", seconds, "x", GROWTH * MOST_GROWTH))
            figures.append(Figure(f"{name}: memory", peak, "x", GROWTH * MOST_GROWTH))
    return figures


TRIALS = [Trial("start and idle", start_and_idle), Trial("growth", growth)]
