"""InferenceSession behaves as ONNX Runtime's does."""

import os
import queue
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnx
import onnxruntime
import pytest
from graphs import noise, parse

import tensord as td
import tensord.onnx
from tensord.onnx import InferenceSession, OrtValue, RunOptions, SessionOptions

EVERY_KIND = """
g (float[n, ?, 2] x, int64 k, float[2] w, float[] any, seq(float[3]) items,
   optional(float[2]) maybe, optional(seq(float[])) more)
=> (float[?, ?, ?] y, float[] z, int64 j, seq(float[]) same, optional(float[2]) perhaps)
<float[2] w = {1, 2}>
{ y = Add(x, w)  z = Neg(x)  j = Neg(k)  same = Identity(items)  perhaps = Identity(maybe) }
"""
X = noise(3, 4, 2)
FEED = {"x": X, "k": np.array(7), "any": X, "items": [noise(3), -noise(3)]}
NEGATE = parse("g (float[n] x) => (float[n] y) { y = Neg(x) }").SerializeToString()
ENDLESS = """
g (bool go, float x) => (float y) {
    y = Loop("", go, x) <body = b (int64 i, bool c, float a) => (bool d, float e)
        { d = Identity(c)  e = Neg(a) }>
}
"""


def both(client, model):
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    data = model.SerializeToString()
    return InferenceSession(data, client=client), onnxruntime.InferenceSession(data, options)


@pytest.fixture(scope="module")
def sessions(client):
    return both(client, parse(EVERY_KIND))


def assert_same(actual, expected):
    assert type(actual) is type(expected)
    if isinstance(expected, list):
        for pair in zip(actual, expected, strict=True):
            assert_same(*pair)
    elif expected is not None:
        np.testing.assert_array_equal(actual, expected, strict=True)


@pytest.mark.parametrize("ir_version", [3, 8])
@pytest.mark.parametrize("method", ["get_inputs", "get_outputs", "get_overridable_initializers"])
def test_describes_values(client, method, ir_version):
    model = parse(EVERY_KIND)
    model.ir_version = ir_version
    ours, theirs = (
        [(value.name, value.type, value.shape) for value in getattr(session, method)()]
        for session in both(client, model)
    )
    assert ours == theirs


@pytest.mark.parametrize("filled", [False, True])
def test_describes_the_model(client, filled):
    model = parse(EVERY_KIND)
    if filled:
        model.producer_name, model.domain, model.doc_string = "maker", "org.example", "über"
        model.model_version, model.graph.doc_string = 3, "the graph"
        onnx.helper.set_model_props(model, {"labels": "a\nb", "empty": ""})
    ours, theirs = (session.get_modelmeta() for session in both(client, model))
    names = [name for name in dir(theirs) if not name.startswith("_")]
    assert vars(ours) == {name: getattr(theirs, name) for name in names}


@pytest.mark.parametrize("names", [None, [], ["j"], ["perhaps", "y"], ("z", "y", "z")])
def test_selects_outputs(sessions, names):
    assert_same(*(session.run(names, FEED) for session in sessions))


@pytest.mark.parametrize(
    "change",
    [
        {"x": [[[1, 2]]]},
        {"x": [np.ones((1, 2))]},
        {"x": np.asfortranarray(X)[::-1]},
        {"x": X[:0]},
        {"x": onnxruntime.OrtValue.ortvalue_from_numpy(X)},
        {"w": noise(2)},
        {"items": []},
        {"maybe": None},
        {"maybe": noise(2), "more": [X]},
    ],
)
def test_takes_the_same_feeds(sessions, change):
    for feed in (FEED | change, FEED):
        assert_same(*(session.run(input_feed=feed, output_names=None) for session in sessions))


@pytest.mark.parametrize("k", [7, np.int64(7), [7], np.array([7]), np.array(7, ">i8")])
def test_takes_every_form_of_scalar(sessions, k):
    assert_same(sessions[0].run(["j"], FEED | {"k": k}), [np.array(-7)])


