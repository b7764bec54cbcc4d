"""Loading modules and calling their functions from Python."""

import gc
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import onnx.parser
import pytest

import tensord as td
from tensord import _native

X = np.arange(600, dtype="float32").reshape(20, 30)


def test_loads_assembly_modules_and_their_bytes(client, api, api_path, tmp_path):
    code = td.assemble(api_path.read_text())
    (tmp_path / "api.VBC").write_bytes(code)
    for source in (code, bytearray(code), memoryview(code), tmp_path / "api.VBC", str(api_path)):
        assert client.load(source)["divide"](7, 2) == 3
    assert td.assemble(td.disassemble(code)) == code
    assert (api.name, api.metadata) == ("api", {"purpose": "tests"})
    assert "spin" in api
    assert "missing" not in api


def test_loads_onnx_models_from_files_bytes_and_objects(client, tmp_path):
    model = onnx.parser.parse_model(
        '<ir_version: 8, opset_import: ["" : 17]> m (float[N, 30] x) => (float[N, 30] y) '
        "{ y = Neg(x) }"
    )
    for name in ("model.onnx", "model"):
        (tmp_path / name).write_bytes(model.SerializeToString())
    for source in (model, model.SerializeToString(), tmp_path / "model.onnx", tmp_path / "model"):
        np.testing.assert_array_equal(client.load(source)["main"](x=X), -X)


def test_a_function_describes_itself(api):
    signature = api["affine"].signature
    assert signature.parameters[0] == td.Parameter("x", "tensor", "float32", ("batch", None))
    assert str(signature) == (
        "(x: tensor<float32>[batch, ?], scale: float) -> (y: tensor<float32>, rows: int)"
    )
    assert repr(api["divide"]) == "<tensord.Function divide(a: int, b: int) -> int>"


def test_arguments_go_by_position_or_name(api):
    for y, rows in (api["affine"](X, 2), api["affine"](X, scale=2.0), api["affine"](scale=2, x=X)):
        np.testing.assert_array_equal(y, 2 * X + 1, strict=True)
        assert rows == 20


def test_python_values_come_back_as_they_went(api):
    flag, text, numbers, tensors = api["echo"]((True, "naïve", [1.5, 2], [X, X[0]]))
    assert (flag, text, numbers) == (True, "naïve", [1.5, 2.0])
    assert [tensor.tolist() for tensor in tensors] == [X.tolist(), X[0].tolist()]
    assert api["fill"](X.copy(), 0) is None


def test_the_parameter_decides_how_a_value_is_read(api):
    assert api["divide"](np.int8(7), np.array(2)) == 3
    y, _ = api["affine"]([[1, 2.5]], np.float32(2))
    np.testing.assert_array_equal(y, np.float32([[3, 6]]), strict=True)
    echoed = api["echo"]([np.True_, np.str_("a"), np.arange(2.0), X[:2]])
    assert echoed[:3] == (True, "a", [0.0, 1.0])
    assert echoed[3][1].tolist() == X[1].tolist()


ARRAYS = {
    "fortran": np.asfortranarray(X),
    "backwards": X[::-1, ::-3],
    "big_endian": X.astype(">f8"),
    "big_endian_complex": (X + 1j).astype(">c8").T,
    "no_axes": np.array(2.5),
    "scalar": np.float16(2.5),
    "read_only_broadcast": np.broadcast_to(X[0], (4, 30)),
    "unaligned": np.frombuffer(b"\0" + X.tobytes(), "float32", offset=1),
    "empty": np.zeros((3, 0, 2), "int16"),
    "long_long": np.arange(5, dtype=np.longlong),
    "rank_eight": np.arange(256).reshape([2] * 8),
    "large": np.arange(5_000_001, dtype="int32"),
    **{name: X.astype("int32").astype(getattr(td, name)) for name in _native.dtypes()},
}


@pytest.mark.parametrize("name", ARRAYS)
def test_any_array_arrives_whole(api, name):
    sent = np.asarray(ARRAYS[name])
    received = api["identity"](ARRAYS[name])
    assert type(received) is np.ndarray
    assert (received.shape, received.dtype.name) == (sent.shape, sent.dtype.name)
    assert (received == sent).all()


def test_results_are_writable_and_outlive_their_client(api_path):
    with td.connect() as client:
        identity = client.load(api_path)["identity"]
        first, second = identity(X), identity(X)
        first += 1
        identity(-X)
    del client, identity
    gc.collect()
    np.testing.assert_array_equal(first, X + 1)
    np.testing.assert_array_equal(second, X)


def test_options_add_up_and_leave_the_original_alone(api):
    kept = api["identity"].options(keep=True).options(device="cpu")
    assert isinstance(kept(X), td.Array)
    assert isinstance(api["identity"](X), np.ndarray)


