"""Runs `tensord serve` for the tests of the protocol and of the command line."""

import contextlib
import subprocess
import time
from pathlib import Path

FUNCTIONS = Path(__file__).parents[1] / "proto" / "functions.vasm"


@contextlib.contextmanager
def serve(program, *arguments, **options):
    """Yields the process and its first endpoint."""
    command = [program, "serve", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            line = process.stdout.readline()
            assert line.startswith("listening on ")
            yield process, line.removeprefix("listening on ").strip()
        finally:
            process.terminate()
            try:
                process.wait(20)
            finally:
                process.kill()


def eventually(condition):
    """Waits for something that the server does in its own time."""
    end = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.01)
