"""Linear algebra against NumPy, and what bad matrices and limits do to it."""

import numpy as np
import pytest
from expressions import define, on_arrays, with_numpy

import tensord as td

TYPES = ["float32", "float64", "complex64", "complex128"]
SQUARE = [(1, 1), (2, 3, 4, 4), (0, 0), (0, 2, 2), (2, 0, 0), (70, 70)]
OBLONG = [(5, 3), (2, 3, 5), (3, 0), (0, 3), (90, 40), (3, 80)]
FACTORISATIONS = ["cholesky", "det", "eigh", "eigvalsh", "inv", "pinv", "qr", "slogdet", "svd"]


def matrices(shape, dtype, seed=0):
    parts = np.random.default_rng(seed).normal(size=(2, *shape))
    x = parts[0] + 1j * parts[1] if "complex" in dtype else parts[0]
    return (x / 4 / max(shape[-1], 1) ** 0.5 + np.eye(*shape[-2:])).astype(dtype)


def agree(run, source, **arguments):
    source = f"la = xp.linalg; {source},"
    results = run(source, **arguments), with_numpy(source, **arguments)
    for place, (actual, expected) in enumerate(zip(*results, strict=True)):
        error = 500 * np.finfo(np.result_type(expected, 1.0)).eps
        note = f"result {place} of {source} for {arguments['x'].shape}"
        np.testing.assert_allclose(
            np.asarray(actual), expected, error, error, err_msg=note, strict=True
        )


def inputs(run, shapes):
    if run is not on_arrays:  # Compiling takes longer.
        return [matrices(shapes[1], "float32"), matrices(shapes[2], "complex128")]
    return [matrices(shape, dtype) for shape in shapes for dtype in TYPES]


@pytest.mark.parametrize(
    "source",
    [
        "s = la.slogdet(x); la.det(x), s.sign, s.logabsdet, la.det(x[..., ::-1, :]), la.inv(x)",
        "la.solve(x, x.mT[..., :2]), la.solve(x, xp.ones(x.shape[-1], dtype=x.dtype))",
        "la.solve(x, xp.ones((5, 1, 1, x.shape[-1], 2), dtype=x.dtype))",
        "p = x @ xp.conj(x.mT); la.cholesky(xp.tril(p)), la.cholesky(xp.triu(p), upper=True)",
        "w, v = la.eigh(x); w, la.eigvalsh(x), (v * w[..., None, :]) @ xp.conj(v.mT)",
        "power = la.matrix_power; power(x, 0), power(x, 1), power(x, 5), power(x, -2)",
    ],
)
def test_square_matrices(run, source):
    for x in inputs(run, SQUARE):
        agree(run, source, x=x)


@pytest.mark.parametrize(
    "source",
    [
        "q, r = la.qr(x); c = la.qr(x, mode='complete'); q, r, c.Q, c.R",
        "u, s, vh = la.svd(x, full_matrices=False); s, (u * s[..., None, :]) @ vh, la.svdvals(x)",
        "u, s, vh = la.svd(x); k = s.shape[-1]; (u[..., :k] * s[..., None, :]) @ vh[..., :k, :], "
        "u @ xp.conj(u.mT), vh @ xp.conj(vh.mT)",
        "la.pinv(x), la.trace(x, offset=1), la.diagonal(x, offset=-1), la.norm(x)",
        "la.norm(x, 1, -1), la.norm(x, 'nuc', (-1, -2), True), la.matrix_norm(x, ord=2)",
        "la.matrix_norm(x, ord=xp.inf, keepdims=True), la.vector_norm(x, ord=3, axis=(0, -1))",
    ],
)
def test_any_matrices(run, source):
    for x in inputs(run, OBLONG + SQUARE):
        agree(run, source, x=x)


def test_rank_and_pseudo_inverse_ignore_small_singular_values(run):
    x = np.stack([np.diag([1, 1e-3, 0]), np.diag([5, 5, 1e-20]), np.zeros((3, 3))])
    source = "la.matrix_rank(x), la.pinv(x), la.matrix_rank(x, rtol=r), la.pinv(x, rtol=0.01)"
    agree(run, source, x=x, r=np.array([0.01, 1e-30, 0]))


