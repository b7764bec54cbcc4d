"""The `tensord` program that ships inside this package."""

import os
import sys

PATH = os.path.join(os.path.dirname(__file__), "bin", "tensord")


def main() -> None:
    """Becomes the C program, which comes back to this interpreter to import ONNX models."""
    os.environ.setdefault("TENSORD_PYTHON", sys.executable)
    try:
        os.execv(PATH, [PATH, *sys.argv[1:]])
    except OSError as error:
        sys.exit(f"tensord: cannot run {PATH}: {error.strerror}")
