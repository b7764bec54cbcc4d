"""Operations on Arrays are sent late and together, and that never shows."""

import copy
import gc
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from expressions import assert_same

import tensord as td
from tensord import _native

X = np.arange(6, dtype="float32").reshape(2, 3)


@pytest.fixture
def sent(client, monkeypatch):
    """The names of the requests that are made."""
    client._recorder.flush()
    names = []

    def spy(name, function):
        return lambda *args: names.append(name) or function(*args)

    for name in ("load", "submit"):
        monkeypatch.setattr(_native, name, spy(name, getattr(_native, name)))
    return names


def test_a_hundred_operations_are_one_call(sent):
    x, expected = td.asarray(X), X
    for step in range(50):
        x, expected = td.sin(x) + step, np.sin(expected) + step
    x[x > 49.5] = 0
    assert (x.shape, x.dtype, x.device, sent) == ((2, 3), td.float32, "cpu", [])
    np.testing.assert_allclose(x, np.where(expected > 49.5, 0, expected), 1e-5)
    assert sent == ["load", "submit"]


def test_a_loop_reuses_its_module_whatever_its_numbers(sent):
    x = td.arange(40.0)
    for i in range(40):
        total = td.sum(x[i:] * (i / 2)) + x[i] + np.float64(i)
        assert float(total) == sum(range(i, 40)) * i / 2 + 2 * i
    assert sent.count("submit") == 40
    assert sent.count("load") <= 3


def test_a_long_loop_is_sent_in_equal_stretches(sent):
    x = td.zeros(3)
    for _ in range(1500):
        x = (x + 2) * 1 - 1
    assert_same(x, np.full(3, 1500.0))
    assert sent.count("submit") > 10
    assert sent.count("load") <= 3


def test_numbers_that_look_alike_are_told_apart():
    x = td.ones(1)
    for _ in range(2):
        assert [float(1 / (x * zero)) for zero in (0.0, -0.0, 0)] == [np.inf, -np.inf, np.inf]


def test_calls_see_writes_and_do_not_disturb_earlier_reads(api):
    x = td.asarray(X)
    view, before = x[1], x + 0
    api["fill"](x, 7)
    view += 1
    assert_same(api["identity"](x), np.float32([[7] * 3, [8] * 3]))
    future = api["fill"].submit(view, 1)
    assert_same(x.sum(), np.float32(24))
    future.result()
    assert_same(before, X)


def test_numpy_operands_are_read_at_once():
    host = X.copy()
    y = host + td.zeros(3, td.float32)
    host[:] = -1
    assert isinstance(y, td.Array)
    assert_same(y, X)


def test_a_write_through_a_dropped_view_still_happens():
    x = td.asarray(X)
    x[0][1:].fill(9)
    assert x.tolist() == [[0, 9, 9], [3, 4, 5]]


def test_a_mistake_is_raised_at_its_line_and_loses_nothing():
    x = td.asarray(X)
    y, far = x + 1, td.arange(5)
    x[0] = 0
    with pytest.raises(td.ShapeError, match=r"add: the shapes \(2, 3\) and \(2,\)"):
        y + td.ones(2)
    with pytest.raises(IndexError, match="out of range"):
        y[far] = 0
    z = y * 2
    with pytest.raises(ValueError, match="repeats elements"):
        td.broadcast_to(y, (2, 2, 3))[:, 0] = 0
    with pytest.raises(td.NotFound):
        td.zeros(1, device="vulkan:99")
    assert_same((y, z, x[0]), (X + 1, 2 * X + 2, np.zeros(3, "float32")))


def test_what_could_not_be_computed_says_why():
    kept, huge = td.asarray(X), td.ones(2**50) + td.arange(2**50)
    with pytest.raises(td.LimitExceeded):
        np.asarray(huge)
    with pytest.raises(td.StaleHandle, match="never computed"):
        huge + 1
    assert "never computed" in repr(huge)
    assert_same(kept + 1, X + 1)


