"""Arrays that stay on the server."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import tensord as td

X = np.arange(600, dtype="float32").reshape(20, 30)


@pytest.mark.parametrize("device", ["cpu", "opencl:0", "vulkan:0"])
def test_results_stay_where_an_argument_was(client, api, device):
    x = client.asarray(X, device=device)
    y, rows = api["affine"].options(device=device)(x, 2)
    assert (y.shape, y.dtype, y.ndim, y.size, rows) == ((20, 30), td.float32, 2, 600, 20)
    assert repr(x).endswith(f"599.]], dtype=float32, device={device!r})")
    assert y.device == device
    api["fill"](x, 7)
    np.testing.assert_array_equal(np.asarray(y), 2 * X + 1, strict=True)
    np.testing.assert_array_equal(np.asarray(x), np.full_like(X, 7))


def test_asarray_converts_and_copies_only_when_it_must(client, api):
    x = client.asarray([[1, 2]], dtype=td.int16)
    assert td.asarray(x) is x
    assert td.asarray(x, device="cpu", dtype="int16") is x
    copied, widened = td.asarray(x, copy=True), td.asarray(x, dtype=td.float64)
    api["fill"](x, 0)
    np.testing.assert_array_equal(np.asarray(copied), np.int16([[1, 2]]), strict=True)
    np.testing.assert_array_equal(np.asarray(widened), np.float64([[1, 2]]), strict=True)
    assert (float(client.asarray(2.5)), bool(client.asarray(False))) == (2.5, False)
    with pytest.raises(ValueError, match="copy"):
        np.asarray(x, copy=False)
    with pytest.raises(TypeError, match="pickled"):
        pickle.dumps(x)


def test_a_freed_array_is_stale_but_calls_in_flight_keep_it(client, api):
    x = client.asarray(X)
    future = api["affine"].submit(x, 2)
    x.free()
    x.free()
    np.testing.assert_array_equal(future.result(60)[0], 2 * X + 1)
    for use in (np.asarray, td.asarray, api["identity"]):
        with pytest.raises(td.StaleHandle, match="freed"):
            use(x)


def test_another_clients_array_is_refused(client, api):
    with td.connect(client.endpoint), pytest.raises(td.StaleHandle, match="another client"):
        api["identity"](td.asarray(X))


def test_dropped_arrays_give_their_memory_back():
    block = np.ones(16 << 20, "uint8")
    with td.connect() as client:
        for _ in range(64):
            td.asarray(block)
        pages = int(Path(f"/proc/{client.server_pid}/statm").read_text().split()[1])
    assert pages * 4096 < 32 * block.nbytes
