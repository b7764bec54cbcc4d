"""Runs the table of primitive_cases on every device, and again under each checking tool."""

import re
from pathlib import Path

import numpy as np
import pytest

import tensord as td
from device_settings import Setting, one_at_a_time
from primitive_cases import CASES
from primitive_cases.operations import OPERATIONS, TABLE, threefry
from primitive_cases.program import FLOATS, is_inexact

SETTINGS = {
    "cpu": Setting("cpu"),
    "cpu_avx2": Setting("cpu", ("TENSORD_ISA=avx2",)),
    "cpu_baseline": Setting("cpu", ("TENSORD_ISA=baseline",)),
    "opencl": Setting("opencl"),
    "opencl_weak": Setting("opencl", ("TENSORD_WEAK_DEVICE=1",), 1000),
    "opencl_shared": Setting("opencl", ("TENSORD_GPU_TILES=shared",), 1000),
    "oclgrind": Setting("opencl", thinning=8, simulated=True),
    "oclgrind_shared": Setting("opencl", ("TENSORD_GPU_TILES=shared",), 1000, simulated=True),
    "oclgrind_unoptimised": Setting("opencl", thinning=1000, simulated=True, optimised=False),
    "vulkan": Setting("vulkan"),
    "vulkan_validated": Setting("vulkan", ("TENSORD_VULKAN_VALIDATE=1",), 4),
    "vulkan_weak": Setting("vulkan", ("TENSORD_VULKAN_VALIDATE=1", "TENSORD_WEAK_DEVICE=1"), 8),
    "vulkan_shared": Setting(
        "vulkan", ("TENSORD_VULKAN_VALIDATE=1", "TENSORD_GPU_TILES=shared"), 8
    ),
}
if " avx2" not in Path("/proc/cpuinfo").read_text():
    del SETTINGS["cpu_avx2"]


def suits(setting, case):
    """From integer operations, Oclgrind's optimiser makes intrinsics that it cannot simulate."""
    unoptimised = case.name.startswith("operations") and "int" in case.name.rpartition("-")[2]
    return not setting.simulated or (not case.large and unoptimised != setting.optimised)


def parameters():
    for name, setting in SETTINGS.items():
        cases = [case for case in CASES if suits(setting, case)]
        quick = [case for case in cases if case.quick]
        firsts = {case.primitive: case for case in reversed(quick) if "float32" in case.name}
        chosen = {*quick[:: setting.thinning], *firsts.values()}
        for case in cases:
            on_cpu = setting.device == "cpu" and (name == "cpu" or not case.large)
            marks = [pytest.mark.xdist_group(name)]
            marks += [] if on_cpu or case in chosen else [pytest.mark.slow]
            yield pytest.param(name, case, id=f"{name}-{case.name}", marks=marks)


@pytest.fixture(scope="module")
def servers():
    """Gives the server for a setting. One runs at a time."""
    yield from one_at_a_time(SETTINGS)


def check_placement(case, function, setting, inputs):
    """Runs the case, strictly unless the device declines what it may."""
    device, weak = setting.device, "TENSORD_WEAK_DEVICE=1" in setting.environment
    try:
        report = function.options(device=device, strict=True).explain(*inputs)
    except td.Unsupported as error:
        past_its_limits = weak and re.search("has no (64-bit int|float64)|more buffers", str(error))
        if device not in case.declined_by and not past_its_limits:
            raise
        report = function.options(device=device).explain(*inputs)
        fallbacks = [step for step in report.steps if step.device == "cpu"]
        assert fallbacks
        assert all(device in step.reason for step in fallbacks), report
    else:
        assert all(step.device.startswith(device) for step in report.steps), report
    # Only empty results, and sums of nothing, need no device.
    assert report.steps or not any(result.any() for result in report.result), "no step ran"
    return report.result


def run(case, server):
    program = case.program()
    function = server.client.load(program.assemble())["main"]
    if program.raises:
        with pytest.raises(program.raises[0], match=program.raises[1]):
            check_placement(case, function, server.setting, program.inputs)
        return
    if not case.large and not server.setting.simulated:
        # The same plan then runs in buffers that are full of NaN.
        poisoned = [np.full_like(x, np.nan) if is_inexact(x.dtype) else x for x in program.inputs]
        check_placement(case, function, server.setting, poisoned)
    results = check_placement(case, function, server.setting, program.inputs)
    pairs = zip(program.expectations, results, strict=True)
    if mistakes := [line for expected, result in pairs for line in expected.mistakes(result)]:
        pytest.fail("\n".join(mistakes), pytrace=False)


@pytest.mark.parametrize(("setting", "case"), list(parameters()))
def test_agrees_with_numpy(servers, setting, case):
    server = servers(setting)
    try:
        run(case, server)
    finally:
        assert server.news() == ""


@pytest.mark.xdist_group("oclgrind")
def test_the_simulator_is_the_device_that_its_setting_uses(servers):
    names = {device.id: device.name for device in servers("oclgrind").client.devices()}
    assert "Oclgrind" in names["opencl:0"]


@pytest.mark.parametrize("dtype", FLOATS)
def test_random_numbers_are_uniform_and_the_same_on_every_device(client, dtype):
    draw = client.load(
        td.assemble(f"""
            .func main(shape: list<int>, seed: int, position: int) -> tensor
                .reg values: tensor
                TensorRandom values, {dtype}, shape, seed, position
                Ret values
            .end""")
    )["main"]
    values = draw.options(device="cpu")([4001], 7, 0)
    assert values.dtype == dtype
    counts = np.histogram(values.astype("float64"), np.linspace(0, 1, 9))[0]
    assert counts.sum() == 4001
    assert values.max() < 1
    assert abs(counts - 500).max() < 100
    assert (draw([4001], 8, 0) != values).mean() > 0.9
    for device in ("cpu", "opencl", "vulkan"):
        later = draw.options(device=device, strict=True)([3, 1000], 7, 1001)
        assert (later.ravel() == values[1001:]).all(), device


def test_the_quick_cases_cover_every_primitive_and_the_table_every_operation():
    header = (Path(__file__).parents[2] / "kernels/primitive/command.h").read_text()
    # test_fft.py and test_linalg.py have those that are on no other device.
    shared, _ = header.split("Only the cpu has the rest")
    primitives = re.findall(r"^    TD_([A-Z]+),$", shared, re.MULTILINE)
    assert {case.primitive.upper() for case in CASES if case.quick} == set(primitives)
    assert len(OPERATIONS) == len(re.findall(r"^(ELEMENTWISE|COMPOSED)\(", TABLE, re.MULTILINE))
    assert len({case.name for case in CASES}) == len(CASES)


def test_the_reference_threefry_gives_the_published_answer():
    zero = np.zeros(1, "uint64")
    assert threefry(zero, zero)[0] == 0x99BA4EFE_6B200159