def test_integers_become_floats(run):
    source = "la.inv(x), la.det(x), la.svdvals(x), la.matrix_power(x, 3), la.cross(x, x.T, axis=-2)"
    agree(run, source, x=np.int8([[2, 1, 0], [0, 3, 1], [1, 0, 1]]))


def test_determinants_are_exact_and_survive_a_wide_range():
    assert float(td.linalg.det([[1, 2], [3, 4]])) == -2
    assert float(td.linalg.det(np.diag([1e200, 1e200, 1e-200, 1e-200]))) == pytest.approx(1)
    assert repr(float(td.linalg.det([[1, 2], [2, 4]]))) == "0.0"
    assert tuple(map(float, td.linalg.slogdet(np.zeros((2, 2))))) == (0, -np.inf)


def test_a_long_stack_is_shared_among_threads():
    x = matrices((3001, 3, 3), "float64")
    agree(on_arrays, "la.inv(x), la.svdvals(x), la.eigvalsh(x), la.qr(x).R", x=x)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ("inv(x)", "singular"),
        ("solve(x, x)", "singular"),
        ("matrix_power(x, -1)", "singular"),
        ("cholesky(x)", "not positive definite"),
        ("svd(x * xp.nan)", "converge"),
        ("eigh(x + xp.inf)", "converge"),
    ],
)
def test_a_matrix_without_an_answer_raises_as_in_numpy(run, call, words):
    earlier = td.ones(2) + 1
    with pytest.raises(np.linalg.LinAlgError, match=words) as caught:
        run(f"xp.linalg.{call}", x=np.stack([np.eye(2), np.ones((2, 2))]))
    assert isinstance(caught.value, td.linalg.LinAlgError)
    assert earlier.tolist() == [2, 2]


@pytest.mark.parametrize("name", FACTORISATIONS)
def test_special_values_give_a_result_or_an_error(name, capfd):
    random = np.random.default_rng(0)
    with td.connect():  # Its server has our standard streams, where LAPACK would complain.
        for value in (np.nan, np.inf, 1.7e308, 5e-324):
            for n, dtype, share in (
                (3, "float64", 1),
                (40, "complex128", 0.1),
                (9, "float64", 0.3),
            ):
                x = np.where(random.random((n, n)) < share, value, matrices((n, n), dtype))
                try:
                    result = getattr(td.linalg, name)(x)
                except td.LinAlgError:
                    continue
                first = np.asarray(result[0] if isinstance(result, tuple) else result)
                assert np.isnan(first).any() or not np.isnan(value)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "call",
    [
        "inv(x)", "det(x[0])", "eigh(x)", "cholesky(x)", "qr(x[0])", "svd(x[0, 0])", "outer(x, x)",
        "solve(x[:, :2], x.T)", "solve(x[:, :2], x[0, 0])", "cross(x.T, x.T)", "matrix_power(x, 2)",
    ],
)  # fmt: skip
def test_wrong_shapes(run, call):
    with pytest.raises(td.ShapeError):
        run(f"xp.linalg.{call}", x=np.ones((2, 3)))


@pytest.mark.parametrize("call", ["linalg.svd(x)", "linalg.solve(x, x)", "fft.fft(x)"])
def test_work_is_metered_by_size(call):
    function = td.function(define(f"xp.{call}", ["x"], td))
    small, large = (function.explain(np.eye(n)).units for n in (40, 160))
    assert large > 12 * small
    with pytest.raises(td.LimitExceeded, match="budget"):
        function.options(budget=large // 2)(np.eye(160))


def test_what_lapack_cannot_count_is_refused():
    with pytest.raises(td.LimitExceeded, match="too large for LAPACK"):
        td.linalg.svd(td.ones((100_000, 2)))


@pytest.mark.parametrize("device", ["opencl", "vulkan"])
def test_other_devices_leave_it_to_the_cpu_and_say_so(device):
    function = td.function(define("xp.fft.rfft(xp.linalg.inv(x + 1))", ["x"], td))
    x = matrices((4, 4), "float32")
    expected = np.fft.rfft(np.linalg.inv(x + 1))
    np.testing.assert_allclose(function.options(device=device)(x), expected, atol=1e-5)
    steps = function.options(device=device).explain(x).steps
    declined = [step for step in steps if "only the cpu has" in step.reason]
    assert [step.device for step in declined] == ["cpu", "cpu"]
    with pytest.raises(td.Unsupported, match="only the cpu has"):
        function.options(device=device, strict=True)(x)
