"""Float32 work on the OpenCL and Vulkan devices, untuned, against peers on the same drivers.

A matmul's operands and result stay on the device, and each contestant waits for it to finish.
"""

import ctypes
import os
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import sample_models
import tensord as td
from harness import THREADS, Contest, Entry

SIZE = 1024
PICTURE = (1, 3, 224, 224)

ONE_OUTPUT_PER_ITEM = """#version 450
layout(local_size_x = 16, local_size_y = 16) in;
layout(binding = 0) readonly buffer A { float a[]; };
layout(binding = 1) readonly buffer B { float b[]; };
layout(binding = 2) writeonly buffer C { float c[]; };

void main() {
    uint column = gl_GlobalInvocationID.x, row = gl_GlobalInvocationID.y;
    float sum = 0.0;
    for (uint k = 0; k < SIZE; k++)
        sum += a[row * SIZE + k] * b[k * SIZE + column];
    c[row * SIZE + column] = sum;
}
"""


def noise(*shape: int) -> NDArray[np.float32]:
    return np.random.default_rng(0).uniform(-1, 1, shape).astype(np.float32)


def connect() -> td.Client:
    """What an earlier `tensord bench --tune` found is left unused."""
    os.environ["TENSORD_GPU_TUNING"] = "off"
    return td.connect(threads=THREADS)


def device_name(kind: str) -> str:
    with td.connect() as client:
        return next(device.name for device in client.devices() if device.kind == kind)


def warm_audit(function: Any, *arguments: Any) -> list[str]:
    report = function.explain(*arguments)
    if report.planned or report.compiled:
        return [f"a warm call made {report.planned} plans and {report.compiled} kernels"]
    return []


def multiply(a: Any, b: Any) -> Any:
    return a @ b


def matmul(device: str) -> Entry:
    client = connect()
    a, b = (client.asarray(x, device=device) for x in noise(2, SIZE, SIZE))
    function = td.function(multiply).options(device=device, strict=True)
    return Entry(partial(function, a, b), partial(warm_audit, function, a, b), np.array)


def one_output_per_item() -> Entry:
    client = connect()
    a, b, c = (client.asarray(x, device="vulkan") for x in noise(3, SIZE, SIZE))
    launch = td.native_kernel(ONE_OUTPUT_PER_ITEM, defines={"SIZE": SIZE})[(SIZE, SIZE), None]
    return Entry(partial(launch, a, b, c), fetch=lambda _: np.array(c))


def clblast() -> Entry:
    import pyopencl as cl

    name = device_name("opencl")
    devices = [device for platform in cl.get_platforms() for device in platform.get_devices()]
    context = cl.Context([next(device for device in devices if device.name == name)])
    queue = cl.CommandQueue(context)
    flags = cl.mem_flags.READ_WRITE | cl.mem_flags.COPY_HOST_PTR
    buffers = [cl.Buffer(context, flags, hostbuf=x) for x in noise(3, SIZE, SIZE)]
    sgemm = ctypes.CDLL("libclblast.so.1").CLBlastSgemm
    row_major, untransposed, size = 101, 111, ctypes.c_size_t(SIZE)
    a, b, c = ((ctypes.c_void_p(x.int_ptr), ctypes.c_size_t(0), size) for x in buffers)
    shape = (row_major, untransposed, untransposed, size, size, size)
    place = ctypes.byref(ctypes.c_void_p(queue.int_ptr))

    def run() -> None:
        if status := sgemm(*shape, ctypes.c_float(1), *a, *b, ctypes.c_float(0), *c, place, None):
            raise RuntimeError(f"CLBlastSgemm failed with status {status}")
        queue.finish()

    def fetch(_: object) -> Any:
        result = np.empty((SIZE, SIZE), np.float32)
        cl.enqueue_copy(queue, result, buffers[2])
        return result

    return Entry(run, fetch=fetch)


def resnet() -> Entry:
    module = connect().load(str(sample_models.path("resnet50")))
    function, picture = module["main"].options(device="vulkan", strict=True), noise(*PICTURE)
    return Entry(partial(function, picture), partial(warm_audit, function, picture))


def ncnn_resnet() -> Entry:
    import ncnn

    import ncnn_model

    names = [ncnn.get_gpu_info(i).device_name() for i in range(ncnn.get_gpu_count())]
    net = ncnn.Net()
    net.opt.use_vulkan_compute = True
    net.opt.num_threads = THREADS
    net.opt.use_fp16_packed = net.opt.use_fp16_storage = net.opt.use_fp16_arithmetic = False
    net.opt.use_bf16_packed = net.opt.use_bf16_storage = False
    net.set_vulkan_device(names.index(device_name("vulkan")))
    with tempfile.TemporaryDirectory() as folder:
        layers, weights = ncnn_model.write(sample_models.path("resnet50"), Path(folder))
        if net.load_param(str(layers)) or net.load_model(str(weights)):
            raise RuntimeError("ncnn cannot load the model")
    picture = noise(*PICTURE)[0]

    def run() -> Any:
        with net.create_extractor() as extractor:
            extractor.input(net.input_names()[0], ncnn.Mat(picture).clone())
            return np.array(extractor.extract(net.output_names()[0])[1])[None]

    return Entry(run, lambda: [] if net.opt.use_vulkan_compute else ["ncnn did not use Vulkan"])


same_product = partial(np.testing.assert_allclose, rtol=0, atol=1e-3)

CONTESTS = [
    Contest(
        "opencl matmul, CLBlast",
        partial(matmul, "opencl"),
        {"CLBlast": clblast},
        same_product,
        least_ratio=8,
    ),
    Contest(
        "opencl matmul, cpu",
        partial(matmul, "opencl"),
        {"the cpu device": partial(matmul, "cpu")},
        same_product,
        least_ratio=0.5,
    ),
    Contest(
        "vulkan matmul",
        partial(matmul, "vulkan"),
        {"one output per item": one_output_per_item},
        same_product,
        least_ratio=20,
    ),
    Contest(
        "vulkan resnet50",
        resnet,
        {"ncnn": ncnn_resnet},
        partial(np.testing.assert_allclose, rtol=1e-3),
        least_ratio=1.2,
    ),
]
