"""td.grad in each of its settings: plain Python, compiled code, modules and ONNX models."""

import collections
import math

import numpy as np
import pytest
from differences import check, normal
from onnx import TensorProto, helper, numpy_helper

import tensord as td
from serving import serve

pytestmark = pytest.mark.usefixtures("client")

X, W, B = normal(5, 3), normal(3, 3), normal(3)
Layer = collections.namedtuple("Layer", "w b")


def recur(w, x, steps=4):
    for step in range(steps):
        x = td.tanh(x @ w)
        if td.sum(x) > 0:
            x = x * x
        else:
            x[step % 2] += w[0]
    while td.max(td.abs(x)) < 5:
        x = x * 2
    return td.sum(x * x)


@td.function
def recur_inside(w, x):
    return td.grad(recur, (0, 1))(w, x)


@pytest.mark.parametrize(
    "gradient",
    [td.grad(recur, (0, 1)), td.grad(td.function(recur), (0, 1)), recur_inside],
    ids=["plain", "compiled", "inside"],
)
def test_loops_and_branches(gradient):
    check(recur, W, X, gradient=gradient)


def compound(x, steps):
    y = x
    for _ in range(steps):
        y = y * 1.0001 + 0.0 * td.sin(y)
    return td.sum(y)


@pytest.mark.parametrize(("wrap", "steps"), [(td.function, 5000), (lambda f: f, 300)])
def test_the_tape_outlasts_flushes(wrap, steps):
    np.testing.assert_allclose(td.grad(wrap(compound))(B, steps), 1.0001**steps)


def nested(params, x):
    for layer in params["layers"]:
        x = td.tanh(x @ layer[0] + layer[1])
    return td.sum(x * params["more"]["scale"]) + td.sum(params["last"].b)


@pytest.mark.parametrize("wrap", [td.function, lambda f: f])
@pytest.mark.parametrize("place", [np.asarray, td.asarray])
def test_gradients_are_nested_as_the_arguments_are(wrap, place):
    def build(w, b, scale):
        more = {"scale": scale, "none": None}
        return {"layers": [(w, b), (w, b)], "more": more, "last": Layer(w, b)}

    found = td.grad(wrap(nested))(build(place(W), place(B), 2.0), X)
    w, b, scale = td.grad(lambda *flat: nested(build(*flat), X), (0, 1, 2))(W, B, 2.0)
    first, second = found["layers"]
    assert (type(found["layers"]), type(first), type(found["last"])) == (list, tuple, Layer)
    assert type(first[0]) is type(place(W))
    assert found["more"]["none"] is None
    assert not np.any(found["last"].w)
    np.testing.assert_allclose(first[0] + second[0], w)
    np.testing.assert_allclose(first[1] + second[1] + found["last"].b, b)
    np.testing.assert_allclose(found["more"]["scale"], scale)


def test_a_list_of_parameters_keeps_its_arrays():
    layers = [(td.asarray(W), td.asarray(B))]
    before = layers[0]
    td.grad(td.function(lambda given: td.sum(given[0][0])))(layers)
    assert layers[0] is before


def with_count(x, *, power=2):
    return td.sum(x**power), (x > 0, 7)


@pytest.mark.parametrize("wrap", [td.function, lambda f: f])
def test_values_and_extras(wrap):
    (value, (mask, seven)), slope = td.value_and_grad(wrap(with_count), has_aux=True)(B, power=3)
    np.testing.assert_allclose(value, np.sum(B**3))
    np.testing.assert_allclose(slope, 3 * B**2)
    assert (mask.tolist(), seven) == ((B > 0).tolist(), 7)


def cube(x):
    return x * x * x


@pytest.mark.parametrize("wrap", [td.function, lambda f: f])
def test_higher_orders(wrap):
    assert td.grad(td.grad(wrap(cube)))(2.0) == 12
    assert td.grad(td.grad(td.grad(wrap(cube))))(2.0) == 6


def test_nested_gradients_do_not_mix():
    assert td.grad(lambda x: x * td.grad(lambda y: x + y)(1.0))(1.0) == 1
    assert td.grad(lambda x: x * td.grad(lambda y: x * y)(1.0))(3.0) == 6


def test_functions_made_inside_compiled_code():
    @td.function
    def inside(ws, x):
        wave = td.checkpoint(lambda w: td.sin(x @ w))
        loss = td.value_and_grad(lambda v: td.sum(wave(v[0]) @ td.stop_gradient(v[1])))
        return loss(ws)

    value, (first, second) = inside([W, W * 2], X)
    np.testing.assert_allclose(value, np.sum(np.sin(X @ W) @ W * 2))
    np.testing.assert_allclose(first, X.T @ (np.cos(X @ W) * (2 * W).sum(1)))
    assert not second.any()


def test_a_compiled_function_that_captures_what_is_watched():
    @td.function
    def model(params, x):
        return x @ params["w"]

    slope = td.grad(lambda params: td.sum(model(params, X)))({"w": W})
    np.testing.assert_allclose(slope["w"], X.T @ np.ones((5, 3)))


