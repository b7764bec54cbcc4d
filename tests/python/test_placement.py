"""`auto`, given the figures of devices that this machine lacks."""

import itertools
import json
import subprocess

import numpy as np
import pytest

import tensord as td
from serving import FUNCTIONS, eventually
from test_scheduler import Program

CPU = {"matmul": 1e11, "convolution": 1e11, "attention": 1e11, "float64": 5e10, "bandwidth": 2e10}
CPU |= {"upload": 1e12, "download": 1e12, "step": 1e-6, "round_trip": 0, "shares_cpu": 1}
GPU = {"matmul": 1e13, "convolution": 6e12, "attention": 5e12, "float64": 3e11, "bandwidth": 5e11}
GPU |= {"upload": 12e9, "download": 12e9, "step": 5e-6, "round_trip": 3e-5, "shares_cpu": 0}


def matrix(rows, columns=None, seed=0):
    shape = rows, columns or rows
    return (np.random.default_rng(seed).standard_normal(shape) / rows**0.5).astype(np.float32)


def devices(report):
    return [device for device, _ in itertools.groupby(step.device for step in report.steps)]


@pytest.fixture
def connect(tmp_path, monkeypatch):
    def start(fingerprint="*", **figures):
        lines = [
            f"{name.replace('_', ':')} {fingerprint} "
            + " ".join(f"{k}={v}" for k, v in given.items())
            for name, given in ({"cpu": CPU} | figures).items()
        ]
        (tmp_path / "costs").write_text("\n".join(["tensord-costs 1", *lines]))
        monkeypatch.setenv("TENSORD_COSTS", str(tmp_path / "costs"))
        return td.connect()

    return start


@td.function
def product(a, b):
    return a @ b


@td.function
def doubled(x):
    return x * 2


def test_large_work_goes_to_the_gpu_and_small_work_starts_nothing(connect):
    with connect(vulkan_0=GPU) as client:
        assert devices(product.explain(matrix(32), matrix(32))) == ["cpu"]
        assert list(client.status()["device_memory_bytes"]) == ["cpu"]
        a = matrix(512)
        report = product.explain(a, a)
        assert (devices(report), report.transferred) == (["vulkan:0"], 3 * a.nbytes)
        assert "fastest" in report.steps[0].reason
        np.testing.assert_allclose(report.result, a @ a, atol=1e-5)
        assert product.explain(a, a).planned == 0
        assert product.options(keep=True)(a, a).device == "vulkan:0"
        assert devices(product.explain(matrix(32), matrix(32))) == ["cpu"]


def test_a_cheap_step_runs_where_its_data_is(connect):
    x = matrix(1024)
    with connect(vulkan_0=GPU):
        report = doubled.explain(x)
        assert devices(report) == ["cpu"]
        assert "going to vulkan:0 would cost more" in report.steps[0].reason
        report = doubled.explain(td.asarray(x, device="vulkan"))
        assert (devices(report), report.transferred) == (["vulkan:0"], 0)


def test_weights_are_uploaded_once_and_small_steps_do_not_bounce(connect):
    weights = matrix(512)
    source = """.const $w float32[512, 512] blob 0
        .func main(x: tensor) -> tensor
        .reg top: tensor
        TensorMatmul x, x, $w
        TensorSlice top, x, [0], [1], [1], [0]
        TensorSoftmax top, top, -1
        TensorBinop x, add, x, top
        TensorMatmul x, x, $w
        Ret x
        .end"""
    with connect(vulkan_0=GPU) as client:
        main = client.load(td.assemble(source, [weights]))["main"]
        for rows, uploads in ((256, 1), (256, 0), (300, 0)):
            x = matrix(rows, 512)
            report = main.explain(x)
            assert devices(report) == ["vulkan:0"]
            assert report.transferred == 2 * x.nbytes + uploads * weights.nbytes
            expected = main.options(device="cpu")(x)
            np.testing.assert_allclose(report.result, expected, atol=1e-5)


def test_a_graph_split_over_three_devices_is_right(connect):
    @td.function
    def three(a, out):
        b = a @ a
        c = td.astype(b, td.float64) @ td.astype(a, td.float64)
        d = td.astype(c, td.complex64) * td.astype(b, td.complex64)
        out[1:, :] = b[1:, :]
        return b, c, d

    a = matrix(384)
    for_float64 = GPU | {"matmul": 2e11, "float64": 2e11}
    for_float32 = GPU | {"float64": 1e9}
    with connect(opencl_0=for_float64, vulkan_0=for_float32):
        out = td.asarray(np.zeros_like(a))
        report = three.explain(a, out)
        assert set(devices(report)) == {"cpu", "opencl:0", "vulkan:0"}
        b = a @ a
        for actual, expected in zip(report.result, (b, b @ a, (b @ a) * b), strict=True):
            np.testing.assert_allclose(np.asarray(actual), expected, atol=1e-5)
        b[0] = 0
        np.testing.assert_allclose(np.asarray(out), b, atol=1e-5)


