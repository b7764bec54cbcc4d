"""`tensord bench`, the operation behind it, and the calibration that runs without it."""

import copy
import html.parser
import json
import math
import os
import pty
import signal
import subprocess
import threading

import msgpack
import numpy as np
import pytest
import zmq

import tensord as td
from serving import eventually, serve

pytestmark = pytest.mark.xdist_group("bench")
ODD_NAME = '<script>alert(1)</script> & "R&D" \x1b[2J'


def bench(program, *arguments, **options):
    command = [program, "bench", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def own_cache(folder):
    """Figures that are measured here must not move other tests' work. Kernels are still shared."""
    kernels = os.path.join(os.environ["TENSORD_CACHE"], "kernels")
    os.makedirs(kernels, exist_ok=True)
    (folder / "kernels").symlink_to(os.path.abspath(kernels))
    return os.environ | {"TENSORD_CACHE": str(folder)}


def measured(folder):
    path = folder / "costs" / "devices"
    return [line.split()[0] for line in path.read_text().splitlines()[1:]] if path.exists() else []


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("bench")


@pytest.fixture(scope="module")
def run(tensord_program, folder):
    arguments = "--quick", "--json", "--device", "vulkan", "--html", folder / "page.html"
    done = bench(tensord_program, *arguments, env=own_cache(folder))
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


def check_figures(owner, probes):
    found = [figure for figure in owner["figures"] if "value" in figure]
    assert {figure["probe"] for figure in found} >= set(probes.split())
    for figure in found:
        assert 0 < figure["low"] <= figure["median"] <= figure["high"] < math.inf
        assert figure["value"] >= figure["median"]
        assert figure["samples"] >= 2


EVERYWHERE = "float32 float64 int32 bandwidth launch matmul convolution attention reduction"


def test_a_run_has_every_figure_and_gives_placement_its_costs(run, folder):
    assert (run["format"], run["version"]) == ("tensord-bench", 1)
    (device,) = run["devices"]
    assert (device["id"], device["costs"]) == ("vulkan:0", {"done": True})
    check_figures(device, f"{EVERYWHERE} upload download compile")
    check_figures(run["connection"], "latency send receive")
    matmul = next(figure for figure in device["figures"] if figure["probe"] == "matmul")
    assert (matmul["operations"], matmul["bytes"]) == (2 * 64**3, 3 * 4 * 64**2)
    assert measured(folder) == ["cpu", "vulkan:0"]


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["", "TENSORD_WEAK_DEVICE", "TENSORD_VULKAN_VALIDATE"])
def test_all_devices_can_be_measured(tensord_program, tmp_path, setting):
    environment = own_cache(tmp_path) | ({setting: "1"} if setting else {})
    done = bench(tensord_program, "--quick", "--json", env=environment)
    assert done.returncode == 0, done.stdout
    for device in json.loads(done.stdout)["devices"]:
        check_figures(device, EVERYWHERE.replace("float64", ""))
    assert {"cpu", "opencl:0", "vulkan:0"} <= set(measured(tmp_path))


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text = set(), set(), ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.attributes |= {name for name, _ in attrs}

    def handle_data(self, data):
        self.text += data


def test_the_page_stands_alone(run, folder):
    page = Page(folder / "page.html")
    assert {"svg", "table"} <= page.tags
    assert not page.attributes & {"src", "href"}
    assert run["devices"][0]["name"] in page.text
    assert ("software, on the CPU" in page.text) == run["devices"][0]["software"]
    assert "vulkan:0, matmul 64: " in page.text


