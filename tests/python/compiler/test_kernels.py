"""What the compiler makes of kernels and launches. The devices have tests of their own."""

import math

import numpy as np
import pytest
from sources import line_of, run_cell

import tensord as td

pytestmark = pytest.mark.usefixtures("client")


@td.kernel
def places(out):
    i, j, k = td.global_id(0), td.global_id(1), td.global_id(2)
    for axis in (0, 1, 2):
        inside = td.group_id(axis) * td.group_size(axis) + td.local_id(axis)
        assert td.group_count(axis) * td.group_size(axis) == td.global_size(axis)
        out[i][j][k, axis] = inside + 1


@td.kernel
def fill(x, value=1):
    x[td.global_id()] += value


@pytest.mark.parametrize(
    "grid", [(4, 2, 1), (4, 2), [4, 2], ((4, 2), None), ((4, 2), (2, 1)), ((4, 2, 1), [4, 2, 1])]
)
def test_the_forms_of_a_grid(grid):
    out = np.zeros((4, 2, 1, 3), np.int16)
    places[grid](out)
    np.testing.assert_array_equal(out, np.moveaxis(np.indices((4, 2, 1)), 0, -1) + 1)


def test_two_sizes_are_items_and_group_for_a_kernel_of_one_axis():
    x = np.zeros(8)
    fill[np.int64(6), 2](x, value=0.5)
    assert list(x) == [0.5] * 6 + [0, 0]


@pytest.mark.parametrize("grid", [1.5, (1, 1, 1, 1), ((1,), (1,), (1,)), None, (), "a", (6, 4), -1])
def test_a_wrong_grid_is_refused(grid):
    with pytest.raises((td.InvalidArgument, td.ShapeError)):
        fill[grid](np.zeros(8))


def test_a_kernel_needs_a_grid_and_arrays():
    with pytest.raises(td.InvalidArgument, match=r"fill\[items\]"):
        fill(np.zeros(1))
    with pytest.raises(td.InvalidArgument, match="'x' is a list"):
        fill[1]([0.0])


def test_a_launch_can_be_submitted_and_explained():
    x = np.zeros(3, np.float32)
    assert fill[3].submit(x).result() is None
    assert [step.ops for step in fill[3].explain(x).steps] == [("kernel", "fill")]
    assert list(x) == [2, 2, 2]


def test_only_written_arrays_come_back():
    @td.kernel
    def copy(source, target):
        target[td.global_id()] = source[td.global_id()]

    source, target = np.ones(2), np.zeros(2)
    future = copy[2].submit(source, target)
    source[:] = 7
    future.result()
    assert (list(source), list(target)) == ([7, 7], [1, 1])


@pytest.mark.parametrize(
    ("dtype", "precision", "expected"),
    [("float32", None, 0), ("float64", None, 1), ("int8", None, 1), ("float32", td.float64, 1)],
)
def test_precision(dtype, precision, expected):
    @td.kernel(precision=precision)
    def absorb(out, large):
        out[0] = (large + 1.0) - large

    out = np.zeros(1, dtype)
    absorb[1](out, 2.0**30)
    assert out[0] == expected


def test_tuples_helpers_and_captured_values():
    weights, table = [0.25, 0.5, 0.25], np.array([10.0, 20.0])

    def around(x, i):
        if i == 0:
            return x[-1], x[0], x[1]
        return x[i - 1], x[i], x[(i + 1) % len(x)]

    @td.kernel
    def blur(x, out, limits, scale):
        i = td.global_id(0)
        total = sum(w * v for w, v in zip(weights, around(x, i), strict=True))
        out[i] = min(max(total, limits[0]), limits[1]) * scale + table[i % 2] + weights[i % 3]
        out[i] += math.floor(td.sqrt(x[i])) + x.ndim + (x.dtype == td.float64)

    x, out = np.arange(6.0), np.zeros(6)
    for table[1] in (20, 30):
        blur[6](x, out, (1, 3.5), np.array(2.0))
        smooth = np.clip(np.roll(x, 1) / 4 + x / 2 + np.roll(x, -1) / 4, 1, 3.5)
        rest = np.tile(table, 3) + np.tile(weights, 2) + np.floor(np.sqrt(x)) + 2
        np.testing.assert_allclose(out, smooth * 2 + rest)


