"""Past a limit comes LimitExceeded, and the client and its neighbours carry on."""

import numpy as np
import pytest

import tensord as td
from serving import eventually

MIB = 1 << 20
GREEDY = td.assemble("""
.func tensor(n: int) -> tensor
    .reg x: tensor
    TensorIota x, n
    TensorScan x, sum, x, 0
    Ret x
.end
.func views(x: tensor)
    .reg all: list<tensor>
    NewList all
again:
    TensorTranspose x, x, []
    ListPush all, x
    Jmp again
.end
.func text(s: str)
again:
    Concat s, s, s
    Jmp again
.end
.func deep()
    .reg none: unit
    Call none, deep
    RetV
.end
""")


def block(client, mebibytes):
    return client.asarray(np.ones(mebibytes * MIB, np.uint8))


@pytest.mark.parametrize(
    ("function", "arguments"), [("tensor", [8 * MIB]), ("views", [0]), ("text", ["x"])]
)
def test_every_kind_of_memory_counts_and_is_given_back(team, function, arguments):
    team.start("memory = 32MiB")
    alice = team.connect("alice")
    module = alice.load(GREEDY)
    with pytest.raises(td.LimitExceeded, match=f"this key may use {32 * MIB} bytes"):
        module[function](*arguments)
    eventually(lambda: alice.status()["user_memory_bytes"]["alice"] < MIB)
    assert module["tensor"](MIB)[-1] == MIB * (MIB - 1) // 2


@pytest.mark.parametrize("device", ["opencl", "vulkan"])
def test_device_memory_counts(team, device):
    team.start("memory = 10MiB")
    alice, x = team.connect("alice"), np.ones(3 * MIB, np.uint8)
    kept = [alice.asarray(x, device=device) for _ in range(2)]
    with pytest.raises(td.LimitExceeded):
        kept.append(alice.asarray(x, device=device))


def test_a_keys_connections_share_its_memory_and_all_share_the_total(team):
    team.allow(alice="memory=10MiB", bob="memory=1GiB")
    team.start("total_memory = 20MiB")
    first, second, bob = map(team.connect, ("alice", "alice", "bob"))
    held = [block(first, 6)]
    with pytest.raises(td.LimitExceeded, match="this key"):
        block(second, 6)
    held.append(block(bob, 10))
    with pytest.raises(td.LimitExceeded, match="clients together"):
        block(bob, 6)
    first.close()
    eventually(lambda: bob.status()["memory_bytes"] < 11 * MIB)
    assert block(second, 6).size == 6 * MIB


def test_waiting_requests_count_as_memory(team):
    team.start("memory = 8MiB")
    alice, functions = team.functions("alice")
    x = alice.asarray(0)
    blocker = functions["read_for_ever"].submit(x)
    writer = alice.load(td.assemble(".func f(x: tensor, y: tensor)\nTensorAssign x, 0\nRetV\n.end"))
    waiting = [writer["f"].submit(x, np.zeros(3 * MIB, np.uint8)) for _ in range(3)]
    assert isinstance(waiting[2].exception(), td.LimitExceeded)
    blocker.cancel()
    assert waiting[0].result() is waiting[1].result() is None


def test_the_limits_of_a_call(team):
    team.allow(alice="budget=1e5 call_depth=50 message_size=1MiB", bob="timeout=50ms")
    team.start()
    alice, functions = team.functions("alice")
    greedy = alice.load(GREEDY)
    for call, words in [
        (functions["spin"].options(budget=10**12), "budget"),
        (lambda: greedy["tensor"](10**7), "budget"),
        (greedy["deep"], "50"),
        (lambda: block(alice, 2), "message_size"),
        (lambda: alice.asarray(np.zeros((1,) * 9)), "8 axes"),
    ]:
        with pytest.raises(td.LimitExceeded, match=words):
            call()
    assert functions["divide"](6, 3) == 2
    with pytest.raises(td.DeadlineExceeded):
        team.functions("bob")[1]["spin"].options(timeout=3600)()


def test_the_limits_on_how_many(team):
    team.start("pending_requests = 3", "arrays = 2", "connections = 1", "drain = 0")
    alice, functions = team.functions("alice")
    with pytest.raises(td.LimitExceeded, match="this key has 1 clients"):
        team.connect("alice")
    arrays = [alice.asarray(1), alice.asarray(2)]
    for one_more in (lambda: alice.asarray(3), arrays[0].share):
        with pytest.raises(td.LimitExceeded, match="2 arrays"):
            one_more()
    endless = [functions["spin"].submit() for _ in range(4)]
    assert isinstance(endless[3].exception(), td.LimitExceeded)
    assert team.functions("bob")[1]["count"](10**6) == 10**6


@pytest.mark.parametrize(
    ("function", "shape"), [(td.linalg.eigh, (800, 800)), (td.fft.fft, (300_007,))]
)
def test_the_workspace_of_factorisations_and_transforms_counts(team, function, shape):
    team.start("memory = 24MiB")
    x = team.connect("alice").asarray(np.ones(shape, np.float32))
    with pytest.raises(td.LimitExceeded, match=f"this key may use {24 * MIB} bytes"):
        function(x)[0].tolist()
    assert float(x.sum()) == x.size
