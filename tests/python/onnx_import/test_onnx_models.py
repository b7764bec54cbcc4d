"""Real models agree with ONNX Runtime on every device."""

import functools

import numpy as np
import pytest
from graphs import noise, parse, reference
from node_cases import assert_agree
from PIL import Image, ImageDraw

import sample_models
import tensord as td
from tensord.onnx import InferenceSession, import_model

# Every pairing of two batch sizes with two input sizes.
SIZES = {
    "recogniser": [(n, 48, width) for n in (1, 2) for width in (48, 88)],
    "detector": [(n, *size) for n in (1, 2) for size in ((32, 64), (64, 96))],
    "classifier": [(n, 48, width) for n in (1, 3) for width in (96, 192)],
    "magika": [(1,), (2,)],
}


def pictures(count, height, width):
    """Text, so that the outputs are far from all being nearly zero."""
    images = [Image.new("RGB", (width, height), "white") for _ in range(count)]
    for image, text in zip(images, ("Tensor", "42 ops", "daemon"), strict=False):
        ImageDraw.Draw(image).text((3, 4), text, fill="black", font_size=22)
    return np.stack(images).transpose(0, 3, 1, 2).astype("float32") / 127.5 - 1


def documents(count):
    texts = b"import os\n\ndef main():\n    print(os.name)\n", b'{"key": [1, 2, 3], "b": null}\n'
    return np.array([list((text * 100)[:2048]) for text in texts[:count]], "int32")


@functools.cache
def prepared(name):
    """The module, and each input with ONNX Runtime's answer."""
    path = sample_models.path(name)
    theirs = reference(str(path))
    inputs = [(documents if name == "magika" else pictures)(*size) for size in SIZES[name]]
    return import_model(path), [(x, theirs(x)[0]) for x in inputs]


CASES = [
    (name, device)
    for device in ("cpu", "opencl", "vulkan")
    for name in SIZES
    if name != "classifier" or device == "cpu"
]


@pytest.mark.parametrize(("name", "device"), CASES)
def test_agrees_with_onnx_runtime_and_a_warm_call_prepares_nothing(client, name, device):
    module, examples = prepared(name)
    main = client.load(module)["main"].options(device=device, strict=True)
    for x, expected in examples:
        actual = main(x)
        assert (actual.dtype, actual.shape) == (expected.dtype, expected.shape)
        np.testing.assert_allclose(actual, expected, rtol=1e-3, atol=1e-4)
    report = main.explain(examples[0][0])
    assert (report.compiled, report.planned) == (0, 0)
    assert {step.device.partition(":")[0] for step in report.steps} == {device}


def on_every_device(*values, quick=True):
    """The GPUs have many kernels to compile, so at most the cpu is in the quick tests."""
    return [
        pytest.param(device, *values, marks=[] if quick and device == "cpu" else pytest.mark.slow)
        for device in ("cpu", "opencl", "vulkan")
    ]


def both(client, path, device):
    return InferenceSession(path, device, device != "cpu", client), reference(str(path))


@pytest.mark.parametrize(
    ("device", "name"),
    [
        case
        for name in sample_models.SEEDED
        for case in on_every_device(name, quick=name in ("inception_v1", "shufflenet"))
    ],
)
def test_image_classifiers_agree(client, device, name):
    ours, theirs = both(client, sample_models.path(name), device)
    x = pictures(2 if device == "cpu" else 1, 224, 224) * noise(3, 224, 224)
    (actual,), (expected,) = ours.run(None, {ours.get_inputs()[0].name: x}), theirs(x)
    np.testing.assert_allclose(actual, expected, rtol=1e-3, atol=1e-5 * expected.max())
    assert not np.allclose(expected[:1], theirs(-x[:1])[0], 1e-2), "the weights lose the signal"


@pytest.mark.parametrize("device", on_every_device())
def test_the_sentence_encoder_agrees_and_knows_meanings(client, device):
    ours, theirs = both(client, sample_models.path("encoder"), device)
    sentences = ["A cat sits on the mat.", "The kitten is lying on a rug.", "Stocks fell sharply."]
    for feed in (sample_models.tokenize(["Hello"], 40), sample_models.tokenize(sentences)):
        actual = ours.run(None, feed)
        assert_agree(actual, theirs(*feed.values()), 1e-3, 1e-4)
    cat, kitten, stocks = actual[1]
    assert cat @ kitten > 0.5 > 0.2 > cat @ stocks


@pytest.mark.parametrize(("device", "rate"), on_every_device(16000) + on_every_device(8000))
def test_silero_vad_agrees_while_each_carries_its_own_state(client, device, rate):
    ours, theirs = both(client, sample_models.path("silero-vad"), device)
    audio = sample_models.speech("The server runs every model that people bring to it.", rate)
    our_state = their_state = np.zeros((2, 1, 128), "float32")
    heard = []
    for window in sample_models.vad_windows(audio, rate):
        feed = {"input": window, "state": our_state, "sr": np.array(rate)}
        actual, our_state = ours.run(None, feed)
        expected, their_state = theirs(window, their_state, np.array(rate))
        assert_agree([actual, our_state], [expected, their_state], 1e-3, 1e-3)
        heard.append(actual.item() > 0.5)
    assert not any(heard[:25] + heard[-15:])
    assert np.mean(heard[35:-45]) > 0.9


def test_a_thousand_shapes_leave_memory_bounded():
    model = parse("""g (float[n, 16] x, float[16, 16] w) => (float[n, 16] y)
        { a = MatMul(x, w)  b = Softmax(a)  c = MatMul(b, w)  y = Add(c, x) }""")
    with td.connect() as client:
        session, held = InferenceSession(model, "cpu", client=client), []
        feeds = [{"x": np.ones((n, 16), "f4"), "w": noise(16, 16)} for n in range(1200, 200, -1)]
        for feed in feeds:
            assert session.run(None, feed)[0].shape == feed["x"].shape
            held.append(client.status()["memory_bytes"])
        # The least of each hundred, as a call's buffers may be released just after its answer.
        assert min(held[900:]) <= min(held[400:500])
        assert [session.explain(feeds[n]).planned for n in (-1, 0)] == [0, 1]