@pytest.fixture
def odd_server(tmp_path):
    """Has one device, with an odd name, whose matmul is wrong."""
    device = {"id": "opencl:0", "kind": "opencl", "name": ODD_NAME, "driver": ODD_NAME}
    times = dict.fromkeys(("best", "low", "median", "high"), 1e-9)
    replies = {
        "hello": {"session": bytes(16), "lease": 60.0, "message_size": 1 << 30},
        "devices": {"devices": [device | {"software": True}]},
        "status": {"server": ODD_NAME},
        "measure": times | {"operations": 5.0, "bytes": 2.0, "samples": 2},
    }

    def answer(socket):
        while True:
            route, header, *_ = socket.recv_multipart()
            request = msgpack.unpackb(header)
            if request["op"] == "goodbye":
                return
            status = "InternalError" if request.get("probe") == "matmul" else "Unsupported"
            reply = replies.get(request["op"]) if status == "Unsupported" else None
            reply = reply or {"error": {"status": status, "message": ODD_NAME}}
            if request.get("id"):
                socket.send_multipart(
                    [route, msgpack.packb(reply | {"version": 1, "id": request["id"]})]
                )

    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.rcvtimeo, socket.linger = 60_000, 0
        socket.bind(f"ipc://{tmp_path}/odd")
        thread = threading.Thread(target=answer, args=(socket,))
        thread.start()
        yield f"ipc://{tmp_path}/odd"
        thread.join()


def test_names_stay_text_and_a_failed_probe_loses_no_other(tensord_program, odd_server, tmp_path):
    done = bench(tensord_program, "--server", odd_server, "--html", tmp_path / "page.html")
    assert done.returncode == 1
    assert "1 of the probes failed" in done.stderr
    for expected in ("FAILED", "5 Gop/s", "2 GB/s", "1 ns", "(software, on the CPU)", "attention"):
        assert expected in done.stdout
    assert "\x1b" not in done.stdout
    page = Page(tmp_path / "page.html")
    assert "script" not in page.tags
    assert ODD_NAME.replace("\x1b", " ") in page.text


def test_two_runs_are_compared(tensord_program, run, tmp_path):
    before = copy.deepcopy(run)
    for figure in before["devices"][0]["figures"]:
        figure.update(value=4.0, low=4.0, median=4.0, high=4.0)
    after = copy.deepcopy(before)
    for figure in after["devices"][0]["figures"]:
        figure["value"] *= 2 if figure["probe"] in ("float32", "launch") else 1
    after["devices"].append(after["devices"][0] | {"id": "opencl:3"})
    for name, content in (("a", before), ("b", after)):
        (tmp_path / name).write_text(json.dumps(content), encoding="utf-8-sig")
    lines = bench(tensord_program, "--compare", tmp_path / "a", tmp_path / "b").stdout.splitlines()
    ends = {line.split()[0]: line.split("%")[-1].strip() for line in lines if "%" in line}
    assert (ends["float32"], ends["launch"]) == ("2.00x faster", "0.50x slower")
    assert ends["int32"] == "1.00x"
    assert lines[-1] == "opencl:3 is only in the second run."


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        ("", "not JSON"),
        ('{\n"format": ', "bad:2: this is not JSON"),
        ("[1]", "is not from `tensord bench --json`"),
        ('{"format": "tensord-bench", "version": 2}', "needs a newer tensord"),
        ('{"format": "tensord-bench", "version": 1, "devices": [3]}', "is damaged"),
    ],
)
def test_other_files_are_refused(tensord_program, tmp_path, content, problem):
    (tmp_path / "bad").write_text(content)
    done = bench(tensord_program, "--compare", tmp_path / "bad", tmp_path / "bad")
    assert (done.returncode, done.stdout) == (1, "")
    assert problem in done.stderr


@pytest.mark.parametrize("words", ["a.json", "--compare a.json", "--compare a b --json"])
def test_wrong_usage(tensord_program, words):
    assert bench(tensord_program, *words.split()).returncode == 2


def test_a_terminal_gets_a_progress_bar_and_can_interrupt(tensord_program, tmp_path):
    near, far = pty.openpty()
    environment = own_cache(tmp_path) | {"TERM": "xterm"}
    command = [tensord_program, "bench", "--device", "cpu"]
    with subprocess.Popen(command, stderr=far, env=environment) as process:
        os.close(far)
        shown = b""
        while b"cpu: float32" not in shown:
            shown += os.read(near, 1000)
        process.send_signal(signal.SIGINT)
    os.close(near)
    assert b"....]   0%" in shown
    assert (process.returncode, measured(tmp_path)) == (-signal.SIGINT, [])