def test_freeing_an_operand_keeps_its_results():
    x = td.asarray(X)
    y = x + 1
    z = y * 2
    y.free()
    x.free()
    assert_same(z, 2 * X + 2)
    for freed in (x, y):
        with pytest.raises(td.StaleHandle, match="freed"):
            td.exp(freed)


def test_unwanted_work_is_never_sent(sent):
    x = td.asarray(X)
    td.exp(x) + 1
    assert_same(x, X)
    assert sent == []


def test_recorded_operands_do_not_pile_up():
    block = np.ones(16 << 20, "uint8")
    with td.connect() as client:
        total = td.zeros((), td.uint8)
        for _ in range(48):
            total = total + td.asarray(block)[0]
        pages = int(Path(f"/proc/{client.server_pid}/statm").read_text().split()[1])
        assert int(total) == 48
    assert pages * 4096 < 24 * block.nbytes


def test_a_client_with_recorded_work_closes_when_dropped():
    client = td.connect()
    x = td.ones(3)
    x += float(x.sum())
    gone = weakref.ref(client)
    gc.disable()
    try:
        del client, x
        assert gone() is None
    finally:
        gc.enable()


def test_arrays_of_two_clients_do_not_mix(client):
    x = td.ones(2)
    with td.connect(client.endpoint):
        assert (x + 1).client is client
        with pytest.raises(td.StaleHandle, match="another client"):
            x + td.ones(2)


def test_threads_share_a_client(client):
    shared = td.zeros(4)

    def work(place):
        for step in range(40):
            shared[place] += 1
            if step % 8 == 0:
                assert float(shared[place]) == step + 1

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert shared.tolist() == [40] * 4


@pytest.mark.parametrize("device", ["opencl", "vulkan"])
def test_results_are_on_their_operands_device(device):
    x, host = td.ones((2, 3), td.float32, device=device), td.asarray(X)
    y, other = host * x + 1, host + 1
    assert (y.device, td.zeros_like(y).device, other.device) == (f"{device}:0",) * 2 + ("cpu",)
    assert y.to_device("cpu").device == y.astype(td.int8, device="cpu").device == "cpu"
    assert_same((y, other), (X + 1, X + 1))


def test_repr_shows_elements_as_numpy_does():
    assert repr(td.arange(3)) == "Array([0, 1, 2], dtype=int64, device='cpu')"
    assert repr(td.zeros((0, 2))) == "Array([], shape=(0, 2), dtype=float64, device='cpu')"
    large = np.arange(6000).reshape(2, 30, 100)
    assert np.array2string(large, separator=", ", prefix="Array(") in repr(td.asarray(large))
    assert f"{td.asarray(2.5)} {td.asarray(2.5):.2f}" == "2.5 2.50"


def test_python_and_numpy_take_arrays():
    x = td.asarray(X)
    assert x.__array_namespace__(api_version="2024.12") is td
    assert [row.tolist() for row in x] == X.tolist()
    assert (4 in x, 9 in x, x == "text", range(9)[td.asarray(2)]) == (True, False, False, 2)
    assert_same((np.sum(x), np.exp(x), np.concatenate([x, x])), (X.sum(), np.exp(X), np.r_[X, X]))
    assert_same((np.from_dlpack(x), td.from_dlpack(X), copy.deepcopy(x)), (X, X, X))
    host = X.copy()
    host += x
    assert isinstance(host, np.ndarray)
    with pytest.raises(ValueError, match="read-only"):
        np.copyto(x, 0)
    with pytest.raises(ValueError, match="not one number"):
        bool(x)
    assert "cpu" in td.__array_namespace_info__().devices()


def test_the_manuals_example_runs():
    manual = (Path(__file__).parents[3] / "docs" / "arrays.md").read_text()
    exec("".join(block.split("```")[0] for block in manual.split("```python")[1:]), {})
