"""Every test here has a client, and `run` gives both ways of evaluating an expression."""

import pytest
from expressions import compiled, on_arrays


@pytest.fixture(autouse=True)
def current_client(client):
    return client.__enter__()


@pytest.fixture(params=[on_arrays, compiled], ids=["arrays", "compiled"])
def run(request):
    return request.param
