"""What all the Python tests share."""

import os
from pathlib import Path

import pytest

import tensord as td

# Tests use their own servers and their own cache of compiled kernels.
os.environ.pop("TENSORD_SERVER", None)
os.environ.setdefault("TENSORD_CACHE", str(Path(__file__).parents[2] / "build" / "cache"))


@pytest.fixture(scope="session")
def client():
    """A client of a private server that many tests share."""
    with td.connect() as opened:
        yield opened
