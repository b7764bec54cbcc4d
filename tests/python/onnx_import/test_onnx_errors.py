"""Each way that a model or a call can be wrong gets an error that names the cause."""

import contextlib
import random
import subprocess
import sys

import numpy as np
import onnx
import pytest
from graphs import ints, noise, parse

import tensord as td
from tensord import _native
from tensord.onnx import import_model

PRODUCT = """
g (float[n, k] left, float[j, 2] right) => (float[n, 2] y) {
    [project] y = MatMul(left, right)
}"""
MISSING = """
g (float[n] x, bool c) => (float[n] y) {
    a = Imagine(x)
    y = If(c) <
        then_branch = t () => (float[n] p) { p = com.example.Guess(a) },
        else_branch = e () => (float[n] q) { q = local.Wrapped(a) }>
}
<domain: "local", opset_import: ["" : 18]>
Wrapped (x) => (y) { y = StringNormalizer(x) }"""


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ([noise(3, 4), noise(4, 3)], td.ShapeError, ["right", "(4, 3)"]),
        ([noise(3), noise(4, 2)], td.ShapeError, ["left", "(3,)"]),
        ([noise(3, 4), noise(5, 2)], td.ShapeError, ["(3, 4) @ (5, 2)", "node project (MatMul)"]),
        ([noise(3, 4)], td.InvalidArgument, ["right"]),
    ],
)
def test_a_wrong_call_is_explained_and_the_server_carries_on(client, arguments, error, words):
    main = client.load(import_model(parse(PRODUCT)))["main"]
    with pytest.raises(error) as caught:
        main(*arguments)
    assert all(word in str(caught.value) for word in words), caught.value
    left, right = noise(3, 4), noise(4, 2)
    np.testing.assert_allclose(main(left, right), left @ right, rtol=1e-5)


def test_every_missing_operator_is_listed_at_once(client, tmp_path):
    onnx.save(parse(MISSING), tmp_path / "model.onnx")
    with pytest.raises(td.Unsupported, match=r"Imagine, StringNormalizer, com\.example\.Guess"):
        client.load(tmp_path / "model.onnx")
    assert client.devices()


@pytest.mark.parametrize("operator", ["Gather", "GatherND"])
def test_an_index_out_of_range_names_its_node(client, operator):
    model = parse(f"g (float[2, 3] x, int64[2] i) => (float[] y) {{ [pick] y = {operator}(x, i) }}")
    with pytest.raises(td.Trap, match=rf"node pick \({operator}\)"):
        client.load(import_model(model))["main"](noise(2, 3), ints(0, 3))


@pytest.mark.parametrize(
    ("body", "opset", "error", "message"),
    [
        ("y = Relu<slope = 1>(x)", 18, td.Unsupported, r"node y \(Relu\): the attribute slope"),
        ('y = Gelu<approximate = "fast">(x)', 20, td.Unsupported, "approximate='fast'"),
        ("y = Cast<to = 8>(x)", 18, td.Unsupported, "element type string"),
        ("z = Cast<to = 17>(x)  y = Relu(z)", 21, td.Unsupported, "float8_e4m3fn is not supported"),
        ("y = Add(x, x)", 6, td.Unsupported, r"Add \(in opset 6\)"),
        ("y = Relu(x)", 999, td.Unsupported, "opset 999"),
        ("y, m = BatchNormalization(x, x, x, x, x)", 9, td.Unsupported, "output 'm'"),
        ("y = Add(x, ghost)", 18, td.VerifyError, "nothing produces its input 'ghost'"),
        ("y = Relu(z)  z = Relu(y)", 18, td.VerifyError, "nothing produces"),
        ("z = Relu(x)", 18, td.VerifyError, "nothing produces the output 'y'"),
        ("y = Add(x)", 18, td.VerifyError, "cannot take 1 inputs"),
        ("y = Concat(x, x)", 18, td.VerifyError, "attribute axis is missing"),
        ("y = Concat<axis = 0.5>(x, x)", 18, td.VerifyError, "axis has the wrong type"),
        ("s = Shape(x)  y = Add(x, s)", 18, td.VerifyError, "float32 and int64"),
    ],
)
def test_what_cannot_be_translated_is_refused(body, opset, error, message):
    with pytest.raises(error, match=message):
        import_model(parse(f"g (float[4] x) => (float[4] y) {{ {body} }}", opset))


def test_every_truncation_is_refused():
    data = parse(PRODUCT).SerializeToString()
    unused_opset = len(parse(PRODUCT).opset_import[1].SerializeToString()) + 2
    for size in range(len(data) - unused_opset):
        with pytest.raises(td.VerifyError, match="not an ONNX model, or is truncated"):
            import_model(data[:size])


def test_an_altered_file_gives_a_valid_module_or_one_of_our_errors():
    model = parse("""
    g (float[n, 2, 4, 4] x) => (float[] y)
      <float[1, 2, 1, 1] w = {1, 2}, int64[2] s = {0, -1}, float[4] f = {1, 1, 2, 2}> {
        a = Conv<strides = [1, 1], auto_pad = "VALID">(x, w)
        b = Resize<mode = "linear">(a, , f)
        c = Transpose<perm = [0, 2, 3, 1]>(b)
        y = Reshape(c, s)
    }""")
    onnx.helper.set_model_props(model, {"key": "value"})
    data, generator = model.SerializeToString(), random.Random(1)
    for _ in range(1000):
        altered = bytearray(data)
        altered[generator.randrange(len(data))] = generator.randrange(256)
        module = None
        with contextlib.suppress(td.VerifyError, td.Unsupported):
            module = import_model(bytes(altered))
        if module:
            _native.verify(module)


@pytest.mark.parametrize(
    ("location", "message"),
    [
        ("../secret", "outside the model's folder"),
        ("{root}/secret", "outside the model's folder"),
        ("link", "outside the model's folder"),
        ("absent", "is missing"),
        ("short", "is truncated"),
    ],
)
def test_external_data_is_confined_to_the_models_folder(tmp_path, location, message):
    folder = tmp_path / "model"
    folder.mkdir()
    (tmp_path / "secret").write_bytes(bytes(16))
    (folder / "link").symlink_to(tmp_path / "secret")
    (folder / "short").write_bytes(bytes(15))
    model = parse("g () => (float[4] y) { y = Identity(w) }")
    tensor = model.graph.initializer.add(name="w", dims=[4], data_type=1, data_location=1)
    tensor.external_data.add(key="location", value=location.format(root=tmp_path))
    (folder / "model.onnx").write_bytes(model.SerializeToString())
    with pytest.raises(td.VerifyError, match=f"initializer w .*{message}"):
        import_model(folder / "model.onnx")
    with pytest.raises(td.VerifyError, match="import the model by its path"):
        import_model(model)


def test_the_command_writes_a_module_or_one_line_of_error(tmp_path):
    def command(name):
        arguments = [sys.executable, "-m", "tensord.onnx", tmp_path / name, "-o", output]
        return subprocess.run(arguments, capture_output=True, text=True, timeout=60)

    output = tmp_path / "out.vbc"
    onnx.save(parse(PRODUCT), tmp_path / "good.onnx")
    onnx.save(parse(MISSING), tmp_path / "bad.onnx")
    assert command("good.onnx").returncode == 0
    for name, cause in (("bad.onnx", "Imagine"), ("absent.onnx", "No such file")):
        result = command(name)
        assert (result.returncode, result.stderr.count("\n")) == (1, 1)
        assert cause in result.stderr
    assert output.read_bytes() == import_model(parse(PRODUCT))
