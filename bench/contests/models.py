"""Float32 models on the cpu device, from the Python client, against ONNX Runtime in-process."""

import importlib.metadata
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harness import THREADS, Contest, Entry

BATCHES = (1, 16)


@dataclass(frozen=True)
class Model:
    package: str
    file: str
    shape: tuple[int, ...]
    takes_bytes: bool = False

    def path(self) -> str:
        return str(importlib.metadata.distribution(self.package).locate_file(self.file))

    def input(self, batch: int) -> NDArray[Any]:
        rng = np.random.default_rng(0)
        if self.takes_bytes:
            return rng.integers(0, 256, (batch, *self.shape), np.int32)
        return rng.uniform(-1, 1, (batch, *self.shape)).astype(np.float32)


OCR = "rapidocr_onnxruntime"
MODELS = {
    "recogniser": Model(OCR, f"{OCR}/models/ch_PP-OCRv4_rec_infer.onnx", (3, 48, 320)),
    "detector": Model(OCR, f"{OCR}/models/ch_PP-OCRv4_det_infer.onnx", (3, 640, 640)),
    "magika": Model("magika", "magika/models/standard_v3_3/model.onnx", (2048,), takes_bytes=True),
}


def tensord(model: Model, batch: int) -> Entry:
    import tensord as td

    function = td.connect(threads=THREADS).load(model.path())["main"].options(device="cpu")
    x = model.input(batch)

    def audit() -> list[str]:
        report = function.explain(x)
        if report.planned or report.compiled:
            return [f"a warm call made {report.planned} plans and {report.compiled} kernels"]
        return []

    return Entry(partial(function, x), audit)


def onnx_runtime(model: Model, batch: int) -> Entry:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_ALL
    options.intra_op_num_threads = THREADS
    options.inter_op_num_threads = 1
    session = onnxruntime.InferenceSession(model.path(), options, ["CPUExecutionProvider"])
    feed = {session.get_inputs()[0].name: model.input(batch)}
    return Entry(lambda: session.run(None, feed)[0])


CONTESTS = [
    Contest(
        f"{name} {'x'.join(map(str, (batch, *model.shape)))}",
        partial(tensord, model, batch),
        {"ONNX Runtime": partial(onnx_runtime, model, batch)},
        partial(np.testing.assert_allclose, rtol=1e-3, atol=1e-4),
        least_ratio=1 / 1.5,
    )
    for name, model in MODELS.items()
    for batch in BATCHES
]
