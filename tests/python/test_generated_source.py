"""A report shows the source that each step was compiled from."""

import numpy as np
import pytest

import tensord as td

ENTRIES = {"opencl": "void td_main(", "vulkan": "void main("}


@td.function
def layer(x, w):
    return td.sum(td.tanh(x @ w), axis=0)


@td.kernel
def double(x):
    x[td.global_id(0)] *= 2.0


@pytest.mark.parametrize("device", ENTRIES)
def test_each_step_has_its_own_kernels(client, device):
    x = np.ones((40, 40), np.float32)
    for _ in range(2):  # The second call replays the plan.
        report = layer.options(device=device, strict=True).explain(x, x)
        product, total = (step.source for step in report.steps if step.source)
        assert product.count(ENTRIES[device]) == 2  # One packs, and one multiplies.
        assert "tanh" not in product
        assert total.count(ENTRIES[device]) >= 1
        assert "tanh" in total


@pytest.mark.parametrize("device", ENTRIES)
def test_a_bytecode_kernel_shows_what_it_was_lowered_to(client, device):
    for _ in range(2):
        report = double[8].options(device=device, strict=True).explain(np.ones(8, np.float32))
        (source,) = (step.source for step in report.steps if step.source)
        assert source.count(ENTRIES[device]) == 1


def test_the_cpu_generates_none(client):
    x = np.ones((40, 40), np.float32)
    assert not any(step.source for step in layer.options(device="cpu").explain(x, x).steps)
