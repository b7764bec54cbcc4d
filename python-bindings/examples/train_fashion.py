"""Trains a small convolutional network on Fashion-MNIST, with one call to the server an epoch.

The images are those of Debian's package dataset-fashion-mnist. docs/training.md explains the code.
"""

import argparse
import gzip
import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm import trange

import tensord as td
from tensord import nn

FOLDER = Path("/usr/share/datasets/fashion-mnist")
BATCH = 100
LAYERS = ((16, 1, 3, 3), (32, 16, 3, 3), (128, 32 * 7 * 7), (10, 128))


def read(folder: Path, part: str) -> tuple[NDArray[np.uint8], NDArray[np.uint8]]:
    """The images and the labels of "train" or "t10k"."""
    images = gzip.decompress((folder / f"{part}-images-idx3-ubyte.gz").read_bytes())
    labels = gzip.decompress((folder / f"{part}-labels-idx1-ubyte.gz").read_bytes())
    return (
        np.frombuffer(images, np.uint8, offset=16).reshape(-1, 1, 28, 28),
        np.frombuffer(labels, np.uint8, offset=8),
    )


def initial_layers(random: np.random.Generator, device: str) -> list[tuple[td.Array, td.Array]]:
    def layer(shape: tuple[int, ...]) -> tuple[td.Array, td.Array]:
        weight = random.normal(0, math.sqrt(2 / math.prod(shape[1:])), shape)
        return (
            td.asarray(weight, dtype=td.float32, device=device),
            td.zeros(shape[0], dtype=td.float32, device=device),
        )

    return [layer(shape) for shape in LAYERS]


def predict(layers: Any, images: Any) -> Any:
    x = images.astype(td.float32) / 255 - 0.3
    for weight, bias in layers[:2]:
        x = nn.relu(nn.max_pool2d(nn.conv2d(x, weight, bias, padding=1), 2))
    x = nn.relu(nn.linear(x.reshape(len(x), -1), *layers[2]))
    return nn.linear(x, *layers[3])


def loss(layers: Any, images: Any, labels: Any) -> Any:
    return nn.cross_entropy(predict(layers, images), labels)


@td.function
def train_epoch(
    layers: Any, optimizer: nn.Adam, images: Any, labels: Any, order: Any, rates: Any
) -> Any:
    """Takes a step for each row of `order`, and gives the loss before each."""
    losses = []
    for step, lr in enumerate(rates):
        batch = td.take(order, step, axis=0)
        value, gradients = td.value_and_grad(loss)(layers, images[batch], labels[batch])
        optimizer.step(gradients, lr)
        losses.append(value)
    return td.stack(losses)


@td.function
def accuracy(layers: Any, images: Any, labels: Any) -> float:
    right = 0
    for start in range(0, len(images), 500):
        guesses = td.argmax(predict(layers, images[start : start + 500]), axis=1)
        right += int(td.sum(guesses == labels[start : start + 500]))
    return right / len(images)


def train(epochs: int = 3, device: str = "cpu", folder: Path = FOLDER) -> float:
    """Gives the accuracy on the test images."""
    random = np.random.default_rng(0)
    images, labels = (td.asarray(x, device=device) for x in read(folder, "train"))
    tests = [td.asarray(x, device=device) for x in read(folder, "t10k")]
    layers = initial_layers(random, device)
    optimizer = nn.Adam(layers)
    schedule = np.linspace(3e-3, 0, epochs * len(images) // BATCH).reshape(epochs, -1)
    score = 0.0
    for epoch in (progress := trange(epochs, unit="epoch")):
        order = random.permutation(len(images)).reshape(-1, BATCH)
        losses = train_epoch.options(device=device)(
            layers, optimizer, images, labels, order, schedule[epoch].tolist()
        )
        score = accuracy.options(device=device)(layers, *tests)
        progress.set_postfix(loss=f"{td.mean(losses):.3f}", accuracy=f"{score:.1%}")
    return score


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--data", type=Path, default=FOLDER, help="the folder of the four files")
    options = parser.parse_args()
    if options.epochs < 1:
        parser.error("there must be at least one epoch")
    try:
        print(f"test accuracy: {train(options.epochs, options.device, options.data):.2%}")
    except FileNotFoundError as error:
        parser.exit(1, f"{error.filename} is missing; install dataset-fashion-mnist\n")


if __name__ == "__main__":
    main()
