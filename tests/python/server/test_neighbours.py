"""What a greedy, careless or stalled client cannot do to the others."""

import contextlib
import itertools
import os
import resource
import signal
import socket
import struct
import time
import urllib.request
from pathlib import Path
from urllib.parse import urlsplit

import msgpack
import numpy as np
import pytest
import zmq

import tensord as td
from serving import FUNCTIONS, eventually, serve

MIB = 1 << 20
ROW = np.arange(3, dtype=np.float32)[None]
ENDLESS = td.assemble("""
.kernel float32 stuck(x: array<float32, 2>)
again:
    Jmp again
.end
.func kernel(x: tensor)
    .reg arguments: tuple<tensor>
    Pack arguments, x
    GpuLaunch stuck, [1], [], arguments, 0
    RetV
.end
""")


@pytest.fixture
def start(team):
    """Starts a server without keys, and gives a client of its ipc endpoint."""

    def run(*lines, **options):
        (team.folder / "open.conf").write_text("\n".join(["insecure = true", "drain = 0", *lines]))
        team.socket = f"ipc://{team.folder}/s"
        arguments = ["--config", team.folder / "open.conf", "--log-level", "error"]
        arguments += ["--listen", "tcp://127.0.0.1:*", "--listen", team.socket]
        running = serve(team.program, *arguments, **options)
        team.process, team.endpoint = team.stack.enter_context(running)
        team.process.stdout.readline()
        return team.functions("owner")

    return run


class Careless:
    """A client that reads only when it is told to."""

    def __init__(self, team, routing_id=None):
        self.socket = team.stack.enter_context(zmq.Context.instance().socket(zmq.DEALER))
        self.socket.linger, self.socket.rcvhwm, self.socket.rcvtimeo = 0, 1, 60_000
        if routing_id:
            self.socket.routing_id = routing_id
        self.socket.connect(team.endpoint)
        self.ids, self.fields = itertools.count(1), {"version": 1}

    def begin(self):
        self.fields["session"] = self.ask("hello")["session"]
        code = td.assemble(FUNCTIONS.read_text())
        self.fields["module"] = self.ask("load", code, size=len(code))["module"]
        return self

    def send(self, op, *frames, **fields):
        header = self.fields | {"id": next(self.ids), "op": op} | fields
        self.socket.send_multipart([msgpack.packb(header), *frames])

    def ask(self, op, *frames, **fields):
        self.send(op, *frames, **fields)
        return msgpack.unpackb(self.socket.recv_multipart()[0])


def dial(team, url):
    address = urlsplit(url)
    return team.stack.enter_context(socket.create_connection((address.hostname, address.port), 60))


def greet(team, **properties):
    """Shakes hands as a DEALER of ZMTP 3.0, for what libzmq would not send."""
    connection = dial(team, team.endpoint)
    ready = b"\x05READY"
    for name, value in ({"Socket-Type": "DEALER"} | properties).items():
        ready += bytes([len(name)]) + name.encode() + struct.pack(">I", len(value)) + value.encode()
    connection.sendall((b"\xff" + bytes(8) + b"\x7f\x03\x00NULL").ljust(64, b"\0"))
    stream = team.stack.enter_context(connection.makefile("rb"))
    stream.read(64)
    connection.sendall(bytes([4, len(ready)]) + ready)
    stream.read(stream.read(2)[1])
    return connection, stream


def test_endless_kernels_in_many_sessions_hold_up_nobody(team, start):
    owner, functions = start()
    endless = []
    for _ in range(6):
        kernel = team.connect("owner").load(ENDLESS)["kernel"]
        endless += [kernel.submit(ROW) for _ in range(3)]
    eventually(lambda: owner.status()["calls_total"] == len(endless))
    np.testing.assert_array_equal(functions["scale"].options(timeout=60)(ROW, 2)[0], 2 * ROW)
    assert all(future.cancel() for future in endless)
    eventually(lambda: owner.status()["requests_running"] + owner.status()["requests_waiting"] == 0)


def test_calls_that_wait_for_a_hung_device_hold_up_no_others(team, start):
    owner, functions = start()
    owner.asarray(ROW, device="vulkan")
    tasks = Path(f"/proc/{team.process.pid}/task").iterdir()
    (driver,) = [int(pid) for task in tasks for pid in (task / "children").read_text().split()]
    os.kill(driver, signal.SIGSTOP)
    try:
        scales = [team.functions("owner")[1]["scale"].options(device="vulkan") for _ in range(6)]
        waiting = [scale.submit(ROW, 2) for scale in scales * 3]
        eventually(lambda: owner.status()["calls_total"] == len(waiting))
        np.testing.assert_array_equal(functions["scale"](ROW, 2)[0], 2 * ROW)
        assert not any(future.done() for future in waiting)
    finally:
        os.kill(driver, signal.SIGCONT)
    for future in waiting:
        np.testing.assert_array_equal(future.result()[0], 2 * ROW)


def test_unread_replies_count_as_memory(team, start):
    owner, functions = start("memory = 8MiB")
    deaf = Careless(team).begin()
    for _ in range(40):
        deaf.send("call", function="echo", args=[[True, "x" * MIB, [], []]])
        eventually(lambda: not owner.status()["requests_running"])
    eventually(lambda: owner.status()["calls_total"] == 40)
    assert owner.status()["errors_total"]["LimitExceeded"] > 0
    assert owner.status()["user_memory_bytes"]["anonymous"] > 2 * MIB
    assert functions["divide"](6, 3) == 2
    assert len({msgpack.unpackb(deaf.socket.recv())["id"] for _ in range(40)}) == 40
    eventually(lambda: owner.status()["memory_bytes"] < MIB)


