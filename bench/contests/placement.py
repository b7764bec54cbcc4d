"""`auto` after `tensord bench`, against each single device."""

import os
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import tensord as td
from contests.models import MODELS, Model
from harness import THREADS, Contest, Entry

DEVICES = ("cpu", "opencl", "vulkan")
# The figures that are measured here stay out of the user's own cache.
CACHE = Path(__file__).parents[2] / "build" / "placement-cache"


def connect(device: str) -> td.Client:
    """The first contestant of a run to need figures has them measured."""
    os.environ["TENSORD_CACHE"] = str(CACHE)
    os.environ.pop("TENSORD_COSTS", None)
    client = td.connect(threads=THREADS)
    stamp, run = CACHE / "measured-for", str(os.getppid())
    if device == "auto" and not (stamp.exists() and stamp.read_text() == run):
        program = Path(td.__file__).parent / "bin" / "tensord"
        command = [str(program), "bench", "--quick", "--server", client.endpoint]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        stamp.write_text(run)
    return client


def product(a: Any, b: Any) -> Any:
    return a @ b


def matmul(size: int, device: str) -> Entry:
    connect(device).__enter__()
    a, b = np.random.default_rng(0).uniform(-1, 1, (2, size, size)).astype(np.float32)
    return Entry(partial(td.function(product).options(device=device), a, b))


def model(which: Model, device: str) -> Entry:
    function = connect(device).load(which.path())["main"].options(device=device)
    return Entry(partial(function, *which.inputs(1)))


def check(ours: Any, theirs: Any) -> None:
    pairs = zip(ours, theirs, strict=True) if isinstance(ours, tuple) else [(ours, theirs)]
    for actual, expected in pairs:
        np.testing.assert_allclose(actual, expected, rtol=1e-3, atol=1e-3)


def contest(name: str, entry: Callable[[str], Entry]) -> Contest:
    peers: dict[str, Callable[[], Entry]] = {device: partial(entry, device) for device in DEVICES}
    return Contest(f"auto {name}", partial(entry, "auto"), peers, check, least_ratio=1 / 1.1)


CONTESTS = [
    *(contest(f"matmul {size}", partial(matmul, size)) for size in (32, 256, 1024)),
    *(contest(each.name, partial(model, each)) for each in MODELS),
]