@pytest.mark.parametrize(
    ("names", "feed", "message"),
    [
        (None, {"k": FEED["k"]}, r"required inputs \['x', 'any', 'items'\] are missing"),
        (None, FEED | {"other": X}, "invalid input name 'other'"),
        (None, FEED | {"x": X.astype(float)}, "'x' .* data type: got float64, expected float32"),
        (None, FEED | {"x": X[0]}, "'x' .* rank: got 2, expected 3"),
        (None, FEED | {"x": noise(1, 1, 3)}, "'x' .* axis 2 is 3, expected 2"),
        (None, FEED | {"x": [[[1], [1, 2]]]}, r"'x' is not a tensor\(float\)"),
        (None, FEED | {"x": None}, "'x' is not optional"),
        (None, FEED | {"x": "1"}, "'x' takes an array"),
        (None, FEED | {"w": noise(3)}, "'w' .* axis 0 is 3"),
        (None, FEED | {"maybe": noise(3)}, "'maybe' .* axis 0 is 3"),
        (None, FEED | {"items": [np.ones(3)]}, "'items' .* data type"),
        (None, FEED | {"items": noise(2, 3)}, "'items' is a sequence"),
        (None, [X], "maps names to values"),
        (["other"], FEED, "invalid output name 'other'"),
        ("y", FEED, "a list of names"),
    ],
)
def test_refuses_the_same_feeds(sessions, names, feed, message):
    ours, theirs = sessions
    with pytest.raises(td.InvalidArgument, match=message):
        ours.run(names, feed)
    with pytest.raises(Exception):  # noqa: B017 - Its exceptions share no other base.
        theirs.run(names, feed)


@pytest.mark.parametrize(
    ("element", "dtype"), [("float8e4m3fn", "float8_e4m3fn"), ("int4", "int4")]
)
def test_narrow_types_cross_as_numpy_has_them(client, element, dtype):
    number = onnx.TensorProto.DataType.Value(element.upper())
    text = f"""g ({element}[3] x) => (float[3] wide, {element}[3] y)
        {{ wide = Cast<to = 1>(x)  negated = Neg(wide)  y = Cast<to = {number}>(negated) }}"""
    session, x = InferenceSession(parse(text, 21), client=client), np.float32([-3, 0, 7])
    assert session.get_inputs()[0].type == session.get_outputs()[1].type == f"tensor({element})"
    assert_same(session.run(None, {"x": x.astype(dtype)}), [x, (-x).astype(dtype)])


def test_declared_sizes_bind_no_more_than_in_onnx_runtime(client):
    model = parse("g (float[n] a, float[n] b) => (float[5] c, float[n] d) {c=Neg(a) d=Abs(b)}")
    feed = {"a": noise(1), "b": noise(2)}
    assert_same(*(session.run(None, feed) for session in both(client, model)))


def test_an_initializer_can_be_overridden_once_the_file_is_gone(client, tmp_path):
    onnx.save(parse(EVERY_KIND), tmp_path / "model.onnx")
    session = InferenceSession(tmp_path / "model.onnx", client=client)
    (tmp_path / "model.onnx").unlink()
    assert_same(session.run(["y"], FEED | {"w": X[0, 0]}), [X + X[0, 0]])


@pytest.mark.parametrize("package", [onnxruntime, tensord.onnx])
def test_takes_onnx_runtimes_arguments(client, package):
    options, running = package.SessionOptions(), package.RunOptions()
    options.graph_optimization_level = package.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.execution_mode = package.ExecutionMode.ORT_PARALLEL
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    assert options.get_session_config_entry("session.intra_op.allow_spinning") == "0"
    providers = ["CUDAExecutionProvider", "CPUExecutionProvider"]
    for session in (
        InferenceSession(NEGATE, options, providers, [{"device_id": 0}, {}], client=client),
        InferenceSession(NEGATE, sess_options=options, providers=[(providers[0], {})]),
        InferenceSession(path_or_bytes=NEGATE, sess_options=options, disabled_optimizers=["a"]),
    ):
        assert session.get_session_options() is options
        assert session.get_providers() == ["CPUExecutionProvider"]
        assert_same(session.run(None, {"x": X[0, 0]}, running), [-X[0, 0]])


@pytest.mark.parametrize(
    ("args", "kwargs", "error", "message"),
    [
        ((3,), {}, TypeError, "not a int"),
        (("absent.onnx",), {}, FileNotFoundError, "'absent.onnx'"),
        ((b"junk",), {}, td.VerifyError, "not an ONNX model"),
        ((NEGATE, "cuda"), {}, td.NotFound, "no device 'cuda'; there are cpu"),
        ((NEGATE, "cpu"), {"device": "cpu"}, TypeError, "'device' twice"),
        ((NEGATE, ["CPUExecutionProvider"]), {}, TypeError, "must be SessionOptions"),
        ((NEGATE, None, ["a"], []), {}, ValueError, "same length"),
        ((NEGATE,), {"devise": "cpu"}, TypeError, "no argument 'devise'"),
    ],
)
def test_explains_bad_arguments(client, args, kwargs, error, message):
    with pytest.raises(error, match=message):
        InferenceSession(*args, **kwargs, client=client)


