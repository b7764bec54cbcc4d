"""Tensors that reach a server on the same host through shared memory."""

import mmap
import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import tensord as td
from raw_client import Peer, failure
from serving import FUNCTIONS, eventually, serve

SLOT = 256 << 10
TAKEN, FREE = 0, 1
CODE = td.assemble(FUNCTIONS.read_text())


def regions(pid):
    """The resident bytes of each region that the process has mapped."""
    mappings = Path(f"/proc/{pid}/smaps").read_text().split("/memfd:tensord-")[1:]
    return [int(m.split("Rss:")[1].split()[0]) << 10 for m in mappings if m[32:33] == " "]


def noise(size, seed=0):
    return np.random.default_rng(seed).integers(0, 256, size, np.uint8)


class Sharer(Peer):
    """Follows docs/protocol.md, until a test makes it careless."""

    def ask(self, op, *frames, **fields):
        reply = super().ask(op, *frames, **fields)
        if "region" in reply:
            offer = reply["region"]
            self.slots = offer["slots"]
            self.file = os.open(f"/proc/{offer['process']}/fd/{offer['descriptor']}", os.O_RDWR)
            self.memory = mmap.mmap(self.file, 0)
            self.memory[: self.slots] = bytes([FREE]) * self.slots
        return reply

    def all_free(self):
        return self.memory[: self.slots] == bytes([FREE]) * self.slots

    def echo(self, size, dtype="uint8", **fields):
        fields = {"shared": [[0, 0, size]], "args": [{"dtype": dtype, "shape": [size]}]} | fields
        return self.call("identity", b"", **fields)


@pytest.fixture
def sharer(team):
    team.start("shared_memory = 4MiB")
    peer = Sharer(team.socket, CODE, region=True)
    yield peer
    peer.memory.close()
    os.close(peer.file)


def test_a_tensor_goes_both_ways_in_slots(sharer):
    data = noise(SLOT + 5).tobytes()
    sharer.memory[:2] = bytes([TAKEN, TAKEN])
    sharer.memory[SLOT : SLOT + len(data)] = data
    [[frame, slot, size]] = sharer.echo(len(data))["shared"]
    assert (frame, size, sharer.frames) == (0, len(data), [b""])
    assert sharer.memory[(1 + slot) * SLOT :][:size] == data
    assert sharer.memory[: sharer.slots].count(TAKEN) == 2


@pytest.mark.parametrize("size", ["0", "256KiB", "3MiB", "1GiB"])
def test_what_does_not_fit_takes_frames(team, size):
    team.start(f"shared_memory = {size}")
    client, functions = team.functions("owner")
    sent = [noise(n, n) for n in (0, 40_000, SLOT, SLOT + 1, 5 << 20, 17 << 20 | 3)]
    futures = [functions["identity"].submit(x) for x in sent]
    everything = functions["echo"]((True, "", [], sent))[3]
    for x, future, echoed in zip(sent, futures, everything, strict=True):
        assert np.array_equal(future.result(), x) and np.array_equal(echoed, x)
        assert np.array_equal(np.asarray(client.asarray(x)), x)
    assert len(regions(team.process.pid)) == (size != "0")


def test_a_tensor_larger_than_the_caches_comes_back_whole(client):
    x = np.arange((16 << 20) + 4321, dtype=np.int32)
    assert np.array_equal(np.asarray(client.asarray(x)), x)


def test_a_header_with_every_field_has_room_for_slots(team):
    team.start()
    scale = team.functions("owner")[1]["scale"]
    x = np.ones((20_000, 3), np.float32)
    chosen = scale.options(device="cpu", strict=True, keep=True, timeout=60, budget=10**9)
    assert np.array_equal(np.asarray(chosen.explain(x, by=2.0).result[0]), x * 2)


def test_only_the_owner_is_offered_a_region(tensord_program):
    with serve(tensord_program, "--listen", "tcp://127.0.0.1:*", "--insecure") as (server, address):
        peer = Sharer(address, CODE, region=True)
        assert regions(server.pid) == []
        assert failure(peer.echo(8)) == "ProtocolError: this session has no shared memory"


def test_a_client_that_cannot_join_gets_frames(team):
    team.start()
    peer, data = Peer(team.socket, CODE, region=True), noise(SLOT).tobytes()
    reply = peer.call("identity", data, args=[{"dtype": "uint8", "shape": [SLOT]}])
    assert "shared" not in reply and peer.frames == [data]


