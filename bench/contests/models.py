"""Float32 models on the cpu device, from the Python client, against ONNX Runtime in-process.

Memory is the whole server's peak, against what the peer adds to its Python process, and the inputs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import sample_models
from harness import THREADS, Contest, Entry, League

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


def resident(process: int | str | None, field: str = "VmHWM") -> int:
    """Bytes in memory: by default the most so far."""
    return int(Path(f"/proc/{process}/status").read_text().split(f"{field}:")[1].split()[0]) * 1024


def memory_from_now(inputs: list[NDArray[Any]]) -> Callable[[], int]:
    before = resident("self", "VmRSS") - sum(array.nbytes for array in inputs)
    return lambda: resident("self") - before


def tensord(model: Model, batch: int) -> Entry:
    import tensord as td

    client = td.connect(threads=THREADS)
    function = client.load(model.path())["main"].options(device="cpu")
    inputs = model.inputs(batch)

    def audit() -> list[str]:
        report = function.explain(*inputs)
        if report.planned or report.compiled:
            return [f"a warm call made {report.planned} plans and {report.compiled} kernels"]
        return []

    return Entry(partial(function, *inputs), audit, memory=partial(resident, client.server_pid))


def onnx_runtime(model: Model, batch: int) -> Entry:
    inputs = model.inputs(batch)
    memory = memory_from_now(inputs)
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_ALL
    options.intra_op_num_threads = THREADS
    options.inter_op_num_threads = 1
    session = onnxruntime.InferenceSession(model.path(), options, ["CPUExecutionProvider"])
    feed = dict(zip((x.name for x in session.get_inputs()), inputs, strict=True))
    return Entry(partial(session.run, None, feed), memory=memory)


def open_vino(model: Model, batch: int) -> Entry:
    inputs = model.inputs(batch)
    memory = memory_from_now(inputs)
    import openvino

    core = openvino.Core()
    network = core.read_model(model.path())
    network.reshape({i: list(array.shape) for i, array in enumerate(inputs)})
    # Left to itself, it computes in bfloat16 where the processor can.
    settings = {"INFERENCE_PRECISION_HINT": "f32", "INFERENCE_NUM_THREADS": THREADS}
    request = core.compile_model(network, "CPU", settings).create_infer_request()
    run = partial(request.infer, inputs, share_inputs=True)
    return Entry(run, fetch=lambda results: list(results.values()), memory=memory)


CONTESTS = [
    Contest(
        f"{model.name} {'x'.join(map(str, (batch, *model.shape)))}",
        partial(tensord, model, batch),
        {
            "ONNX Runtime": partial(onnx_runtime, model, batch),
            "OpenVINO": partial(open_vino, model, batch),
        },
        model.check,
        least_ratio=0.85,
        unranked=("OpenVINO",),
        league=League("models", least_mean=1.1),
    )
    for model in MODELS
    for batch in BATCHES
]
