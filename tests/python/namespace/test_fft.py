"""Fourier transforms against NumPy."""

import numpy as np
import pytest
from expressions import check, define, on_arrays, with_numpy

import tensord as td


def signal(shape, dtype="complex128"):
    parts = np.random.default_rng(0).normal(size=(2, *shape))
    return (parts[0] + 1j * parts[1] if "complex" in dtype else parts[0]).astype(dtype)


def assert_near(actual, expected):
    actual = np.asarray(actual)
    assert (actual.dtype, actual.shape) == (expected.dtype, expected.shape)
    error = 8 * np.finfo(expected.dtype).eps
    assert np.linalg.norm(actual - expected) <= error * np.linalg.norm(expected)


def test_every_kind_of_length():
    for n in [*range(1, 72), 121, 127, 134, 360, 1009, 3721, 4096, 30030, 2**17, 100_003]:
        x = signal((2, n))
        assert_near(td.fft.fft(x), np.fft.fft(x))
        assert_near(td.fft.ifft(x), np.fft.ifft(x))


@pytest.mark.parametrize(
    "source",
    [
        "f.fft(x), f.ifft(x, n=n, axis=0), f.fft(x[::-1, ::2], n=n + 6, axis=1, norm='ortho')",
        "f.rfft(x.real), f.rfft(x.real, n=n, axis=1, norm='forward'), f.ihfft(x.real, axis=0)",
        "f.irfft(x), f.irfft(x, n=n, axis=0), f.irfft(x, n=4 * n, norm='ortho'), f.irfft(x, n=1)",
        "f.hfft(x), f.hfft(x, n=n, norm='forward'), f.ihfft(x.real, n=n, norm='ortho')",
        "f.fftn(x), f.ifftn(x, s=(n, -1), axes=(2, 0), norm='forward'), f.fft2(x), f.ifft2(x)",
        "f.rfftn(x.real), f.irfftn(x), f.rfft2(x.real, (n, 8)), f.irfft2(x, (2, n), (1, 0))",
        "f.fftshift(x), f.ifftshift(x), f.fftshift(x, axes=1), f.ifftshift(x, axes=(0, -1))",
        "f.fftfreq(n), f.fftfreq(n + 1, d=0.25), f.rfftfreq(n, d=3), f.rfftfreq(1)",
    ],
)
def test_transforms(run, source):
    source = f"f = xp.fft; {source}"
    for dtype in ("complex64", "float64", "float32", "complex128")[: 4 if run is on_arrays else 1]:
        x = signal((4, 5, 6), dtype)
        for pair in zip(run(source, x=x, n=3), with_numpy(source, x=x, n=3), strict=True):
            assert_near(*pair)


@pytest.mark.parametrize(
    "source",
    [
        "xp.fft.fft(x[:0]), xp.fft.irfft(x[:0]), xp.fft.fft(x[:, :0], n=2), xp.fft.fftshift(x[:0])",
        "xp.fft.fft(x.astype(xp.int8)), xp.fft.fft(x.astype(xp.float16)), xp.fft.fftn(x[0, 0])",
        "xp.isnan(xp.fft.fft(x * xp.nan)), xp.isfinite(xp.fft.fft(x * xp.inf, n=67))",
        "xp.fft.fft(x[:, :0])",
        "xp.fft.fft(x, n=-1)",
        "xp.fft.fft(x, axis=2)",
        "xp.fft.irfft(x[:, :1])",
        "xp.fft.rfft(x * 1j)",
        "xp.fft.fft(x, norm='both')",
        "xp.fft.fftn(x, s=(2,), axes=(0, 1))",
    ],
)
def test_edges(run, source):
    check(run, source, x=np.ones((2, 4)))


def test_a_long_transform_heeds_the_deadline():
    function = td.function(define("xp.fft.fft(x, n=2_000_003)[:, 0]", ["x"], td))
    with pytest.raises(td.DeadlineExceeded):
        function.options(timeout=0.02)(np.ones((2, 3), "float32"))
