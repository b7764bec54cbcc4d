"""Steps of gradient descent on a dense float32 network, against NumPy, with JAX beside it.

Every contestant keeps its weights and its batch where it computes, and hands back the last
loss. tensord takes all the steps of a run in one call.
"""

import itertools
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harness import THREADS, Contest, Entry

RATE = 0.01
# The sizes of the layers, the batch, and the steps in a run.
NETWORKS = (((784, 1024, 1024, 10), 256, 1), ((784, 256, 128, 10), 128, 10))

Layers = list[tuple[NDArray[Any], NDArray[Any]]]


def problem(sizes: tuple[int, ...], batch: int) -> tuple[Layers, NDArray[Any], NDArray[Any]]:
    random = np.random.default_rng(0)
    layers = [
        (random.normal(0, (2 / m) ** 0.5, (m, n)).astype(np.float32), np.zeros(n, np.float32))
        for m, n in itertools.pairwise(sizes)
    ]
    x = random.random((batch, sizes[0]), np.float32)
    return layers, x, random.integers(0, sizes[-1], batch, np.int32)


def flatten(loss: float, layers: Any) -> NDArray[Any]:
    return np.concatenate([[loss], *(np.ravel(np.asarray(p)) for layer in layers for p in layer)])


def check(sizes: tuple[int, ...], batch: int, ours: NDArray[Any], theirs: NDArray[Any]) -> None:
    """Rounding can put a unit on either side of relu's kink, so weights are compared as a whole."""
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-4)
    moved = np.linalg.norm((theirs - flatten(0, problem(sizes, batch)[0]))[1:])
    np.testing.assert_array_less(np.linalg.norm((ours - theirs)[1:]), 0.01 * moved)


def tensord(sizes: tuple[int, ...], batch: int, steps: int) -> Entry:
    import tensord as td

    client = td.connect(threads=THREADS)
    start, *data = problem(sizes, batch)
    layers = [(client.asarray(w), client.asarray(b)) for w, b in start]
    x, labels = map(client.asarray, data)
    optimizer = td.nn.SGD(layers, RATE)

    def loss(layers: Any) -> Any:
        h = x
        for w, b in layers[:-1]:
            h = td.nn.relu(h @ w + b)
        return td.nn.cross_entropy(h @ layers[-1][0] + layers[-1][1], labels)

    @td.function
    def run() -> Any:
        for _ in range(steps):
            value, gradients = td.value_and_grad(loss)(layers)
            optimizer.step(gradients)
        return float(value)

    return Entry(run.options(device="cpu"), fetch=lambda value: flatten(value, layers))


def numpy(sizes: tuple[int, ...], batch: int, steps: int) -> Entry:
    layers, x, labels = problem(sizes, batch)
    rows = np.arange(batch)

    def step() -> float:
        inputs = [x]
        for w, b in layers[:-1]:
            inputs.append(np.maximum(inputs[-1] @ w + b, 0))
        scores = inputs[-1] @ layers[-1][0] + layers[-1][1]
        scores -= scores.max(1, keepdims=True)
        logs = scores - np.log(np.exp(scores).sum(1, keepdims=True))
        g = np.exp(logs)
        g[rows, labels] -= 1
        g *= RATE / batch
        for (w, b), h in zip(reversed(layers), reversed(inputs), strict=True):
            earlier = g if h is x else (g @ w.T) * (h > 0)
            w -= h.T @ g
            b -= g.sum(0)
            g = earlier
        return float(-logs[rows, labels].mean())

    return Entry(
        lambda: [step() for _ in range(steps)], fetch=lambda found: flatten(found[-1], layers)
    )


def jax(sizes: tuple[int, ...], batch: int, steps: int) -> Entry:
    import jax

    state, x, labels = jax.device_put(problem(sizes, batch))

    def loss(layers: Any, h: Any, labels: Any) -> Any:
        for w, b in layers[:-1]:
            h = jax.nn.relu(h @ w + b)
        logs = jax.nn.log_softmax(h @ layers[-1][0] + layers[-1][1])
        return -jax.numpy.take_along_axis(logs, labels[:, None], 1).mean()

    def descend(layers: Any, x: Any, labels: Any) -> Any:
        value, gradients = jax.value_and_grad(loss)(layers, x, labels)
        return value, jax.tree.map(lambda p, g: p - RATE * g, layers, gradients)

    compiled = jax.jit(descend, donate_argnums=0)

    def run() -> float:
        for _ in range(steps):
            value, state[:] = compiled(state, x, labels)
        return float(value)

    return Entry(run, fetch=lambda value: flatten(value, state))


CONTESTS = [
    Contest(
        f"training {steps}x{batch}x{sizes[1]}",
        partial(tensord, sizes, batch, steps),
        {"NumPy": partial(numpy, sizes, batch, steps), "JAX": partial(jax, sizes, batch, steps)},
        partial(check, sizes, batch),
        least_ratio=1,
        unranked=("JAX",),
    )
    for sizes, batch, steps in NETWORKS
]
