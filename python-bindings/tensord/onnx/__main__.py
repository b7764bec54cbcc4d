"""The program behind `tensord import`."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from tensord.errors import Error
from tensord.onnx import cache


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="tensord import", description="Translate an ONNX model into a bytecode module."
    )
    parser.add_argument("model", type=Path, metavar="MODEL.onnx")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="MODEL.vbc")
    arguments = parser.parse_args()
    if arguments.output.resolve() == arguments.model.resolve():
        parser.error("the output would overwrite the model")
    try:
        arguments.output.write_bytes(cache.load(cache.Model.of(arguments.model)).module)
    except OSError as error:
        message = f"{error.filename or arguments.output}: {error.strerror}"
    except Error as error:
        message = " ".join(str(error).split())
    else:
        return 0
    print(f"tensord: {message}", file=sys.stderr)
    return 1


if __name__ == "__main__":
    sys.exit(main())
