"""The examples in docs/kernels.md and docs/functions.md, on every device, against NumPy."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import tensord as td

DOCS = Path(__file__).parents[3] / "docs"
random = np.random.default_rng


@pytest.fixture(scope="module")
def docs(client, tmp_path_factory):
    names = {}
    for page in ("kernels", "functions"):
        blocks = re.findall(r"```python\n(.*?)```", (DOCS / f"{page}.md").read_text(), re.DOTALL)
        path = tmp_path_factory.mktemp("docs") / f"{page}.py"
        path.write_text("\n".join(blocks))
        script = {"__name__": page}
        exec(compile(path.read_text(), str(path), "exec"), script)
        names |= script
    return SimpleNamespace(**names)


@pytest.fixture(params=["cpu", "opencl", "vulkan"])
def on(request):
    """Gives a function or a kernel that may run only on this device."""
    return lambda compiled: compiled.options(device=request.param, strict=True)


def test_saxpy(docs, on):
    x, y = random(0).standard_normal((2, 1001), np.float32)
    expected = y + 2.5 * x
    on(docs.saxpy)[1024](2.5, x, y)
    np.testing.assert_allclose(y, expected, atol=1e-6)


def test_tiled_matmul(docs, on):
    a, b = (random(1).standard_normal(shape, np.float32) for shape in [(19, 27), (27, 13)])
    np.testing.assert_allclose(on(docs.matmul)(a, b), a @ b, atol=1e-5)


def test_tree_reduction(docs, on):
    x = random(2).random(5000, np.float32)
    assert on(docs.tree_sum)(x) == pytest.approx(x.sum(dtype=np.float64), rel=1e-6)


def test_histogram(docs, on):
    x = random(3).integers(-40, 300, 5000).astype(np.float32) + 0.5
    counts = np.zeros(16, np.int32)
    on(docs.histogram)[x.size](x, 0.0, 256.0, counts)
    np.testing.assert_array_equal(counts, np.histogram(x, 16, (0, 256))[0])


def test_prefix_sum(docs, on):
    x = random(4).integers(-100, 100, 5000, np.int32)
    expected = np.cumsum(x)
    on(docs.prefix_sum)(x)
    np.testing.assert_array_equal(x, expected)


def test_stencil(docs, on):
    plate = random(5).random((20, 31), np.float32)
    result = on(docs.diffuse)(plate, 25)
    for _ in range(25):
        around = plate[:-2, 1:-1] + plate[2:, 1:-1] + plate[1:-1, :-2] + plate[1:-1, 2:]
        plate[1:-1, 1:-1] = 0.25 * around
    np.testing.assert_allclose(result, plate, atol=1e-6)


def test_mandelbrot(docs, on):
    image = np.zeros((32, 64), np.int32)
    on(docs.mandelbrot)[image.shape](image, limit=12)
    rows, columns = np.indices(image.shape)
    c = 3 * columns / 64 - 2 + 1j * (2 * rows / 32 - 1)
    z, expected = np.zeros_like(c), np.zeros_like(image)
    for _ in range(12):
        inside = z.real**2 + z.imag**2 <= 4
        expected += inside
        z = np.where(inside, z * z + c, z)
    np.testing.assert_array_equal(image, expected)


def test_n_bodies(docs, on):
    positions, velocities = random(6).standard_normal((2, 40, 3), np.float32)
    masses = random(7).random(40, np.float32)
    p, v = positions.astype(np.float64), velocities.astype(np.float64)
    for _ in range(5):
        offsets = p[None] - p[:, None]
        squares = (offsets**2).sum(-1) + docs.SOFTENING
        v += 0.01 * (offsets * (masses / squares**1.5)[..., None]).sum(1)
        p += 0.01 * v
    on(docs.simulate)(positions, masses, velocities, 0.01, 5)
    np.testing.assert_allclose(positions, p, atol=1e-5)
    np.testing.assert_allclose(velocities, v, atol=1e-4)


def test_conjugate_gradient_takes_one_round_trip(docs, on, monkeypatch):
    root = random(8).standard_normal((30, 30), np.float32)
    a, b = root @ root.T + 30 * np.eye(30, dtype=np.float32), root[0]
    solve = on(docs.conjugate_gradient)
    solve(a, b)
    sent = []
    for name in ("submit", "upload", "download", "load"):
        send = getattr(td._native, name)
        monkeypatch.setattr(td._native, name, lambda *a, f=send, n=name: sent.append(n) or f(*a))
    x, steps = solve(a, b)
    assert sent == ["submit"]
    assert steps > 5
    np.testing.assert_allclose(x, np.linalg.solve(a, b), atol=1e-5)
