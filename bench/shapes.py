"""Feeds the PP-OCR recogniser 1,000 different shapes. Exits with 1 if memory keeps growing."""

import argparse
import sys

import numpy as np

import sample_models
import tensord as td
from harness import THREADS
from tensord.onnx import InferenceSession

SHAPES = 1000
STRIDE = 100
MOST_GROWTH = 1.1  # of the second half's peak over the first half's


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    shapes = [(batch, 3, 48, width) for batch in (1, 2) for width in range(16, 16 + SHAPES // 2)]
    order = np.random.default_rng(0).permutation(SHAPES)  # Each half has large ones.

    print("MiB of the server, at their peak over each hundred shapes. Charges cover devices.")
    print(f"{'shapes':>6}{'resident':>10}{'charged':>10}")
    rows: list[tuple[int, int]] = []
    with td.connect(threads=THREADS) as client:
        session = InferenceSession(sample_models.path("recogniser"), device, client=client)
        for place in order:
            session.run(None, {"x": np.zeros(shapes[place], np.float32)})
            status = client.status()
            rows.append((status["resident_memory_bytes"], status["memory_bytes"]))
            if len(rows) % STRIDE == 0:
                peaks = "".join(f"{peak / 2**20:10.1f}" for peak in np.max(rows[-STRIDE:], 0))
                print(f"{len(rows):6}{peaks}", flush=True)
    early, late = np.reshape(rows, (2, SHAPES // 2, -1)).max(1)
    if grew := bool((late > MOST_GROWTH * early).any()):
        print("FAILED: memory grew through the second half")
    return int(grew)


if __name__ == "__main__":
    sys.exit(main())
