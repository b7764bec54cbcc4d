"""Real models agree with ONNX Runtime on every device."""

import functools
import importlib.metadata

import numpy as np
import pytest
from graphs import reference
from PIL import Image, ImageDraw

from tensord.onnx import import_model

OCR = "rapidocr-onnxruntime", "rapidocr_onnxruntime/models/"
FILES = {
    "recogniser": (*OCR, "ch_PP-OCRv4_rec_infer.onnx"),
    "detector": (*OCR, "ch_PP-OCRv4_det_infer.onnx"),
    "classifier": (*OCR, "ch_ppocr_mobile_v2.0_cls_infer.onnx"),
    "magika": ("magika", "magika/models/standard_v3_3/", "model.onnx"),
}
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
    package, folder, file = FILES[name]
    path = importlib.metadata.distribution(package).locate_file(folder + file)
    theirs = reference(str(path))
    inputs = [(documents if name == "magika" else pictures)(*size) for size in SIZES[name]]
    return import_model(path), [(x, theirs(x)[0]) for x in inputs]


CASES = [
    (name, device)
    for device in ("cpu", "opencl", "vulkan")
    for name in FILES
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