def test_a_device_is_chosen_by_name_or_by_provider(client):
    def used(session):
        return {step.device for step in session.explain({"x": noise(5000)}).steps}

    named = InferenceSession(NEGATE, "vulkan", True, client)
    assert used(named) == {"vulkan:0"}
    assert named.get_providers() == ["VulkanExecutionProvider", "CPUExecutionProvider"]
    provided = InferenceSession(NEGATE, None, named.get_providers(), client=client)
    assert used(provided) == {"vulkan:0"}
    provided.set_providers(["CPUExecutionProvider"])
    assert provided.device == "auto"
    assert tensord.onnx.get_available_providers()[-1] == "CPUExecutionProvider"


def test_a_number_of_threads_sizes_a_private_server():
    code = f"""
import tensord as td
from tensord.onnx import InferenceSession, SessionOptions
def make():
    return InferenceSession({NEGATE!r}, SessionOptions(intra_op_num_threads=1))
first = make()
assert first.client.devices()[0].compute_units == 1
assert td.current_client() is not first.client
assert make().client is first.client
with td.connect() as chosen:
    assert make().client is chosen
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)


def test_threads_share_a_session(sessions):
    def run(number):
        weights = {"w": np.float32([number, 0])} if number % 2 else {}
        (y,) = sessions[0].run(["y"], FEED | weights | {"x": X * number})
        assert_same(y, X * number + weights.get("w", np.float32([1, 2])))

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(run, range(100)))


def test_terminate_ends_a_run_from_another_thread(client):
    session, options = InferenceSession(parse(ENDLESS), client=client), RunOptions()
    threading.Timer(0.05, setattr, (options, "terminate", True)).start()
    for go in (True, False):
        with pytest.raises(td.Cancelled, match="terminate"):
            session.run(None, {"go": go, "x": 1.0}, options)
    assert session.run(None, {"go": False, "x": 1.0}) == [1.0]


def test_run_async_calls_back_with_outputs_or_a_message(client):
    model = parse("g (float[n] a, float[m] b) => (float[n] c) { c = Add(a, b) }")
    session, answers = InferenceSession(model, client=client), queue.Queue()
    session.run_async(None, {"a": [1, 2], "b": [3]}, lambda *answer: answers.put(answer), "mine")
    outputs, data, error = answers.get(timeout=60)
    assert (outputs[0].tolist(), data, error) == ([4, 5], "mine", "")
    session.run_async(None, {"a": [1, 2], "b": [1, 2, 3]}, lambda *answer: answers.put(answer), 0)
    outputs, _, error = answers.get(timeout=60)
    assert outputs == []
    assert "(Add)" in error


def test_ort_values_and_bindings(client):
    session, x = InferenceSession(NEGATE, SessionOptions(), client=client), noise(4)
    (y,) = session.run_with_ort_values(None, {"x": OrtValue.ortvalue_from_numpy(x)})
    assert (y.shape(), y.data_type(), y.numpy().tolist()) == ([4], "tensor(float)", (-x).tolist())
    binding = session.io_binding()
    binding.bind_cpu_input("x", x)
    binding.bind_output("y")
    session.run_with_iobinding(binding)
    assert_same(binding.copy_outputs_to_cpu(), [-x])
    target = np.zeros(4, "float32")
    binding.bind_ortvalue_input("x", y)
    binding.bind_ortvalue_output("y", OrtValue.ortvalue_from_numpy(target))
    session.run_with_iobinding(binding)
    assert_same(target, x)


def test_arrays_on_the_server_stay_there(client):
    (y,) = InferenceSession(NEGATE, client=client).run(None, {"x": client.asarray(X[0, 0])})
    assert isinstance(y, td.Array)
    assert_same(np.asarray(y), -X[0, 0])


def test_a_dropped_session_unloads_its_modules():
    with td.connect() as own:
        session = InferenceSession(parse(EVERY_KIND), client=own)
        session.run(None, FEED | {"w": noise(2)})
        assert own.status()["modules"] == 2
        del session
        assert own.status()["modules"] == 0


def test_reads_a_model_from_a_pipe(client):
    near, far = os.pipe()
    with open(near, "rb"):
        with open(far, "wb") as pipe:
            pipe.write(NEGATE)
        assert InferenceSession(f"/dev/fd/{near}", client=client).get_inputs()[0].name == "x"