def test_atomics():
    @td.kernel
    def gather(out, total):
        i = td.global_id(0)
        td.atomic_add(total, (0, 0), 0.5)
        td.atomic_sub(out, 0, i)
        td.atomic_min(out, 1, i - 3)
        td.atomic_max(out, 2, i)
        td.atomic_and(out, 3, ~(1 << i))
        td.atomic_or(out, 4, 1 << i)
        td.atomic_xor(out, 5, i + 1)
        if td.atomic_cas(out, 6, 0, 9) == 0:
            td.atomic_add(out, 8, 1 + td.atomic_exchange(out, 7, 4))

    out, total = np.array([0, 0, 0, -1, 0, 0, 0, 2, 0], np.int32), np.zeros((1, 1), np.float32)
    gather[8](out, total)
    assert (list(out), total[0, 0]) == ([-28, -3, 7, -256, 255, 8, 9, 4, 3], 4)


def test_a_shared_array_may_be_sized_by_an_argument():
    @td.kernel
    def reverse(x, size):
        tile, lane = td.shared(size, x.dtype), td.local_id(0)
        tile[lane] = x[td.global_id(0)]
        td.barrier()
        x[td.global_id(0)] = tile[-1 - lane]

    for size in (2, 4):
        x = np.arange(8)
        reverse[8, size](x, size)
        np.testing.assert_array_equal(x, np.arange(8).reshape(-1, size)[:, ::-1].ravel())


def test_faults_name_the_line():
    @td.kernel
    def faulty(x, n):
        if n < 0:
            raise ValueError(f"{n} is negative")
        assert n != 1, "one"
        x[n] = 1

    for n, kind, offset in ((-1, ValueError, 3), (1, AssertionError, 4), (2, IndexError, 5)):
        with pytest.raises(kind, match=line_of(faulty, offset)) as caught:
            faulty[1](np.zeros(2), n)
        assert isinstance(caught.value, td.Trap)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("if td.local_id(0): td.barrier()", "not all of a group's items"),
        ("x = [1, 2]", "cannot use lists"),
        ("a[1:] = 0", "cannot slice"),
        ("a[0, 0] = 0", "too many indices"),
        ("a += 1", "single elements"),
        ("x = td.sum(a)", "tensor functions"),
        ("x = (a if a[0] else b)[0]", "one type"),
        ("x = td.shared(td.local_id(0))", "known at compile time"),
        ("x = td.shared(10**6)", "at most"),
        ("x = td.global_id(3)", "axes 0, 1 and 2"),
        ("td.atomic_or(a, 0, 1)", "not float64"),
        ("f(a, b)", "cannot call itself"),
        ("return 1", "returns nothing"),
    ],
)
def test_what_a_kernel_cannot_do_shows_its_line(line, message):
    kernel = run_cell(f"@td.kernel\ndef f(a, b):\n    {line}\n", "<kernel>")["f"]
    with pytest.raises(td.CompileError, match=message) as caught:
        kernel[2](np.zeros(2), np.zeros(2))
    assert "<kernel>:3" in str(caught.value)


def test_memory_streams_events_and_devices(client):
    @td.function
    def pipeline(n):
        first, second = td.gpu.Stream(), td.gpu.Stream()
        a, b = td.gpu.alloc(n), td.gpu.alloc([n], td.float32)
        start = td.gpu.Event()
        td.gpu.memset(a, 2, first)
        for _ in range(3):
            fill[n, None, first](a, td.sum(a) / n)
            first, second = second, first
            first.wait(second.record())
        td.gpu.memcpy(b, a, first)
        first.sync()
        td.gpu.sync()
        device = td.gpu.device()
        return b, start.elapsed(first.record()), td.gpu.device_count(), device.id, device.software

    b, seconds, *devices = pipeline(4)
    assert list(b) == [16] * 4
    assert seconds >= 0
    assert devices == [len(client.devices()), "cpu", False]


def test_a_module_can_hold_kernels(client):
    def ones(n: int):
        x = td.zeros(n)
        fill[n](x)
        return x

    assert list(client.load(td.compile(ones))["ones"](2)) == [1, 1]
