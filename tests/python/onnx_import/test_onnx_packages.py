"""Packages written for ONNX Runtime give the same answers with our InferenceSession."""

import functools
import io
import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageDraw

from tensord.onnx import InferenceSession

LINES = ("Tensors on every device", "Invoice 2041 due in March", "The quick brown fox")
DEVICES = ["auto", *(pytest.param(name, marks=pytest.mark.slow) for name in ("opencl", "vulkan"))]


@pytest.fixture(params=DEVICES)
def ours(request, client):
    return functools.partial(InferenceSession, device=request.param, client=client)


def page():
    """The last line is upside down, for the classifier to turn."""
    image = Image.new("RGB", (416, 160), "white")
    for row, line in enumerate(LINES):
        strip = Image.new("RGB", (400, 44), "white")
        ImageDraw.Draw(strip).text((10, 6), line, fill="black", font_size=26)
        image.paste(strip.rotate(180 * (row == 2)), (8, 8 + 50 * row))
    return image


def test_rapidocr_reads_the_same(ours, monkeypatch):
    from rapidocr_onnxruntime import RapidOCR

    make = functools.partial(RapidOCR, det_limit_side_len=160)
    expected, _ = make()(page())
    monkeypatch.setattr("rapidocr_onnxruntime.utils.infer_engine.InferenceSession", ours)
    reader = make()
    for part in (reader.text_det.infer, reader.text_cls.infer, reader.text_rec.session):
        assert isinstance(part.session, InferenceSession)
    actual, _ = reader(page())
    assert [line[:2] for line in actual] == [line[:2] for line in expected]
    assert [line[2] for line in actual] == pytest.approx([line[2] for line in expected], abs=1e-4)
    assert [line[1].replace(" ", "") for line in actual] == [x.replace(" ", "") for x in LINES]


def test_magika_identifies_the_same(ours, monkeypatch, tmp_path):
    from magika import Magika

    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as writer:
        writer.writestr("lines.txt", "\n".join(LINES) * 20)
    (tmp_path / "zip").write_bytes(archive.getvalue())
    (tmp_path / "json").write_text(json.dumps([{"line": x, "size": len(x)} for x in LINES * 5]))
    page().save(tmp_path / "png", "png")
    files = {name: tmp_path / name for name in ("zip", "json", "png")}
    files |= {"python": Path(json.decoder.__file__), "elf": Path(sys.executable).resolve()}

    expected = Magika().identify_paths([*files.values()])
    monkeypatch.setattr("onnxruntime.InferenceSession", ours)
    identifier = Magika()
    assert isinstance(identifier._onnx_session, InferenceSession)
    actual = identifier.identify_paths([*files.values()])
    assert [x.output.label for x in actual] == [x.output.label for x in expected] == [*files]
    np.testing.assert_allclose([x.score for x in actual], [x.score for x in expected], atol=1e-4)
