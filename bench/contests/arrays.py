"""Float32 arrays that stay on the cpu device, against NumPy, its OpenBLAS, and numexpr."""

import os
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import tensord as td
from harness import THREADS, Contest, Entry

SIDE = 2048
LAYER = (16, 384, 1536)
REPEATS = 200
CHAIN_LENGTH = 2**24

Stack: Any = td.Tensor[td.float32, 3]  # type: ignore[misc]

# Each contestant's process inherits these, and reads them as it loads its libraries.
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["NUMEXPR_NUM_THREADS"] = str(THREADS)


def floats(*shapes: tuple[int, ...]) -> list[NDArray[np.float32]]:
    rng = np.random.default_rng(0)
    return [rng.random(shape, np.float32) for shape in shapes]


def on_server(function: Any, arrays: list[NDArray[np.float32]]) -> Entry:
    client = td.connect(threads=THREADS)
    resident = [client.asarray(array, device="cpu") for array in arrays]
    call = td.function(function).options(device="cpu")
    return Entry(partial(call, *resident), fetch=np.asarray)


def product(a: Any, b: Any) -> Any:
    return a @ b


def our_product() -> Entry:
    return on_server(product, floats((SIDE, SIDE), (SIDE, SIDE)))


def numpy_product() -> Entry:
    a, b = floats((SIDE, SIDE), (SIDE, SIDE))
    return Entry(partial(np.matmul, a, b, out=np.empty_like(a)))


def layer_operands() -> list[NDArray[np.float32]]:
    rows, depth, columns = LAYER
    return floats((REPEATS, rows, depth), (depth, columns), (REPEATS, rows, columns))


def our_layer() -> Entry:
    inputs, weights, outputs = layer_operands()

    def layer(inputs: Stack, outputs: Stack) -> None:
        for i in range(len(inputs)):
            outputs[i] = inputs[i] @ weights

    client = td.connect(threads=THREADS)
    resident = [client.asarray(array, device="cpu") for array in (inputs, outputs)]
    # In a module, the captured weights are a constant.
    call = client.load(td.compile(layer))["layer"].options(device="cpu")
    return Entry(partial(call, *resident), fetch=lambda _: np.asarray(resident[1]))


def sgemm_layer() -> Entry:
    inputs, weights, outputs = layer_operands()
    # NumPy loops over the stack in C, with one cblas_sgemm for each matrix.
    return Entry(partial(np.matmul, inputs, weights, out=outputs))


def chain(x: Any, y: Any) -> Any:
    return ((((x * y + 1.5) * x - y) / (y + 2.0) + x * 0.25) * y - 0.5).sum()


def chain_operands() -> list[NDArray[np.float32]]:
    return floats((CHAIN_LENGTH,), (CHAIN_LENGTH,))


def our_chain() -> Entry:
    return on_server(chain, chain_operands())


def numpy_chain() -> Entry:
    return Entry(partial(chain, *chain_operands()))


def numexpr_chain() -> Entry:
    import numexpr

    x, y = chain_operands()
    # Literals would make it compute in float64, and its own sum runs on one thread.
    numbers = dict(zip("abcd", np.array([1.5, 2.0, 0.25, 0.5], np.float32), strict=True))
    text = "(((x * y + a) * x - y) / (y + b) + x * c) * y - d"
    names, out = {"x": x, "y": y, **numbers}, np.empty_like(x)
    return Entry(lambda: numexpr.evaluate(text, names, out=out).sum())


CLOSE = partial(np.testing.assert_allclose, rtol=1e-4)
CONTESTS = [
    Contest(f"matmul {SIDE}", our_product, {"NumPy": numpy_product}, CLOSE, least_ratio=0.95),
    Contest(
        f"{REPEATS} of {'x'.join(map(str, LAYER))}",
        our_layer,
        {"cblas_sgemm": sgemm_layer},
        CLOSE,
        least_ratio=2,
    ),
    Contest(
        "chain and sum 16M",
        our_chain,
        {"NumPy": numpy_chain, "numexpr": numexpr_chain},
        CLOSE,
        least_ratio=2,
    ),
]