@pytest.mark.parametrize(
    "shared",
    [
        [[0, 16, 8]],
        [[0, 15, SLOT + 1]],
        [[0, 2**63 - 1, 8]],
        [[0, 1, 2**63 - 1]],
        [[0, -1, 8]],
        [[0, 0, 0]],
        [[1, 0, 8]],
        [[0, 0, 8], [0, 1, 8]],
        [[0, 0, 9]],
        [[0, 0]],
        [[0, "0", 8]],
        [3],
        "all",
    ],
    ids=str,
)
def test_wrong_slots_are_refused(sharer, shared):
    assert failure(sharer.echo(8, shared=shared)).startswith("ProtocolError")
    assert sharer.is_served() and sharer.all_free()


@pytest.mark.parametrize("wrong", [{"op": "dance"}, {"function": "absent"}, {"args": []}], ids=str)
def test_a_refused_request_frees_its_slots(sharer, wrong):
    sharer.memory[0] = TAKEN
    fields = {"op": "call", "module": sharer.module, "function": "divide", "shared": [[0, 0, 8]]}
    fields |= {"args": [{"dtype": "uint8", "shape": [8]}]} | wrong
    assert "error" in sharer.ask(fields.pop("op"), b"", **fields)
    eventually(sharer.all_free)


def test_the_region_cannot_be_resized(sharer):
    for size in (0, 1 << 30):
        with pytest.raises(PermissionError):
            os.ftruncate(sharer.file, size)
    assert "result" in sharer.echo(SLOT)


def test_a_client_that_scribbles_spoils_only_its_own_data(team, sharer):
    neighbour = team.connect("owner").asarray(noise(SLOT))
    done = threading.Event()

    def scribble():
        patterns = [noise(len(sharer.memory)).tobytes(), bytes([FREE]) * len(sharer.memory)]
        while not done.is_set():
            for pattern in patterns:
                os.pwrite(sharer.file, pattern, 0)
            sharer.memory.madvise(mmap.MADV_REMOVE)

    thread = threading.Thread(target=scribble)
    thread.start()
    try:
        kept = [sharer.echo(2 << 20, "bool", keep=True)["result"]["handle"] for _ in range(20)]
        assert all("result" in sharer.echo(2 << 20) for _ in range(20))
    finally:
        done.set()
        thread.join()
    sharer.memory[: sharer.slots] = bytes([TAKEN]) * sharer.slots
    for handle in kept:
        sharer.ask("download", handle=handle)
        assert np.frombuffer(b"".join(sharer.frames), np.uint8).max() <= 1
    assert np.array_equal(np.asarray(neighbour), noise(SLOT))


def test_idle_slots_give_their_memory_back(team):
    team.start("lease = 2s")
    array = team.connect("owner").asarray(noise(8 << 20))
    assert regions(team.process.pid)[0] >= 8 << 20
    eventually(lambda: regions(team.process.pid)[0] <= SLOT)
    assert np.array_equal(np.asarray(array), noise(8 << 20))


def test_the_region_ends_with_its_client(team):
    team.start("lease = 1s")
    script = "import os, sys, tensord as td\n"
    script += "kept = td.connect(sys.argv[1]).asarray([0.0] * 10**5)\nos._exit(0)"
    subprocess.run([sys.executable, "-c", script, team.socket], check=True)
    team.connect("owner").close()
    eventually(lambda: regions(team.process.pid) == [])
    files = [os.readlink(file) for file in Path(f"/proc/{team.process.pid}/fd").iterdir()]
    assert not any("memfd" in file for file in files)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_the_child_of_a_fork_has_its_own_region(team):
    team.start()
    identity = team.functions("owner")[1]["identity"]
    earlier = identity(noise(SLOT))

    def is_echoed(seed):
        x = noise(1 << 20, seed)
        return all(np.array_equal(identity(x), x) for _ in range(20))

    if (child := os.fork()) == 0:
        try:
            inherited = regions("self")
            earlier[:] = 0
            os._exit(int(inherited != [] or not is_echoed(1) or len(regions("self")) != 1))
        finally:
            os._exit(2)
    assert is_echoed(2) and os.waitpid(child, 0)[1] == 0
    assert np.array_equal(earlier, noise(SLOT))


def test_a_new_connection_has_a_new_region():
    before, x = len(regions("self")), noise(1 << 20)
    with td.connect() as client:
        identity = client.load(FUNCTIONS)["identity"]
        identity(x)
        os.kill(client.server_pid, 9)
        eventually(lambda: len(regions("self")) <= before)
        assert np.array_equal(identity(x), x)
        assert regions(client.server_pid)[0] >= x.nbytes
    assert len(regions("self")) <= before
