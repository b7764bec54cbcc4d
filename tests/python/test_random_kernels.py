"""Seeded random kernels give the cpu's results, or its trap, on OpenCL and Vulkan."""

import numpy as np
import pytest

import random_kernels
import tensord as td
from device_settings import Setting, one_at_a_time

# With so little fuel, items pause and resume all the time.
PAUSING = "TENSORD_GPU_FUEL=40"
VALIDATED = "TENSORD_VULKAN_VALIDATE=1"
# The optimiser would bring in intrinsics that Oclgrind lacks.
UNOPTIMISED = "OCLGRIND_BUILD_OPTIONS=-cl-opt-disable"
SETTINGS = {
    "opencl": Setting("opencl"),
    "opencl_pausing": Setting("opencl", (PAUSING,)),
    "oclgrind_pausing": Setting("opencl", (PAUSING, UNOPTIMISED), simulated=True),
    "vulkan": Setting("vulkan"),
    "vulkan_pausing": Setting("vulkan", (PAUSING, VALIDATED)),
}
# The seeds of the quick cases, then of the slow ones. The quick ones are short kernels.
SEEDS = {
    "opencl": ([0, 13], range(1, 13)),
    "opencl_pausing": ([], range(6)),
    "oclgrind_pausing": ([0], range(1, 4)),
    "vulkan": ([2, 4, 7], range(13, 37)),
    "vulkan_pausing": ([13], range(22, 28)),
}


@pytest.fixture(scope="module")
def servers():
    yield from one_at_a_time(SETTINGS)


def cases():
    for name, (quick, slow) in SEEDS.items():
        for seed in [*quick, *slow]:
            marks = [pytest.mark.xdist_group(f"random_{name}")]
            marks += [] if seed in quick else [pytest.mark.slow]
            yield pytest.param(name, seed, marks=marks)


def outcome(function, device, arguments):
    try:
        return function.options(device=device, strict=True)(*arguments)
    except td.Trap as trap:
        return type(trap), str(trap)


@pytest.mark.parametrize(("name", "seed"), list(cases()))
def test_a_random_kernel_agrees_with_the_cpu(servers, tmp_path, name, seed):
    server = servers(name)
    text, arguments = random_kernels.write(seed)
    (tmp_path / "random.vasm").write_text(text)
    main = server.client.load(tmp_path / "random.vasm")["main"]
    expected = outcome(main, "cpu", arguments)
    np.testing.assert_equal(outcome(main, server.setting.device, arguments), expected)
    assert not server.news()
