"""Large tensors that travel ahead of their message."""

import numpy as np
import pytest

import tensord as td
from raw_client import Peer, failure
from serving import FUNCTIONS, eventually

CODE = td.assemble(FUNCTIONS.read_text())
SIX = {"dtype": "uint8", "shape": [6]}
FIRST = SIX | {"number": 0, "frame": 0}


@pytest.fixture
def peer(team):
    team.start("memory = 64MiB")
    return Peer(team.socket, CODE)


def send(peer, *parts):
    for data, fields in parts:
        peer.send("part", data, id=None, **fields)


def test_large_and_small_tensors_mix_over_tcp(team):
    team.start()
    client, functions = team.functions("alice")
    random = np.random.default_rng(0)
    sent = [random.integers(0, 256, n, np.uint8) for n in (5, 8 << 20, 0, (9 << 20) + 1, 70_000)]
    echoed = functions["echo"].submit((True, "", [], sent)).result()[3]
    assert all(np.array_equal(x, y) for x, y in zip(sent, echoed, strict=True))
    assert np.array_equal(np.asarray(client.asarray(sent[3] > 99)), sent[3] > 99)


@pytest.mark.parametrize(
    ("declared", "taken", "expected"),
    [
        ("uint8", "uint8", b"ab\0def"),
        ("bool", "bool", b"\1\1\0\1\1\1"),
        ("uint8", "bool", b"\1\1\0\1\1\1"),
    ],
)
def test_parts_make_one_tensor(peer, declared, taken, expected):
    send(peer, (b"ab", FIRST | {"dtype": declared}), (b"\0def", {}))
    assert "result" in peer.call("identity", b"", args=[SIX | {"dtype": taken}], parts=1)
    assert peer.frames == [expected]


@pytest.mark.parametrize(
    ("parts", "count"),
    [
        ([], 1),
        ([(b"abc", FIRST)], 1),
        ([(b"abcdef", FIRST)], 2),
        ([(b"abcdef", FIRST | {"frame": 1})], 1),
        ([(b"abcdef", FIRST), (b"abcdef", FIRST | {"number": 1})], 2),
    ],
)
def test_missing_or_misplaced_parts_fail_their_message(peer, parts, count):
    send(peer, *parts)
    assert failure(peer.call("identity", b"", args=[SIX], parts=count)).startswith("ProtocolError")
    assert peer.is_served()


@pytest.mark.parametrize(
    "part",
    [
        (b"a", {}),
        (b"", FIRST),
        (b"abcdefg", FIRST),
        (b"a", FIRST | {"shape": [0]}),
        (b"a", FIRST | {"shape": [-1]}),
    ],
)
def test_a_wrong_part_is_an_error_at_once(peer, part):
    send(peer, part)
    assert failure(peer.receive()).startswith("ProtocolError")
    assert peer.is_served()


def test_parts_are_charged_until_their_session_ends(team, peer):
    owner = team.connect("owner")
    huge = {"shape": [1 << 30]}
    send(peer, (b"a", FIRST | huge), (b"b", {}))
    assert failure(peer.call("identity", b"", args=[SIX | huge], parts=1)).startswith(
        "LimitExceeded"
    )
    send(peer, (b"a", FIRST | {"shape": [32 << 20]}))
    assert peer.is_served() and owner.status()["memory_bytes"] >= 32 << 20
    peer.ask("goodbye")
    eventually(lambda: owner.status()["memory_bytes"] < 1 << 20)