@pytest.mark.parametrize("count", [25, pytest.param(300, marks=pytest.mark.slow)])
def test_random_programs_are_right_wherever_their_steps_land(connect, count):
    # Steps with many terms go to the one, and those with many operands to the other.
    free = {"upload": 1e15, "download": 1e15, "round_trip": 0, "step": 0}
    cpu, gpu = CPU | free | {"matmul": 1e6, "float64": 1e6}, GPU | free | {"bandwidth": 1e6}
    homes = "vulkan", "cpu", "vulkan"
    with connect(cpu=cpu, vulkan_0=gpu) as client:
        reports = [
            Program(1000 + n, declined=True).check(client, "auto", homes) for n in range(count)
        ]
    assert sum(len(devices(report)) > 2 for report in reports) > count / 5


def test_a_call_goes_to_an_idle_device_while_the_best_is_busy(connect):
    slow = {"matmul": 1e6, "bandwidth": 1e12}
    a = matrix(512)
    with connect(cpu=CPU | slow, vulkan_0=GPU | slow | {"matmul": 1.5e6}) as client:
        assert devices(product.explain(a, a)) == ["vulkan:0"]
        busy = [product.submit(a, a) for _ in range(6)]
        assert {step.device for f in busy for step in f.report.steps} == {"cpu", "vulkan:0"}
        assert any("busy" in future.report.steps[0].reason for future in busy)
        for future in busy:
            np.testing.assert_allclose(future.result(), a @ a, atol=1e-5)
        eventually(lambda: client.status()["requests_running"] == 0)
        assert devices(product.explain(a, a)) == ["vulkan:0"]


@pytest.mark.parametrize(
    "figures", [{"fingerprint": "another", "vulkan_0": GPU}, {"vulkan_0": GPU | {"step": "x"}}]
)
def test_figures_that_are_stale_or_damaged_are_not_used(connect, figures):
    a = matrix(512)
    with connect(**figures):
        assert devices(product.explain(a, a)) == ["cpu"]
        assert devices(doubled.explain(td.asarray(a, device="vulkan"))) == ["vulkan:0"]


@pytest.mark.parametrize("device", ["opencl", "vulkan"])
def test_a_full_device_leaves_work_and_data_to_the_host(monkeypatch, device):
    @td.kernel
    def negate(x):
        i = td.global_id(0)
        x[i] = -x[i]

    monkeypatch.setenv("TENSORD_DEVICE_MEMORY", "3e6")
    x = np.arange(1 << 19, dtype=np.float32)
    with td.connect():
        first, second = (td.asarray(x, device=device) for _ in range(2))
        report = doubled.explain(first)
        assert devices(report) == ["cpu"]
        assert "full" in report.steps[0].reason
        np.testing.assert_array_equal(np.asarray(report.result), 2 * x)
        with pytest.raises(td.LimitExceeded, match="no memory left"):
            doubled.options(strict=True)(first)
        negate[x.size](second)
        first.free()
        assert devices(doubled.explain(second[:100])) == [f"{device}:0"]
        np.testing.assert_array_equal(np.asarray(second), -x)


def test_a_trace_has_every_run_and_transfer(client, tmp_path, tensord_program):
    a = matrix(64)
    report = client.load(FUNCTIONS)["matmul"].options(device="vulkan").explain(a, a)
    assert (report.memory, report.steps[0].bytes) == (3 * a.nbytes, a.nbytes)
    assert "MiB" in str(report)
    report.save_trace(tmp_path / "python.json")
    np.save(tmp_path / "a.npy", a)
    command = [tensord_program, "run", FUNCTIONS, "matmul", "a.npy", "a.npy", "--device=vulkan"]
    subprocess.run([*command, "--trace", "c.json"], cwd=tmp_path, check=True, capture_output=True)
    for name in ("python.json", "c.json"):
        transfer, step = json.loads((tmp_path / name).read_text())["traceEvents"]
        assert (transfer["name"], transfer["args"]) == ("transfer", {"bytes": 2 * a.nbytes})
        assert (step["ph"], step["name"], step["cat"]) == ("X", "matmul", "vulkan:0")
        assert step["args"] == {"bytes": a.nbytes, "step": 0, "reason": "asked for"}
        assert 0 <= transfer["ts"] < step["ts"]
