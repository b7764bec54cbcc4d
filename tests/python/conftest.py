"""What all the Python tests share."""

import os
from pathlib import Path

import pytest

import tensord as td

# Tests use their own servers and their own cache of compiled kernels.
os.environ.pop("TENSORD_SERVER", None)
os.environ.setdefault("TENSORD_CACHE", str(Path(__file__).parents[2] / "build" / "cache"))


@pytest.fixture(scope="session", autouse=True)
def _own_state(tmp_path_factory):
    os.environ["TENSORD_STATE"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture(scope="session")
def tensord_program():
    """The path of the `tensord` program."""
    return Path(td.__file__).parent / "bin" / "tensord"


@pytest.fixture(scope="session")
def client():
    """A client of a private server that many tests share."""
    with td.connect() as opened:
        yield opened


@pytest.fixture(scope="session")
def api_path():
    return Path(__file__).with_name("api.vasm")


@pytest.fixture(scope="session")
def api(client, api_path):
    return client.load(api_path)
