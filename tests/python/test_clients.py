"""The lives of clients and of their private servers."""

import contextlib
import os
import select
import signal
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import tensord as td

DEMO = Path(__file__).parents[2] / "python-bindings/examples/read_text.py"


@contextlib.contextmanager
def script(code, *arguments):
    command = [sys.executable, "-uc", "import sys, tensord as td\n" + textwrap.dedent(code)]
    options = {"stdout": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen([*command, *arguments], **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def ending(pid):
    """Checks that the process lives before the block, and ends after it."""
    with open(os.pidfd_open(pid), "rb") as process:
        assert not select.select([process], [], [], 0)[0]
        yield
        assert select.select([process], [], [], 30)[0], f"process {pid} is still there"


def descendants(pid):
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(child) for path in lists for child in path.read_text().split()]
    return [each for child in children for each in (child, *descendants(child))]


def test_every_kind_of_device_is_there(client):
    devices = client.devices()
    assert devices[0].id == "cpu"
    assert {"opencl:0", "vulkan:0"} <= {device.id for device in devices}
    assert all(device.name and device.memory_bytes for device in devices)
    assert client.device_notes() == []


def test_closing_stops_the_server_and_later_calls_fail(api_path):
    client = td.connect()
    divide, x = client.load(api_path)["divide"], td.asarray([1.0])
    with ending(client.server_pid):
        client.close()
    client.close()
    for use in (lambda: divide(1, 1), client.devices, lambda: np.asarray(x)):
        with pytest.raises(td.ConnectionLost):
            use()


def test_dropping_a_client_stops_its_server(api_path):
    client = td.connect()
    assert client.load(api_path)["divide"](7, 2) == 3
    with ending(client.server_pid):
        del client


def test_a_server_outlives_the_thread_that_started_it(api_path):
    with ThreadPoolExecutor(1) as pool:
        client = pool.submit(td.connect).result()
    with client:
        assert client.load(api_path)["divide"](7, 2) == 3


def test_a_killed_client_takes_its_server_and_drivers_with_it(api_path):
    code = """
        client = td.connect()
        held = [td.asarray([1.0] * 999, device=device) for device in ("opencl", "vulkan")]
        print(client.server_pid)
        client.load(sys.argv[1])["spin"]()
    """
    with script(code, api_path) as process, contextlib.ExitStack() as stack:
        server = int(process.stdout.readline())
        for pid in (server, *descendants(server)):
            stack.enter_context(ending(pid))
        process.kill()


def test_a_killed_server_fails_the_call_in_flight(api_path):
    with td.connect() as client:
        future = client.load(api_path)["spin"].submit()
        os.kill(client.server_pid, signal.SIGKILL)
        assert isinstance(future.exception(60), td.ConnectionLost)


def test_ctrl_c_cancels_the_call_and_spares_the_server(api_path):
    code = """
        import os, signal, threading
        signal.signal(signal.SIGINT, signal.default_int_handler)
        api = td.connect().load(sys.argv[1])
        threading.Timer(0.3, os.killpg, (0, signal.SIGINT)).start()
        try:
            api["spin"]()
        except KeyboardInterrupt:
            print(api["divide"](7, 2))
    """
    with script(code, api_path) as process:
        assert process.communicate(timeout=60)[0] == "3\n"


def test_a_script_ends_cleanly_with_work_in_flight(api_path):
    code = """
        x = td.asarray([1.0, 2.0])
        future = td.current_client().load(sys.argv[1])["spin"].submit()
        print(x.shape)
    """
    with script(code, api_path) as process:
        assert (process.communicate(timeout=60)[0], process.returncode) == ("(2,)\n", 0)


def test_a_forked_child_can_use_the_default_client():
    code = """
        import os
        x = td.asarray(1.0)
        if os.fork() == 0:
            print(float(td.asarray(2.0)))
            sys.exit()
        os.wait()
        print(float(x))
    """
    with script(code) as process:
        assert process.communicate(timeout=60)[0] == "2.0\n1.0\n"


def test_arrays_use_the_innermost_open_client(client):
    with td.connect(client.endpoint) as outer:
        with td.connect(client.endpoint) as inner, ThreadPoolExecutor(1) as pool:
            assert td.asarray(1).client is inner
            assert pool.submit(td.current_client).result() is inner
        assert td.asarray(1).client is outer


def test_the_default_client_uses_the_named_server(client, monkeypatch):
    monkeypatch.setenv("TENSORD_SERVER", client.endpoint)
    with script("print(td.current_client().endpoint)") as process:
        assert process.communicate(timeout=60)[0].strip() == client.endpoint


def test_a_second_client_is_served_while_the_first_is_busy(client, api, api_path):
    with td.connect(client.endpoint) as other:
        spinning = [other.load(api_path)["spin"].submit() for _ in range(8)]
        assert api["divide"].options(timeout=30)(7, 2) == 3
        assert not any(future.done() for future in spinning)
    assert api["divide"](7, 2) == 3


def test_an_absent_server_is_named(tmp_path):
    with pytest.raises(td.ConnectionLost, match="nobody"):
        td.connect(f"ipc://{tmp_path}/nobody", timeout=0.2)


@pytest.fixture
def no_drivers(monkeypatch, tmp_path):
    monkeypatch.setenv("OCL_ICD_VENDORS", str(tmp_path))
    for name in ("VK_ICD_FILENAMES", "VK_DRIVER_FILES"):
        monkeypatch.setenv(name, str(tmp_path / "absent.json"))


@pytest.mark.usefixtures("no_drivers")
def test_without_drivers_the_cpu_does_everything(api_path):
    x = np.ones((40, 40), "float32")
    with td.connect() as client:
        assert [device.id for device in client.devices()] == ["cpu"]
        matmul = client.load(api_path)["matmul"]
        np.testing.assert_array_equal(matmul(x, x), x @ x)
        for device, package in (("opencl", "pocl-opencl-icd"), ("vulkan", "mesa-vulkan-drivers")):
            assert any(package in note for note in client.device_notes())
            with pytest.raises(td.Error, match=package):
                matmul.options(device=device, strict=True)(x, x)


@pytest.mark.usefixtures("no_drivers")
def test_without_drivers_the_demo_reads_its_text_and_says_what_to_install():
    output = subprocess.check_output([sys.executable, DEMO], text=True, timeout=300)
    assert "cpu       'One model on every device'" in output
    assert "mesa-vulkan-drivers" in output
