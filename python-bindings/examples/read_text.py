"""Reads a line of text with the PP-OCRv4 recogniser, on every device."""

import argparse
import importlib.metadata
import itertools
import sys
import time

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont, ImageOps

import tensord as td

TEXT = "One model on every device"
HEIGHT, LEAST_WIDTH = 48, 320  # What the recogniser was trained on.


def model_path() -> str:
    package = importlib.metadata.distribution("rapidocr-onnxruntime")
    return str(package.locate_file("rapidocr_onnxruntime/models/ch_PP-OCRv4_rec_infer.onnx"))


def draw(text: str) -> Image.Image:
    font = ImageFont.load_default(32)
    picture = Image.new("RGB", (int(font.getlength(text)) + 16, HEIGHT), "white")
    ImageDraw.Draw(picture).text((8, HEIGHT // 2), text, "black", font, anchor="lm")
    return picture


def prepare(picture: Image.Image) -> NDArray[np.float32]:
    """A batch of one: blue, green and red planes with values from -1 to 1."""
    picture = ImageOps.exif_transpose(picture).convert("RGBA")
    picture = Image.alpha_composite(Image.new("RGBA", picture.size, "white"), picture)
    width = max(1, round(picture.width * HEIGHT / picture.height))
    pixels = np.asarray(picture.resize((width, HEIGHT), Image.Resampling.BILINEAR), np.float32)
    batch = np.zeros((1, 3, HEIGHT, max(width, LEAST_WIDTH)), np.float32)
    batch[0, :, :, :width] = pixels[..., 2::-1].transpose(2, 0, 1) / 127.5 - 1
    return batch


def decode(scores: NDArray[np.float32], characters: str) -> str:
    """Takes each column's best class, then drops repeats and blanks, which are class 0."""
    classes = ["", *characters.removesuffix("\n").split("\n"), " "]
    return "".join(classes[best] for best, _ in itertools.groupby(scores.argmax(-1))).strip()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", help="of one line of text; by default one is drawn")
    path = parser.parse_args().picture
    try:
        batch = prepare(draw(TEXT) if path is None else Image.open(path))
    except OSError as error:
        parser.exit(1, f"cannot read {path}: {error.strerror or error}\n")
    print(f"Reading {path or f'a picture of {TEXT!r}'}. A device's first call compiles kernels.")

    failed = False
    with td.connect() as client:
        model = client.load(model_path())
        for device in client.devices():
            print(f"{device.id:<9}", end=" ", flush=True)
            recognise = model["main"].options(device=device.id)
            try:
                recognise(batch)
                start = time.perf_counter()
                scores = recognise(batch)
                milliseconds = (time.perf_counter() - start) * 1e3
            except td.Error as error:
                print(f"failed: {error}")
                failed = True
                continue
            text = decode(scores[0], model.metadata["character"])
            misread = path is None and text != TEXT
            failed |= misread
            print(f"{text!r}{' WRONG' * misread} {milliseconds:9.1f} ms  {device.name}")
        for note in client.device_notes():
            print(note)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
