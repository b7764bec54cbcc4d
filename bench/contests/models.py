"""Float32 models on the cpu device, from the Python client, against ONNX Runtime in-process."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import sample_models
from harness import THREADS, Contest, Entry

BATCHES = (1, 16)


def pictures(shape: tuple[int, ...]) -> list[NDArray[Any]]:
    return [np.random.default_rng(0).uniform(-1, 1, shape).astype(np.float32)]


def documents(shape: tuple[int, ...]) -> list[NDArray[Any]]:
    return [np.random.default_rng(0).integers(0, 256, shape, np.int32)]


def sentences(shape: tuple[int, ...]) -> list[NDArray[Any]]:
    words = [word for word in sample_models.vocabulary() if word.isalpha()]
    rows = np.random.default_rng(0).choice(words, shape)
    return list(sample_models.tokenize([" ".join(row) for row in rows], shape[1]).values())


@dataclass(frozen=True)
class Model:
    name: str
    shape: tuple[int, ...]
    make: Callable[[tuple[int, ...]], list[NDArray[Any]]]
    atol: float = 1e-4

    def path(self) -> str:
        return str(sample_models.path(self.name))

    def inputs(self, batch: int) -> list[NDArray[Any]]:
        return self.make((batch, *self.shape))

    def check(self, ours: Any, theirs: list[NDArray[Any]]) -> None:
        for actual, expected in zip(ours if len(theirs) > 1 else [ours], theirs, strict=True):
            np.testing.assert_allclose(actual, expected, rtol=1e-3, atol=self.atol)


MODELS = (
    Model("recogniser", (3, 48, 320), pictures),
    Model("detector", (3, 640, 640), pictures),
    Model("magika", (2048,), documents),
    Model("resnet50", (3, 224, 224), pictures, atol=0),
    Model("encoder", (128,), sentences),
)


def tensord(model: Model, batch: int) -> Entry:
    import tensord as td

    function = td.connect(threads=THREADS).load(model.path())["main"].options(device="cpu")
    inputs = model.inputs(batch)

    def audit() -> list[str]:
        report = function.explain(*inputs)
        if report.planned or report.compiled:
            return [f"a warm call made {report.planned} plans and {report.compiled} kernels"]
        return []

    return Entry(partial(function, *inputs), audit)


def onnx_runtime(model: Model, batch: int) -> Entry:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_ALL
    options.intra_op_num_threads = THREADS
    options.inter_op_num_threads = 1
    session = onnxruntime.InferenceSession(model.path(), options, ["CPUExecutionProvider"])
    feed = dict(zip((x.name for x in session.get_inputs()), model.inputs(batch), strict=True))
    return Entry(partial(session.run, None, feed))


CONTESTS = [
    Contest(
        f"{model.name} {'x'.join(map(str, (batch, *model.shape)))}",
        partial(tensord, model, batch),
        {"ONNX Runtime": partial(onnx_runtime, model, batch)},
        model.check,
        least_ratio=1 / 1.5,
    )
    for model in MODELS
    for batch in BATCHES
]
