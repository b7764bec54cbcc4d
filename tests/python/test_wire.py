"""Speaks the protocol of docs/protocol.md with nothing but pyzmq and msgpack."""

import random
import re
import struct
import subprocess
import time
from pathlib import Path

import msgpack
import pytest

from raw_client import Peer, failure
from serving import FUNCTIONS, serve

SIX = struct.pack("<6f", 1, 2, 3, 4, 5, 6)
MATRIX = {"dtype": "float32", "shape": [2, 3]}


@pytest.fixture(scope="module")
def assemble(tensord_program, tmp_path_factory):
    def run(text):
        source = tmp_path_factory.mktemp("wire") / "m.vasm"
        source.write_text(text)
        subprocess.run([tensord_program, "asm", source, "-o", source.with_suffix("")], check=True)
        return source.with_suffix("").read_bytes()

    return run


@pytest.fixture(scope="module")
def code(assemble):
    return assemble(FUNCTIONS.read_text())


@pytest.fixture(scope="module")
def server(tensord_program):
    with serve(tensord_program, "--listen", "tcp://127.0.0.1:*", "--insecure") as running:
        yield running
    assert running[0].returncode == 0


@pytest.fixture
def connect(server, code):
    peers = []

    def run(**hello):
        peers.append(Peer(server[1], code, **hello))
        return peers[-1]

    yield run
    for peer in peers:
        if not peer.socket.closed:
            peer.socket.linger = 1000
            peer.send("goodbye", id=None)
            peer.socket.close()


@pytest.fixture
def peer(connect):
    return connect()


def test_the_documented_example_runs(server, assemble, tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[2] / "docs" / "protocol.md").read_text()
    (tmp_path / "twice.vbc").write_bytes(assemble(re.search(r"```vasm\n(.*?)```", page, re.S)[1]))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TENSORD_SERVER", server[1])
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], {})
    assert capsys.readouterr().out == "[3] (2.0, 4.0, 6.0)\n"


def test_a_module_is_described(peer):
    assert peer.description["metadata"] == {"purpose": "tests"}
    scale = next(f for f in peer.description["functions"] if f["name"] == "scale")
    assert scale["parameters"] == [
        {"name": "x", "type": "tensor", "dtype": "float32", "shape": ["batch", 3]},
        {"name": "by", "type": "float"},
    ]


def test_tensors_may_be_cut_anywhere_and_unknown_keys_are_ignored(peer):
    named = {"by": 2, "x": MATRIX | {"colour": "blue"}}
    reply = peer.call("scale", SIX[:5], b"", SIX[5:], named=named, later=msgpack.ExtType(1, b"ab"))
    assert reply["result"] == {"tuple": [MATRIX, 2]}
    assert struct.unpack("<6f", b"".join(peer.frames)) == (2, 4, 6, 8, 10, 12)


def test_every_kind_of_value_comes_back(peer):
    tensors = [{"dtype": "int8", "shape": [0, 2]}, {"dtype": "bool", "shape": [3]}]
    reply = peer.call("echo", b"\0\1\xff", args=[[True, "é\0", {"tuple": [1, 2.5]}, tensors]])
    assert reply["result"] == {"tuple": [True, "é\0", [1.0, 2.5], tensors]}
    assert peer.frames == [b"\0\1\1"]


def test_large_results_come_in_chunks(peer):
    data = random.Random(1).randbytes(2**21 + 1)
    peer.call("identity", data, args=[{"dtype": "uint8", "shape": [len(data)]}])
    assert [len(frame) for frame in peer.frames] == [2**20, 2**20, 1]
    assert b"".join(peer.frames) == data


def test_a_trap_has_a_fault(peer):
    error = peer.call("divide", args=[1, 0])["error"]
    assert (error["status"], error["fault"]) == ("Trap", "zero_division")


@pytest.mark.parametrize(
    "header",
    [b"", b"\xc1", b"\x01", b"\x80", b"\x80\x00", b"\xdf\xff\xff\xff\xff", b"\x91" * 10_000],
    ids=lambda header: header[:5].hex(),
)
def test_an_unreadable_header_gets_an_error_without_an_id(peer, header):
    peer.socket.send(header)
    reply = peer.receive()
    assert "id" not in reply
    assert reply["error"]["status"] in ("ProtocolError", "LimitExceeded")
    assert peer.is_served()


