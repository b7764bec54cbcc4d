"""Servers, devices and clients that die or hang."""

import concurrent.futures
import multiprocessing
import os
import signal
from pathlib import Path

import numpy as np
import pytest

import tensord as td
from serving import FUNCTIONS, eventually, serve

ROW = np.arange(3, dtype=np.float32)[None]


def driver(server_pid, kind):
    tasks = Path(f"/proc/{server_pid}/task").iterdir()
    children = [int(pid) for task in tasks for pid in (task / "children").read_text().split()]
    return next(pid for pid in children if kind in Path(f"/proc/{pid}/comm").read_text())


def test_a_client_reconnects_and_reloads_when_the_server_returns(team):
    team.start()
    alice, functions = team.functions("alice")
    array, endless = alice.asarray(1), functions["spin"].submit()
    team.process.kill()
    assert isinstance(endless.exception(), td.ConnectionLost)
    team.process.wait()
    with serve(team.program, "--config", team.configure(), "--listen", team.endpoint):
        with concurrent.futures.ThreadPoolExecutor(8) as pool:
            assert list(pool.map(functions["divide"], range(8), [1] * 8)) == list(range(8))
        assert functions["count"].submit(5).result() == 5
        with pytest.raises(td.StaleHandle):
            np.asarray(array)
        status = alice.status()
        assert (status["calls_total"], status["requests_running"]) == (9, 0)  # none ran twice
        del functions, endless
        eventually(lambda: alice.status()["modules"] == 0)


def test_a_call_made_while_the_server_is_away_never_runs(team):
    team.start()
    with td.connect(team.socket, timeout=0.3) as client:
        functions = client.load(FUNCTIONS)
        team.process.kill()
        team.process.wait()
        for _ in range(2):
            with pytest.raises(td.ConnectionLost):
                functions["nothing"]()
        with serve(team.program, "--listen", team.socket), td.connect(team.socket) as other:
            assert other.status()["calls_total"] == 0


def test_a_killed_private_server_is_replaced():
    with td.connect() as client:
        functions, first = client.load(FUNCTIONS), client.server_pid
        endless = functions["spin"].submit()
        os.kill(first, signal.SIGKILL)
        assert isinstance(endless.exception(), td.ConnectionLost)
        assert (functions["divide"](6, 3), float(client.asarray(2.0) * 2)) == (2, 4)
        assert client.server_pid != first


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_forked_children_use_the_client_and_leave_the_parents_work_alone(client):
    functions, array = client.load(FUNCTIONS), client.asarray(5)
    endless = functions["spin"].submit()

    def child():
        assert functions["divide"](6, 3) == functions["count"].submit(2).result() == 2
        assert int(client.asarray(3) + 1) == 4
        with pytest.raises(td.PermissionDenied):
            np.asarray(array)
        array.free()
        client.close()

    children = [multiprocessing.get_context("fork").Process(target=child) for _ in range(3)]
    for process in children:
        process.start()
    for process in children:
        process.join()
    assert [process.exitcode for process in children] == [0, 0, 0]
    assert (int(array), endless.cancel()) == (5, True)


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP])
@pytest.mark.parametrize(("kind", "other"), [("opencl", "vulkan"), ("vulkan", "opencl")])
def test_a_lost_device_takes_only_its_own_arrays_and_restarts(monkeypatch, kind, other, fate):
    monkeypatch.setenv("TENSORD_DRIVER_GRACE", "0.1")
    with td.connect() as client:
        scale = client.load(FUNCTIONS)["scale"]
        arrays = {device: client.asarray(ROW, device=device) for device in ("cpu", kind, other)}
        np.testing.assert_array_equal(scale(arrays[kind], 2)[0], 2 * ROW)
        os.kill(driver(client.server_pid, kind), fate)
        with pytest.raises((td.DeviceLost, td.DeadlineExceeded)):
            scale.options(timeout=0.3)(arrays[kind], 2)
        with pytest.raises(td.DeviceLost):
            np.asarray(arrays[kind])
        for device in ("cpu", other):
            np.testing.assert_array_equal(arrays[device], ROW)
        np.testing.assert_array_equal(scale.options(device=kind, strict=True)(ROW, 3)[0], 3 * ROW)
        assert client.status()["device_restarts_total"][f"{kind}:0"] == 1


def test_a_client_that_dies_in_mid_call_is_cleared_away(team):
    team.start("lease = 1s")
    bob, functions = team.functions("bob")

    def child():
        client, own = team.functions("alice")
        own["read_for_ever"](client.asarray(np.zeros(8 << 20, np.uint8)))

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    eventually(lambda: bob.status()["memory_bytes"] > 8 << 20 and bob.status()["calls_total"])
    process.kill()
    eventually(lambda: bob.status()["memory_bytes"] < 1 << 20)
    status = bob.status()
    assert (status["clients"], status["arrays"], status["requests_running"]) == (1, 0, 0)
    assert functions["divide"](6, 3) == 2


def test_cancellation_may_race_with_completion():
    with td.connect() as client:
        identity = client.load(FUNCTIONS)["identity"].options(keep=True)
        for i in range(500):
            future = identity.submit(ROW + i)
            for _ in range(i % 50 * 40):
                pass
            if not future.cancel():
                np.testing.assert_array_equal(future.result(), ROW + i)
        del future
        eventually(lambda: client.status()["arrays"] == 0)
        eventually(lambda: client.status()["device_memory_bytes"]["cpu"] == 0)


def test_loading_and_unloading_ten_thousand_times_leaves_nothing(team):
    team.start("log_level = error")
    owner = team.connect("owner")
    module = td.assemble(
        ".const $k float32[2] 1 2\n"
        ".func f(x: tensor) -> tensor\nTensorBinop x, add, x, $k\nRet x\n.end"
    )
    for i in range(10_000):
        loaded = owner.load(module)
        if i % 100 == 0:
            assert loaded["f"](np.float32(1))[1] == 3
        del loaded
    eventually(lambda: owner.status()["memory_bytes"] < 100)
    assert owner.status()["modules"] == 0


@pytest.mark.parametrize("device", ["cpu", "opencl", "vulkan"])
def test_recycled_memory_shows_nothing_of_its_last_user(client, device):
    source = """.func main(a: tensor, b: tensor) -> (tensor, tensor, tensor)
        .reg fresh, product, padded: tensor
        .reg all: tuple<tensor, tensor, tensor>
        GpuAlloc fresh, float32, [64, 64]
        TensorMatmul product, a, b
        TensorPad padded, a, [0, 32, 0, 32], 0
        Pack all, fresh, product, padded
        Ret all
        .end"""
    secrets = [client.asarray(np.full((64, 64), 7, np.float32), device=device) for _ in range(8)]
    del secrets
    with td.connect(client.endpoint) as other:
        main = other.load(td.assemble(source))["main"].options(device=device)
        for result in main(np.ones((64, 0), np.float32), np.ones((0, 64), np.float32)):
            np.testing.assert_array_equal(result, np.zeros((64, 64)))
