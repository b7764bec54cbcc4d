"""The documented examples."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import tensord as td

pytestmark = pytest.mark.usefixtures("client")

ROOT = Path(__file__).parents[3]


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(ROOT / "python-bindings/examples/train_fashion.py")


def test_the_manual(tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/training.md").read_text(), re.S)
    assert blocks
    (script := tmp_path / "manual.py").write_text("\n".join(blocks))
    runpy.run_path(script)


def first_losses(example, device):
    layers = example["initial_layers"](np.random.default_rng(0), device)
    images, labels = (x[:8] for x in example["read"](example["FOLDER"], "t10k"))
    order = np.tile(np.arange(8), (4, 1))
    epoch = example["train_epoch"].options(device=device, strict=True)
    return np.asarray(epoch(layers, td.nn.Adam(layers), images, labels, order, [1e-3] * 4))


@pytest.mark.slow
@pytest.mark.parametrize("device", ["opencl", "vulkan"])
def test_the_losses_are_the_same_on_every_device(example, device):
    expected = first_losses(example, "cpu")
    assert expected[-1] < expected[0] / 2
    np.testing.assert_allclose(first_losses(example, device), expected, rtol=1e-4)


@pytest.mark.slow
def test_fashion_mnist_reaches_89_percent(example, capsys):
    assert example["train"]() >= 0.89
    assert "3/3" in capsys.readouterr().err
