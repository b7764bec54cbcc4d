"""Calls and tensors on their way to a server and back, against what carries them."""

import atexit
import subprocess
import sys
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harness import THREADS, Contest, Entry

PIPELINED = 1000
BULK_BYTES = 256 << 20
FRAME_BYTES = 1 << 20
MESSAGE = bytes(64)

# ZeroMQ's proxy, from a socket to itself, runs no Python.
ECHO = """
import sys, zmq
socket = zmq.Context().socket(zmq.ROUTER)
socket.hwm = 0
socket.bind(sys.argv[1])
print("listening on", socket.last_endpoint.decode(), flush=True)
zmq.proxy(socket, socket)
"""


def listening(*command: str) -> str:
    """Starts a server for as long as this process lasts, and gives its endpoint."""
    process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
    atexit.register(process.terminate)
    assert process.stdout
    return str(process.stdout.readline().split()[-1])


def echo_socket(endpoint: str) -> Any:
    import zmq

    socket: Any = zmq.Context.instance().socket(zmq.DEALER)
    socket.hwm = 0
    socket.connect(listening(sys.executable, "-c", ECHO, endpoint))
    return socket


def echo_in_turn() -> Entry:
    socket = echo_socket("ipc://*")

    def run() -> None:
        socket.send(MESSAGE)
        socket.recv()

    return Entry(run)


def echo_pipelined() -> Entry:
    socket = echo_socket("ipc://*")

    def run() -> None:
        for _ in range(PIPELINED):
            socket.send(MESSAGE)
        for _ in range(PIPELINED):
            socket.recv()

    return Entry(run)


def nothing() -> None:
    pass


def doubled(x: Any) -> Any:
    return x + x


def remote(function: Any) -> Any:
    import tensord as td

    client = td.connect(threads=THREADS)
    atexit.register(client.close)
    return td.function(function)


def empty_call() -> Entry:
    return Entry(remote(nothing))


def small_call() -> Entry:
    def audit() -> list[str]:
        return [] if np.array_equal(run(), x + x) else ["the result is wrong"]

    x = np.arange(16, dtype=np.float32)
    run = partial(remote(doubled), x)
    return Entry(run, audit, fetch=lambda result: None)


def pipelined_calls() -> Entry:
    function = remote(nothing)

    def run() -> None:
        for future in [function.submit() for _ in range(PIPELINED)]:
            future.result()

    return Entry(run)


def bulk() -> NDArray[Any]:
    return np.arange(BULK_BYTES // 4, dtype=np.int32)


def is_bulk(*parts: Any) -> bool:
    return np.array_equal(np.concatenate([np.frombuffer(p, np.int32) for p in parts]), bulk())


def up_and_down(tcp: bool) -> Entry:
    import tensord as td
    from tensord._program import PATH

    serve = PATH, "serve", "--listen", "tcp://127.0.0.1:*", "--insecure", "--log-level", "error"
    client = td.connect(listening(*serve)) if tcp else td.connect(threads=THREADS)
    data = bulk()
    return Entry(lambda: np.asarray(client.asarray(data)), fetch=is_bulk)


def echo_frames() -> Entry:
    """One message for each frame, so that both directions are busy at once."""
    socket = echo_socket("tcp://127.0.0.1:*")
    frames = np.split(bulk(), BULK_BYTES // FRAME_BYTES)

    def run() -> list[Any]:
        for frame in frames:
            socket.send(frame, copy=False)
        return [socket.recv(copy=False) for _ in frames]

    return Entry(run, fetch=lambda received: is_bulk(*received))


def copy_twice() -> Entry:
    data, up, down = (
        bulk(),
        np.empty(BULK_BYTES // 4, np.int32),
        np.empty(BULK_BYTES // 4, np.int32),
    )

    def run() -> NDArray[Any]:
        np.copyto(up, data)
        np.copyto(down, up)
        return down

    return Entry(run, fetch=is_bulk)


def check(ours: object, theirs: object) -> None:
    assert ours is theirs and ours is not False, "the data came back changed"


CONTESTS = [
    Contest("empty call", empty_call, {"ZeroMQ echo": echo_in_turn}, check, 0.8),
    Contest("small tensor call", small_call, {"ZeroMQ echo": echo_in_turn}, check, 0),
    Contest(
        f"{PIPELINED} calls pipelined",
        pipelined_calls,
        {"ZeroMQ echo": echo_pipelined},
        check,
        1 / 3,
    ),
    Contest(
        "256 MiB over TCP", partial(up_and_down, True), {"ZeroMQ echo": echo_frames}, check, 0.7
    ),
    Contest("256 MiB, private", partial(up_and_down, False), {"memcpy": copy_twice}, check, 0.4),
]