@pytest.mark.parametrize(
    ("fields", "frames", "expected"),
    [
        ({"version": 2}, [], "ProtocolError: .*version 2"),
        ({"op": "dance"}, [], 'ProtocolError: .*"dance"'),
        ({"session": None}, [], "ProtocolError: .*hello"),
        ({"session": bytes(16)}, [], "ConnectionLost"),
        ({"module": "0" * 64}, [], "NotFound"),
        ({"function": 5}, [], 'ProtocolError: "function"'),
        ({"function": "identity\0"}, [], "ProtocolError: .*zero bytes"),
        ({"function": "é" * 9000}, [], "NotFound"),
        ({"args": 5}, [], 'ProtocolError: "args"'),
        ({"named": {1: 2}}, [], "ProtocolError"),
        ({"timeout": float("nan")}, [], "InvalidArgument"),
        ({"budget": -1}, [], "ProtocolError"),
        ({"args": [2**63]}, [], "InvalidArgument: .*64"),
        ({"args": [b"bin"]}, [], "ProtocolError"),
        ({"args": [{}]}, [], "ProtocolError"),
        ({"args": [MATRIX]}, [], "ProtocolError: .*24 bytes"),
        ({"args": [MATRIX]}, [SIX + b"x"], "ProtocolError: .*25"),
        ({"args": [MATRIX]}, [SIX, b"x"], "ProtocolError: .*follow"),
        ({"args": [MATRIX | {"dtype": "float128"}]}, [SIX], "InvalidArgument: .*float128"),
        ({"args": [MATRIX | {"shape": [-2, -3]}]}, [SIX], "ShapeError"),
        ({"args": [MATRIX | {"shape": [2**62, 4]}]}, [], "ShapeError"),
        ({"args": [MATRIX | {"shape": [2**40]}]}, [SIX], "ProtocolError"),
        ({"args": [MATRIX | {"shape": [1] * 9}]}, [SIX[:4]], "LimitExceeded: .*8 axes"),
        ({"args": [{"handle": 0}]}, [], 'StaleHandle: .*"x"'),
        ({"args": [{"handle": 2**63 - 1}]}, [], "StaleHandle"),
        ({"op": "upload", "tensor": 1}, [], "ProtocolError"),
        ({"op": "load", "size": 2**31}, [], "LimitExceeded"),
        ({"op": "load", "size": 4}, [b"junk"], "VerifyError: .*hash"),
        ({"op": "load", "size": 4, "module": None}, [b"junk"], "VerifyError"),
    ],
)
def test_a_bad_request_is_refused_and_the_session_goes_on(peer, fields, frames, expected):
    fields = {"op": "call", "module": peer.module, "function": "identity"} | fields
    assert re.match(expected, failure(peer.ask(fields.pop("op"), *frames, **fields)))
    assert peer.is_served()


def test_each_damaged_request_gets_one_reply(peer):
    rng = random.Random(2)
    value = [True, "text", [1.5], [MATRIX]]
    sound = msgpack.packb(peer.header("call", module=peer.module, function="echo", args=[value]))
    for _ in range(1000):
        damaged = bytearray(sound)
        for _ in range(rng.randint(1, 3)):
            damaged[rng.randrange(len(damaged))] = rng.randrange(256)
        peer.socket.send_multipart([damaged, SIX])
        assert peer.receive().keys() & {"result", "error"}
    assert peer.is_served()


def test_an_array_serves_its_owner_until_freed(peer, connect):
    array = peer.ask("upload", SIX, tensor=MATRIX, device="cpu")["result"]
    handle = array.pop("handle")
    assert array == MATRIX | {"device": "cpu"}
    other = connect()
    assert failure(other.ask("free", handle=handle)).startswith("PermissionDenied")
    assert failure(other.ask("free", handle=handle, session=peer.session)).startswith("Connection")
    assert peer.ask("download", handle=handle)["result"] == MATRIX
    assert peer.frames == [SIX]
    assert "error" not in peer.ask("free", handle=handle)
    assert failure(peer.ask("free", handle=handle)).startswith("StaleHandle")


def test_replies_overtake_an_endless_call_which_outlives_its_module(peer, connect):
    endless = peer.send("call", module=peer.module, function="spin")
    other = connect()
    assert other.call("identity", SIX, args=[MATRIX])["result"] == MATRIX
    other.ask("cancel", request=endless)
    assert "in use" in failure(peer.ask("ping", id=endless))
    assert "error" not in peer.ask("unload", module=peer.module)
    assert failure(peer.call("nothing")).startswith("NotFound")
    peer.send("cancel", id=None, request=endless)
    reply = peer.receive()
    assert (reply["id"], reply["error"]["status"]) == (endless, "Cancelled")


def test_a_client_that_reads_nothing_blocks_nobody(peer, connect):
    deaf = connect()
    for _ in range(3000):
        deaf.send("call", module=deaf.module, function="unfold", args=[20])
    assert peer.is_served()


@pytest.mark.parametrize("leaving", ["unload", "goodbye", "vanish"])
def test_a_module_is_shared_until_its_last_holder_leaves(peer, connect, assemble, leaving):
    code = assemble(f'.module "{leaving}"\n.func f()\nRetV\n.end\n')
    holder = connect(lease=2 if leaving == "vanish" else 1000)
    module = holder.ask("load", code, size=len(code))["module"]

    def is_there():
        found = "error" not in peer.ask("load", module=module)
        peer.ask("unload", module=module)
        return found

    assert is_there()
    if leaving == "vanish":
        holder.send("call", module=holder.module, function="spin")
        holder.socket.close(1000)
    else:
        holder.ask(leaving, module=module)
    deadline = time.monotonic() + 30
    while is_there():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_an_idle_server_sleeps(tensord_program, code):
    with serve(tensord_program, "--listen", "tcp://127.0.0.1:*", "--insecure") as (process, where):
        peer = Peer(where, code)
        assert peer.call("scale", SIX, args=[MATRIX, 2])["result"] == {"tuple": [MATRIX, 2]}

        def activity():
            threads = sorted(Path(f"/proc/{process.pid}/task").iterdir())
            status = "".join((thread / "status").read_text() for thread in threads)
            return re.findall(r"State:\s+R|ctxt_switches:\s+\d+", status)

        deadline = time.monotonic() + 20
        before = None
        while before != (before := activity()) or any("State" in line for line in before):
            assert time.monotonic() < deadline
            time.sleep(0.5)
        peer.socket.close()