@pytest.fixture(scope="module")
def stranger(tensord_program, tmp_path_factory):
    """The socket of a client without a key, and a way to send its requests."""
    environment = own_cache(tmp_path_factory.mktemp("stranger"))
    arguments = "--listen", "tcp://127.0.0.1:*", "--insecure"
    with (
        serve(tensord_program, *arguments, env=environment) as (_, endpoint),
        zmq.Context() as context,
        context.socket(zmq.DEALER) as socket,
    ):
        socket.rcvtimeo, socket.linger = 120_000, 0
        socket.connect(endpoint)
        common = {"version": 1, "id": 1, "op": "hello"}

        def ask(wait=True, **fields):
            socket.send(msgpack.packb(common | fields))
            return msgpack.unpackb(socket.recv()) if wait else None

        common |= {"session": ask(lease=600)["session"], "op": "measure", "device": "cpu"}
        yield ask


@pytest.mark.parametrize(
    ("fields", "status"),
    [
        ({"probe": "costs"}, "PermissionDenied"),
        ({"probe": "tune"}, "PermissionDenied"),
        ({"probe": "speed"}, "NotFound"),
        ({"probe": "float16"}, "Unsupported"),
        ({"probe": "matmul"}, "InvalidArgument"),
        ({"probe": "matmul", "size": 2**40}, "InvalidArgument"),
        ({"probe": "float32", "size": 1}, "InvalidArgument"),
        ({"probe": "float32", "seconds": math.inf}, "InvalidArgument"),
        ({"probe": "float32", "device": "auto"}, "InvalidArgument"),
        ({"probe": "float32", "seconds": 10, "timeout": 0.02}, "DeadlineExceeded"),
    ],
)
def test_probes_that_are_refused(stranger, fields, status):
    assert stranger(**fields)["error"]["status"] == status


@pytest.mark.parametrize("probe", ["launch", "matmul", "convolution", "attention"])
@pytest.mark.parametrize("size", [1, 7])
def test_tiny_work_has_a_finite_time(stranger, probe, size):
    reply = stranger(probe=probe, size=size)
    assert 0 < reply["best"] <= reply["low"] <= reply["median"] <= reply["high"] < math.inf


def test_opencl_peak_kernels_are_right(stranger):
    assert stranger(probe="float32", device="opencl")["operations"] > 0
    assert stranger(probe="bandwidth", device="opencl")["bytes"] > 0


def test_a_probe_can_be_cancelled(stranger):
    stranger(wait=False, probe="float32", seconds=10)
    assert stranger(op="cancel", id=None, request=1)["error"]["status"] == "Cancelled"


@td.function
def product(a):
    return a @ a


def work_for(seconds, **options):
    a = np.ones((768, 768), np.float32)
    while seconds > 0:
        seconds -= sum(step.seconds for step in product.options(**options).explain(a).steps)


def test_enough_auto_work_has_new_devices_measured(tmp_path, monkeypatch):
    monkeypatch.setenv("TENSORD_CACHE", own_cache(tmp_path)["TENSORD_CACHE"])
    monkeypatch.setenv("TENSORD_CALIBRATE", "all")
    monkeypatch.setenv("OCL_ICD_VENDORS", str(tmp_path / "none"))
    with td.connect() as client:
        work_for(0.35, device="cpu")
        assert list(client.status()["device_memory_bytes"]) == ["cpu"]
        work_for(0.35)
        eventually(lambda: measured(tmp_path) == ["cpu", "vulkan:0"])


def test_shutting_down_cancels_the_calibration(tensord_program, tmp_path):
    environment = own_cache(tmp_path) | {"TENSORD_CALIBRATE": "all"}
    with serve(tensord_program, "--listen", f"ipc://{tmp_path}/s", env=environment) as (
        process,
        at,
    ):
        with td.connect(at):
            work_for(0.3)
        process.terminate()
        assert process.wait(60) == 0
    assert "vulkan:0" not in measured(tmp_path)