@pytest.mark.parametrize("limit", ["unread_replies = 10", "memory = 1MiB"])
def test_a_session_that_reads_nothing_is_ended(team, start, limit):
    owner, functions = start(limit, "lease = 1h")
    deaf = Careless(team).begin()

    def ended():
        for _ in range(200):
            deaf.send("status")
        return owner.status()["clients"] == 1

    eventually(ended)
    assert functions["divide"](6, 3) == 2


def test_replies_that_a_stalled_peer_never_takes_are_freed(team, start):
    owner, _ = start("longest_lease = 2s")
    stalled = Careless(team).begin()
    for _ in range(8):
        tensor = {"dtype": "uint8", "shape": [8 * MIB]}
        stalled.send("call", bytes(8 * MIB), function="identity", args=[tensor])
    eventually(lambda: owner.status()["calls_total"] == 8)
    eventually(lambda: owner.status()["memory_bytes"] < MIB)


def test_handles_count_as_memory_and_a_full_client_can_still_free_them(start):
    owner, _ = start("memory = 256KiB")
    array, opened = owner.asarray(7), []
    token = array.share()
    with pytest.raises(td.LimitExceeded, match="this client may use"):
        opened.extend(owner.open(token) for _ in range(10_000))
    assert owner.status()["arrays"] == len(opened) + 2
    array.revoke()
    eventually(lambda: owner.status()["memory_bytes"] < 128 << 10)
    assert int(owner.open(array.share())) == 7


def test_empty_frames_count_as_memory(team, start):
    start("memory = 1MiB")
    peer, tensor = Careless(team).begin(), {"dtype": "uint8", "shape": [0]}
    assert "result" in peer.ask("upload", b"", tensor=tensor)
    assert peer.ask("upload", *[b""] * 20_000, tensor=tensor)["error"]["status"] == "LimitExceeded"


def test_idle_connections_cannot_use_up_the_descriptors(team, start):
    owner, functions = start(
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (40, 99))
    )
    idle = [dial(team, team.endpoint) for _ in range(120)]
    assert idle[-1].recv(1) == b""
    with pytest.raises(td.ConnectionLost):
        team.connect("owner")
    np.testing.assert_array_equal(owner.asarray(ROW, device="vulkan"), ROW)
    for connection in idle:
        connection.close()
    descriptors = Path(f"/proc/{team.process.pid}/fd")
    eventually(lambda: len(list(descriptors.iterdir())) < 40)
    assert functions["divide"](6, 3) == team.functions("owner")[1]["divide"](4, 2)


def test_idle_connections_to_the_metrics_give_way(team, start):
    start("metrics = 127.0.0.1:*")
    url = team.process.stdout.readline().split()[-1]
    idle = [dial(team, url) for _ in range(100)]
    for connection in idle[-30:]:
        connection.sendall(b"GET /")
    assert idle[0].recv(1) == b""
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
        assert b"tensord_clients 1\n" in response.read()


def test_an_oversized_frame_ends_only_its_own_connection(team, start):
    _, functions = start()
    connection, stream = greet(team)
    connection.sendall(b"\x02" + struct.pack(">Q", (1 << 30) + 1))
    assert stream.read() == b""
    assert functions["divide"](6, 3) == 2


def test_an_unfinished_message_holds_up_nobody(team, start):
    owner, functions = start()
    connection, _ = greet(team)
    connection.sendall(b"\x01\x03abc" * 1000 + b"\x01\x09half")
    assert functions["divide"](6, 3) == 2
    assert owner.status()["errors_total"]["ProtocolError"] == 0


def test_a_handshake_cannot_claim_an_identity(team, start):
    start()
    connection, stream = greet(team, **{"User-Id": "owner"})
    hello = msgpack.packb({"version": 1, "id": 1, "op": "hello"})
    connection.sendall(bytes([0, len(hello)]) + hello)
    assert msgpack.unpackb(stream.read(stream.read(2)[1]))["user"] == "anonymous"


def test_a_routing_id_that_is_in_use_gains_nothing(team, start):
    start()
    first = Careless(team, b"same").begin()
    second = Careless(team, b"same")
    second.send("hello")
    assert not second.socket.poll(200)
    assert first.ask("call", function="divide", args=[6, 3])["result"] == 2


def test_a_plan_keeps_nothing_of_a_freed_array(start):
    owner, functions = start()
    for value in (1, 2):
        array = owner.asarray(ROW * value)
        result = functions["scale"].submit(array, 2)
        array.free()
        np.testing.assert_array_equal(result.result()[0], 2 * value * ROW)
    del result
    eventually(lambda: owner.status()["device_memory_bytes"]["cpu"] == 0)


def test_a_server_that_was_held_up_ends_no_lease(team, start):
    owner, _ = start("lease = 2s")
    array = owner.asarray(7)
    team.process.send_signal(signal.SIGSTOP)
    time.sleep(2.2)
    team.process.send_signal(signal.SIGCONT)
    assert int(array) == 7


@pytest.mark.slow
def test_a_server_that_stops_answering_is_given_up(team, start):
    _, functions = start()
    team.process.send_signal(signal.SIGSTOP)
    with contextlib.ExitStack() as stack:
        stack.callback(team.process.send_signal, signal.SIGCONT)
        assert isinstance(functions["spin"].submit().exception(60), td.ConnectionLost)
    assert functions["divide"](6, 3) == 2