@pytest.mark.parametrize("device", ["cpu", "opencl", "vulkan"])
def test_explain_reports_steps_and_a_warm_call_prepares_nothing(api, device):
    affine = api["affine"].options(device=device, strict=True)
    affine(X, 2)
    report = affine.explain(X, 2)
    np.testing.assert_array_equal(report.result[0], 2 * X + 1)
    assert (report.planned, report.compiled) == (0, 0)
    assert report.units > 0
    (step,) = report.steps
    assert step.device.startswith(device)
    assert {"multiply", "add"} <= set(step.ops)
    assert 0 <= step.seconds <= report.seconds
    assert step.reason
    assert step.reason in str(report)


def nested_in_itself():
    items = []
    items.append(items)
    return items


MISTAKES = {
    "missing input": (lambda m: m["affine"](X), td.InvalidArgument, "scale"),
    "unknown name": (lambda m: m["divide"](1, 2, c=3), TypeError, "c"),
    "given twice": (lambda m: m["divide"](1, 2, a=3), TypeError, "a"),
    "too many": (lambda m: m["divide"](1, 2, 3), TypeError, "3"),
    "wrong type": (lambda m: m["divide"](1, "2"), TypeError, "int"),
    "huge int": (lambda m: m["divide"](2**63, 1), TypeError, "argument 1 .* 64 bits"),
    "a function": (lambda m: m["divide"](1, b=lambda: 0), TypeError, "argument 'b' .* function"),
    "strings": (lambda m: m["identity"](np.array(["a"])), TypeError, "cannot hold"),
    "ragged": (lambda m: m["identity"]([[1], [2, 3]]), TypeError, "list"),
    "endless": (lambda m: m["echo"](nested_in_itself()), TypeError, "nest"),
    "rank nine": (lambda m: m["identity"](np.zeros([1] * 9)), td.Error, "8"),
    "wrong dtype": (lambda m: m["affine"](X.astype("f8"), 1), td.ShapeError, "float64"),
    "wrong rank": (lambda m: m["affine"](X[0], 1), td.ShapeError, r"\(30,\)"),
    "inner sizes": (lambda m: m["matmul"](X, X), ValueError, r"\(20, 30\).*model.py:12"),
    "by zero": (lambda m: m["divide"](1, 0), ZeroDivisionError, "sums.py:7"),
    "overflow": (lambda m: m["divide"](-(2**63), -1), OverflowError, "sums.py:7"),
    "budget": (lambda m: m["spin"].options(budget=1000)(), td.LimitExceeded, "budget"),
    "timeout": (lambda m: m["spin"].options(timeout=0.05)(), TimeoutError, "timeout"),
    "no function": (lambda m: m["missing"], KeyError, "missing.*identity"),
    "no device": (lambda m: m["matmul"].options(device="abacus")(X, X.T), td.Error, "abacus"),
    "no option": (lambda m: m["spin"].options(devise="cpu"), TypeError, "devise.*device"),
    "bad timeout": (lambda m: m["spin"].options(timeout=-1), ValueError, "positive"),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_named_and_the_server_carries_on(api, name):
    action, kind, words = MISTAKES[name]
    with pytest.raises(kind, match=words) as caught:
        action(api)
    assert isinstance(caught.value, td.Error)
    assert api["divide"](7, 2) == 3


def test_damaged_modules_are_refused(client, api, api_path):
    code = td.assemble(api_path.read_text())
    altered = [code[:at] + bytes([code[at] ^ 1]) + code[at + 1 :] for at in (0, len(code) // 2)]
    for damaged in (b"", code[:10], code[:-1], *altered):
        with pytest.raises(td.VerifyError):
            client.load(damaged)
    assert api["divide"](7, 2) == 3


def test_a_mistake_in_assembly_names_its_line(client, tmp_path):
    path = tmp_path / "wrong.vasm"
    for line in (b"Frobnicate", b"; \xff"):
        path.write_bytes(b".func main()\n" + line + b"\nRetV\n.end\n")
        with pytest.raises(td.CompileError, match=r"wrong\.vasm:2"):
            client.load(path)
    with pytest.raises(FileNotFoundError):
        client.load(tmp_path / "absent.onnx")


def test_threads_share_a_client(api):
    with ThreadPoolExecutor(8) as pool:
        results = pool.map(lambda scale: api["affine"](X, scale)[0], range(200))
    for scale, y in enumerate(results):
        np.testing.assert_array_equal(y, scale * X + 1)


def test_importing_leaves_out_the_slow_packages():
    code = "import sys, tensord; print({'onnx', 'asyncio', 'ml_dtypes'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_the_manuals_example_runs(capsys):
    manual = (Path(__file__).parents[2] / "docs/python.md").read_text()
    exec(manual.split("```python")[1].split("```")[0], {})
    assert "vulkan:0" in capsys.readouterr().out
