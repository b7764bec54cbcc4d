"""Random numbers: their distributions, and that a seed decides them."""

import numpy as np
import pytest
from expressions import assert_same, compiled, on_arrays
from scipy import stats

import tensord as td

DRAWS = """r = xp.random.default_rng(n); r.random(5), r.random((2, n), 'float32'), \
r.integers(-3, n, 9), r.permutation(n), r.permutation(xp.eye(n), 1), r.normal(1, 2, n), \
xp.random.uniform(-1, n, 3, seed=n)"""


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_floats_have_their_distributions(dtype):
    rng = td.random.default_rng(1)
    uniform = np.asarray(rng.uniform(-1, 3, 50_000, dtype))
    normal = np.asarray(rng.normal(2, 3, 50_000, dtype))
    assert uniform.dtype == normal.dtype == dtype
    assert stats.kstest(uniform, stats.uniform(-1, 4).cdf).pvalue > 0.001
    assert stats.kstest(normal, stats.norm(2, 3).cdf).pvalue > 0.001
    assert abs(np.corrcoef([uniform[1:], normal[1:], normal[:-1]]) - np.eye(3)).max() < 0.02


def test_half_floats_stay_below_one():
    assert float(td.random.default_rng(0).random(50_000, td.float16).max()) == 1 - 2**-11


@pytest.mark.parametrize(
    ("low", "high", "dtype"),
    [
        (-3, 3, "int64"),
        (-128, 128, "int8"),
        (0, 3 * 2**62, "uint64"),
        (-(2**63), 2**63, "int64"),
        (2**64 - 2, 2**64, "uint64"),
    ],
)
def test_integers_fill_their_range_evenly(low, high, dtype):
    x = td.random.integers(low, high, 6000, dtype, seed=2)
    values, span = x.tolist(), high - low
    assert (x.dtype, low <= min(values), max(values) < high) == (dtype, True, True)
    bins = 6 if span % 6 == 0 else 2
    for places in ([(v - low) * bins // span for v in values], [v % bins for v in values]):
        assert stats.chisquare(np.bincount(places, minlength=bins)).pvalue > 0.001


def test_permutations_are_even():
    rng = td.random.default_rng(3)
    drawn = np.asarray(td.stack([rng.permutation(3) for _ in range(240)]))
    orders, counts = np.unique(drawn, axis=0, return_counts=True)
    assert np.sort(orders).tolist() == [[0, 1, 2]] * 6
    assert stats.chisquare(counts).pvalue > 0.001


def test_a_seed_decides_the_numbers_and_a_generator_advances():
    first, second = td.random.default_rng(7), td.random.default_rng(7)
    a, b = first.random(4).tolist(), first.random(4).tolist()
    assert (second.random(4).tolist(), second.random(4).tolist()) == (a, b)
    others = [td.random.uniform(size=4, seed=seed).tolist() for seed in (8, 2**64 - 1, None, None)]
    assert len({*a, *b, *np.ravel(others)}) == 24


def test_compiled_functions_draw_the_same_numbers():
    assert_same(compiled(DRAWS, n=4), on_arrays(DRAWS, n=4))

    @td.function
    def walk(seed, steps):
        rng, x = td.random.default_rng(seed), td.zeros(3)
        for _ in range(steps):
            x = x + rng.standard_normal(3)
        return x

    assert_same(walk(5, 4), walk.__wrapped__(5, 4))


@pytest.mark.parametrize("device", ["opencl", "vulkan"])
def test_every_device_draws_the_same_numbers(device):
    def draw(device):
        rng = td.random.default_rng(9)
        exact = [
            rng.random(100, td.float32, device=device),
            rng.integers(10**12, size=100, device=device),
        ]
        return exact, rng.standard_normal(100, td.float32, device=device)

    (exact, normal), (expected, expected_normal) = draw(device), draw("cpu")
    assert normal.device == f"{device}:0"
    assert [x.tolist() for x in exact] == [x.tolist() for x in expected]
    np.testing.assert_allclose(normal, expected_normal, atol=1e-5)


def test_parameters_broadcast():
    x = td.random.normal([[0], [100]], td.asarray([0, 1, 1]), seed=0)
    assert (x.shape, x[:, 0].tolist()) == ((2, 3), [0, 100])
    assert td.random.uniform(seed=0).shape == ()
    assert td.random.integers(5, size=(0, 2), seed=0).shape == (0, 2)


@pytest.mark.parametrize(
    "call",
    [
        "integers(3, 3)", "integers(0.5)", "integers(0, 300, dtype='int8')", "normal(0, -1)",
        "normal([1, 2], size=3)", "uniform(size=-1)", "uniform(dtype='int8')", "permutation(-1)",
        "default_rng(0.5)", "default_rng(2**64)", "default_rng('a')",
    ],
)  # fmt: skip
def test_bad_arguments(call):
    with pytest.raises(td.Error) as caught:
        on_arrays(f"xp.random.{call}")
    assert not isinstance(caught.value, td.InternalError)


def test_a_compiled_function_would_repeat_an_outer_generator_and_so_refuses_it():
    rng = td.random.default_rng(0)

    @td.function
    def noise():
        return rng.random(3)

    with pytest.raises(td.CompileError, match="pass a seed"):
        noise()
    with pytest.raises(td.CompileError, match="needs a seed"):
        compiled("xp.random.normal(size=3)")
