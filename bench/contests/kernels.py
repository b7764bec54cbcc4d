"""Bytecode kernels on OpenCL, checks included, against the same in OpenCL C through PyOpenCL.

Both keep their arrays on the device, leave the group size open, and wait for each launch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import tensord as td
from harness import THREADS, Contest, Entry


def saxpy(a: float, x: Any, y: Any) -> None:
    i = td.global_id(0)
    if i < x.size:
        y[i] = a * x[i] + y[i]


def stencil(x: Any, y: Any) -> None:
    i, j = td.global_id(0), td.global_id(1)
    if 0 < i < x.shape[0] - 1 and 0 < j < x.shape[1] - 1:
        y[i, j] = 0.25 * (x[i - 1, j] + x[i + 1, j] + x[i, j - 1] + x[i, j + 1])


def mandelbrot(step: float, limit: int, counts: Any) -> None:
    i, j = td.global_id(0), td.global_id(1)
    real, imaginary = j * step - 2.0, i * step - 1.5
    x, y, count = 0.0, 0.0, 0
    while count < limit and x * x + y * y <= 4.0:
        x, y = x * x - y * y + real, 2.0 * x * y + imaginary
        count += 1
    counts[i, j] = count


# Each takes the arguments above, and then the last array's sizes. Axis 0 runs along the rows.
OPENCL_C = """
kernel void saxpy(float a, global const float *x, global float *y, int size) {
    int i = get_global_id(0);
    if (i < size)
        y[i] = a * x[i] + y[i];
}

kernel void stencil(global const float *x, global float *y, int height, int width) {
    int i = get_global_id(1), j = get_global_id(0), at = i * width + j;
    if (0 < i && i < height - 1 && 0 < j && j < width - 1)
        y[at] = 0.25f * (x[at - width] + x[at + width] + x[at - 1] + x[at + 1]);
}

kernel void mandelbrot(float step, int limit, global int *counts, int height, int width) {
    int i = get_global_id(1), j = get_global_id(0), count = 0;
    float real = j * step - 2.0f, imaginary = i * step - 1.5f, x = 0.0f, y = 0.0f;
    while (count < limit && x * x + y * y <= 4.0f) {
        float next = x * x - y * y + real;
        y = 2.0f * x * y + imaginary;
        x = next;
        count++;
    }
    counts[i * width + j] = count;
}
"""


@dataclass(frozen=True)
class Problem:
    """There is an item for each element of the last argument, which is the result."""

    kernel: Callable[..., None]
    shape: tuple[int, ...]
    numbers: tuple[float, ...]
    dtypes: tuple[str, ...]
    check: Callable[[Any, Any], None]

    def arrays(self) -> list[Any]:
        rng = np.random.default_rng(0)
        return [rng.random(self.shape, np.float32).astype(dtype) for dtype in self.dtypes]


def nearly_all_equal(ours: Any, theirs: Any) -> None:
    """OpenCL C may fuse a product and a sum, which changes the count of some points at the edge."""
    share = np.mean(ours != theirs)
    assert share < 0.002, f"{share:.2%} of the counts differ"


CLOSE = partial(np.testing.assert_allclose, rtol=1e-6)
PROBLEMS = [
    Problem(saxpy, (2**24,), (0.5,), ("float32", "float32"), CLOSE),
    Problem(stencil, (4096, 4096), (), ("float32", "float32"), CLOSE),
    Problem(mandelbrot, (1024, 1024), (3 / 1024, 256), ("int32",), nearly_all_equal),
]


def tensord(problem: Problem) -> Entry:
    client = td.connect(threads=THREADS)
    arrays = [client.asarray(array, device="opencl") for array in problem.arrays()]
    launch = td.kernel(problem.kernel)[problem.shape, None].options(device="opencl", strict=True)

    def audit() -> list[str]:
        compiled = launch.explain(*problem.numbers, *arrays).compiled
        return [f"a warm launch compiled {compiled} kernels"] if compiled else []

    return Entry(partial(launch, *problem.numbers, *arrays), audit, lambda _: np.array(arrays[-1]))


def py_opencl(problem: Problem) -> Entry:
    import pyopencl as cl

    with td.connect() as client:
        name = next(device.name for device in client.devices() if device.kind == "opencl")
    devices = [device for platform in cl.get_platforms() for device in platform.get_devices()]
    context = cl.Context([next(device for device in devices if device.name == name)])
    queue = cl.CommandQueue(context)
    kernel = cl.Kernel(cl.Program(context, OPENCL_C).build(), problem.kernel.__name__)
    arrays = problem.arrays()
    flags = cl.mem_flags.READ_WRITE | cl.mem_flags.COPY_HOST_PTR
    buffers = [cl.Buffer(context, flags, hostbuf=array) for array in arrays]
    numbers = [np.int32(n) if isinstance(n, int) else np.float32(n) for n in problem.numbers]
    arguments = [*numbers, *buffers, *map(np.int32, problem.shape)]

    def fetch(_: object) -> Any:
        cl.enqueue_copy(queue, arrays[-1], buffers[-1])
        return arrays[-1]

    return Entry(lambda: kernel(queue, problem.shape[::-1], None, *arguments).wait(), fetch=fetch)


CONTESTS = [
    Contest(
        f"{problem.kernel.__name__} {'x'.join(map(str, problem.shape))}",
        partial(tensord, problem),
        {"PyOpenCL": partial(py_opencl, problem)},
        problem.check,
        least_ratio=1 / 1.3,
    )
    for problem in PROBLEMS
]
