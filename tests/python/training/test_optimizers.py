"""The losses and the optimisers, against their definitions in NumPy."""

import numpy as np
import pytest
from differences import normal

import tensord as td
from tensord import nn

pytestmark = pytest.mark.usefixtures("client")

X, Y, WEIGHTS = normal(4, 3), normal(4, 3, seed=1), np.array([0.5, 1.0, 2.0])
CLASSES, SOME = np.array([2, 0, 1, 2]), np.array([2, -100, 1, 2])
LOGS = X - np.log(np.exp(X).sum(1, keepdims=True))
PICKED, KEPT = -LOGS[range(4), CLASSES], [0, 2, 3]
P, GAP, CHANCE = 1 / (1 + np.exp(-Y)), np.abs(X - Y), 1 / (1 + np.exp(-X))

LOSSES = [
    (lambda x: nn.mse_loss(x, Y), np.mean(GAP**2)),
    (lambda x: nn.l1_loss(x, Y, reduction="sum"), GAP.sum()),
    (lambda x: nn.huber_loss(x, Y, "none", 0.5), np.where(GAP < 0.5, GAP**2, GAP - 0.25) / 2),
    (
        lambda x: nn.binary_cross_entropy_with_logits(x, P, Y, pos_weight=WEIGHTS),
        -np.mean(Y * (WEIGHTS * P * np.log(CHANCE) + (1 - P) * np.log(1 - CHANCE))),
    ),
    (lambda x: nn.binary_cross_entropy_with_logits(x * 0 - 1000, 1), 1000),
    (lambda x: nn.nll_loss(x, CLASSES), -X[range(4), CLASSES].mean()),
    (lambda x: nn.cross_entropy(x, CLASSES, reduction="none"), PICKED),
    (lambda x: nn.cross_entropy(x[0], 2, reduction="none"), PICKED[0]),
    (lambda x: nn.cross_entropy(x.T[None], CLASSES[None]), PICKED.mean()),
    (
        lambda x: nn.cross_entropy(x, SOME, WEIGHTS),
        np.average(PICKED[KEPT], weights=WEIGHTS[CLASSES[KEPT]]),
    ),
    (
        lambda x: nn.cross_entropy(x, CLASSES, label_smoothing=0.2),
        0.8 * PICKED.mean() - 0.2 * LOGS.mean(),
    ),
    (
        lambda x: nn.cross_entropy(x, P, label_smoothing=0.3),
        -np.sum((0.7 * P + 0.1) * LOGS) / 4,
    ),
]


@pytest.mark.parametrize(("loss", "expected"), LOSSES)
def test_losses(loss, expected):
    for found in (loss(td.asarray(X)), td.function(loss)(X)):
        np.testing.assert_allclose(np.asarray(found), np.float64(expected), strict=True)


@pytest.mark.parametrize(
    ("mistake", "error"),
    [
        (lambda: nn.mse_loss(X[:, :1], X[:, 0]), td.ShapeError),
        (lambda: nn.mse_loss(X, Y, reduction="average"), td.InvalidArgument),
        (lambda: nn.cross_entropy(X, CLASSES[:1]), td.ShapeError),
        (lambda: nn.cross_entropy(X, CLASSES + 1), IndexError),
        (lambda: nn.cross_entropy(X, CLASSES - 1), IndexError),
        (lambda: nn.SGD([X]), td.InvalidArgument),
        (lambda: nn.Adam(td.asarray(X), lr=-1), ValueError),
        (lambda: nn.SGD({"w": td.asarray(X)}).step({"b": X}), td.InvalidArgument),
        (lambda: nn.SGD([td.asarray(X)]).step([X[0]]), td.ShapeError),
    ],
)
def test_mistakes(mistake, error):
    with pytest.raises(error):
        mistake()


def descend(p, lr, momentum=0, weight_decay=0, nesterov=False):
    velocity = 0
    for _ in range(4):
        g = np.cos(p) + weight_decay * p
        velocity = momentum * velocity + g
        p = p - lr * (g + momentum * velocity if nesterov else velocity)
    return p


def adapt(p, lr, weight_decay=0, shrink=0):
    m = v = 0
    for step in range(1, 5):
        g = np.cos(p) + weight_decay * p
        m, v = 0.9 * m + 0.1 * g, 0.999 * v + 0.001 * g * g
        p = p * (1 - lr * shrink)
        p = p - lr * m / (1 - 0.9**step) / (np.sqrt(v / (1 - 0.999**step)) + 1e-8)
    return p


def waves(params):
    first, second = params["layers"]
    return td.sum(td.sin(first)) + td.sum(td.sin(second)) + td.sum(td.sin(params["b"]))


def train(params, optimizer, lr):
    for _ in range(2):
        optimizer.step(td.grad(waves)(params), lr=lr)


@pytest.mark.parametrize("wrap", [td.function, lambda f: f])
@pytest.mark.parametrize(
    ("make", "reference", "settings"),
    [
        (nn.SGD, descend, {}),
        (nn.SGD, descend, {"momentum": 0.9, "weight_decay": 0.1}),
        (nn.SGD, descend, {"momentum": 0.5, "nesterov": True}),
        (nn.Adam, adapt, {"weight_decay": 0.1}),
        (nn.AdamW, lambda p, lr: adapt(p, lr, shrink=0.01), {}),
    ],
)
def test_optimizers(wrap, make, reference, settings):
    params = {"layers": [td.asarray(X), td.asarray(Y)], "b": td.asarray(WEIGHTS)}
    optimizer, run = make(params, lr=5, **settings), wrap(train)
    run(params, optimizer, 0.1)
    optimizer.lr = 0.1
    run(params, optimizer, None)
    for found, start in zip((*params["layers"], params["b"]), (X, Y, WEIGHTS), strict=True):
        np.testing.assert_allclose(found, reference(start, 0.1, **settings))


def test_a_compiled_step_takes_many_parameters():
    params = [td.ones((2,) * (place % 2)) for place in range(100)]
    optimizer = nn.Adam(params, lr=0.25)
    td.function(lambda slopes: optimizer.step(slopes))(params)
    np.testing.assert_allclose(td.concat([p.reshape(-1) for p in params]), 0.75)