def test_arguments_are_not_changed_and_constants_have_no_slope():
    def scribble(x, unused):
        x *= x
        return td.sum(x)

    x = td.asarray(B)
    slope, other = td.grad(scribble, (0, 1))(x, x)
    np.testing.assert_allclose(slope, 2 * B)
    np.testing.assert_array_equal(x, B)
    assert not td.any(other)
    assert td.grad(lambda x: 1.0)(2.0) == 0


def test_an_onnx_model_alone_and_in_a_loss(client):
    nodes = [
        helper.make_node("Gemm", ["x", "w", "b"], ["h"]),
        helper.make_node("Softmax", ["h"], ["p"]),
        helper.make_node("ReduceL2", ["p"], ["y"], keepdims=0),
    ]
    x, y = (
        helper.make_tensor_value_info(name, TensorProto.DOUBLE, shape)
        for name, shape in (("x", ["n", 3]), ("y", []))
    )
    weights = [numpy_helper.from_array(W, "w"), numpy_helper.from_array(B, "b")]
    main = client.load(helper.make_model(helper.make_graph(nodes, "g", [x], [y], weights)))["main"]
    check(main, X)
    check(lambda x, w: td.log(main(x @ w)) * main(x), X, W)


@td.kernel
def double(x, y):
    i = td.global_id(0)
    y[i] = 2 * x[i]


def doubled(x):
    y = td.zeros_like(x)
    double[3](x, y)
    return y


@td.function
def halve(x: float):
    return x / 2


@td.function
def through_math(x):
    return x[0] * math.exp(x[1])


@pytest.mark.parametrize(
    ("function", "x", "error", "message"),
    [
        (lambda x: td.sum(doubled(x)), B, td.Unsupported, "the kernel double has no derivative"),
        (lambda x: td.sum(td.abs(x * 1j)), B, td.Unsupported, "complex numbers has no derivative"),
        (lambda x: td.sum(np.sin(x) * x), B, td.Unsupported, "numpy.sin has no derivative"),
        (td.linalg.det, W, td.Unsupported, "det has no derivative"),
        (lambda x: td.linalg.svdvals(x)[0], W, td.Unsupported, "svd has no derivative"),
        (lambda x: td.fft.fft(x).real[0], B, td.Unsupported, "has no derivative"),
        (through_math, B, td.Unsupported, "making a float of a tensor has no derivative"),
        (lambda x: halve(x), 1.0, td.InvalidArgument, "a float of an array has no derivative"),
        (td.sin, B, td.ShapeError, r"one number, not the shape \(3,\)"),
        (td.function(cube), B, td.ShapeError, r"one real float, not float64 of shape \(3,\)"),
        (td.argmax, B, td.InvalidArgument, "a real float, not int64"),
        (with_count, B, td.InvalidArgument, "has_aux"),
        (td.sum, {"n": np.arange(3)}, td.InvalidArgument, r"argument 0\['n'\], which is int64"),
        (cube, 3, td.InvalidArgument, "a Python int"),
    ],
)
def test_refusals(function, x, error, message):
    with pytest.raises(error, match=message):
        td.grad(function)(x)


def test_what_has_no_derivative_may_be_a_constant():
    slope = td.grad(lambda x: td.sum(td.stop_gradient(doubled(x)) * x))(B)
    np.testing.assert_allclose(slope, 2 * B)


def test_the_budget_covers_the_way_back():
    function = td.function(compound)
    forward = function.explain(B, 200).units
    with pytest.raises(td.LimitExceeded):
        td.grad(function).options(budget=2 * forward)(B, 200)


def stretch(x):
    for _ in range(10):
        x = td.sin(x) * x[::-1]
    return x


def chain(x, block):
    for _ in range(10):
        x = block(x)
    return td.sum(x)


def attend(x):
    return td.sum(td.nn.attention(x, x, x, is_causal=True))


@pytest.fixture
def cramped(tensord_program, tmp_path):
    """A client that may use 64 MiB."""
    settings = tmp_path / "settings"
    settings.write_text("memory = 64MiB\n")
    with (
        serve(tensord_program, "--listen", f"ipc://{tmp_path}/s", "--config", settings) as (_, at),
        td.connect(at) as client,
    ):
        yield client


@pytest.mark.parametrize("wrap", [td.function, lambda f: f])
def test_checkpoints_lower_the_peak_memory_of_a_deep_chain(cramped, wrap):
    x = np.full(1 << 18, 1.1, np.float32)  # 1 MiB, of which a plain tape keeps 200
    gradient = td.grad(wrap(chain))
    with pytest.raises(td.LimitExceeded):
        gradient(x, stretch)
    np.testing.assert_allclose(gradient(x, td.checkpoint(stretch))[:2], gradient(x[:2], stretch))


def test_attention_needs_no_matrix_of_all_scores(cramped):
    x = normal(6000, 2).astype(np.float32)  # whose scores would take 137 MiB
    assert np.isfinite(td.grad(attend)(x)).all()


def test_nothing_outlives_a_gradient(cramped):
    x, total = td.ones(1 << 18), td.zeros(1 << 18)

    def leak(x):
        total[...] = total + td.sin(x * 2)
        return td.sum(total) if step % 2 else 1 / 0

    for step in range(80):  # noqa: B007
        try:
            float(td.grad(leak)(x)[0])
        except ZeroDivisionError:
            float(total[0])
    assert float(total[0]) == pytest.approx(80 * math.sin(2))
