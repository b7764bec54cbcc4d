"""Laziness never shows: seeded random tensor programs, with views and writes, against NumPy."""

import random

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import tensord as td

LARGEST = 2000  # elements; and values stay small whole numbers, so that float32 is exact


class Program:
    """Writes assembly and carries it out in NumPy, one instruction at a time."""

    def __init__(self, seed, declined):
        self.random = random.Random(seed)
        self.declined = declined
        numbers = np.random.default_rng(seed)
        shapes = [(2, 3, 4, 2), (4, 6), (2, 3, 4, 2)]
        self.inputs = [numbers.integers(-3, 4, shape).astype(np.float32) for shape in shapes]
        self.values = [x.copy() for x in self.inputs]
        self.constants = []
        self.lines = []
        for _ in range(self.random.randint(3, 30)):
            self.random.choice(self.STEPS)(self, self.pick())

    def pick(self, accepts=lambda value: True):
        choices = [i for i, value in enumerate(self.values) if accepts(value)]
        recent = choices[-3:] if self.random.random() < 0.7 else choices
        return self.random.choice(recent) if choices else None

    def emit(self, value, name, *operands):
        value = np.asarray(value)
        if value.size > LARGEST or np.any(np.abs(value) > 2000):
            return None
        self.values.append(value)
        index = len(self.values) - 1
        self.lines.append(f"{name} " + ", ".join(map(str, [f"r{index}", *operands])))
        return index

    def fresh(self, value, name, *operands):
        return self.emit(np.array(value, np.float32, order="C"), name, *operands)

    def partner(self, shape):
        """An operand that broadcasts to `shape`, and its value."""

        def fits(value):
            pairs = zip(value.shape[::-1], shape[::-1], strict=False)
            return value.ndim <= len(shape) and all(a in (1, b) for a, b in pairs)

        other = self.pick(fits)
        if other is not None and self.random.random() < 0.6:
            return f"r{other}", self.values[other]
        return self.constant([self.random.choice([1, size]) for size in shape])

    def constant(self, shape):
        count = int(np.prod(shape))
        items = [self.random.randint(-2, 2) for _ in range(count)]
        name = f"$c{len(self.constants)}"
        self.constants.append(f".const {name} float32{list(shape)} " + " ".join(map(str, items)))
        return name, np.array(items, np.float32).reshape(shape)

    def axis(self, i):
        return self.random.randrange(self.values[i].ndim) if self.values[i].ndim else None

    def binary(self, i):
        name = self.random.choice(["add", "subtract", "multiply", "maximum"])
        operand, value = self.partner(self.values[i].shape)
        self.fresh(getattr(np, name)(self.values[i], value), "TensorBinop", name, f"r{i}", operand)

    def from_constants(self, i):
        name, value = self.constant(self.values[i].shape[-2:])
        self.fresh(value + 1, "TensorBinop", "add", name, 1.0)

    def filled(self, i):
        shape = list(self.values[i].shape)
        value = self.random.choice([2.0, "number"])
        self.fresh(np.full(shape, 2), "TensorFull", "float32", shape, value)

    def elsewhere(self, i):
        """A step that leaves the elements as they are, and that GPUs decline."""
        if self.declined:
            j = self.fresh(self.values[i], "TensorCast", f"r{i}", "complex64")
            self.lines += [f"TensorUnop r{j}, real, r{j}"] if j is not None else []

    def transpose(self, i):
        order = self.random.sample(range(self.values[i].ndim), self.values[i].ndim)
        self.emit(self.values[i].transpose(order), "TensorTranspose", f"r{i}", order)

    def reshape(self, i):
        left, shape = self.values[i].size, []
        while left > 1 and len(shape) < 4:
            shape.append(self.random.choice([n for n in range(1, left + 1) if left % n == 0]))
            left //= shape[-1]
        shape.append(left)
        self.emit(self.values[i].reshape(shape), "TensorReshape", f"r{i}", shape)

    def slice(self, i):
        if (axis := self.axis(i)) is not None:
            start, stop, step = self.random.choice(
                [(0, 99, 2), (1, 99, 1), (0, -1, 1), (99, -99, -1), (-1, 0, -2), (0, 1, 1)]
            )
            value = self.values[i][(slice(None),) * axis + (slice(start, stop, step),)]
            if value.size:
                self.emit(value, "TensorSlice", f"r{i}", [start], [stop], [step], [axis])

    def broadcast(self, i):
        if self.values[i].ndim < 5:
            axis = self.random.randint(0, self.values[i].ndim)
            j = self.emit(np.expand_dims(self.values[i], axis), "TensorUnsqueeze", f"r{i}", [axis])
            shape = [2 if at == axis else size for at, size in enumerate(self.values[j].shape)]
            self.emit(np.broadcast_to(self.values[j], shape), "TensorBroadcast", f"r{j}", shape)

    def windows(self, i):
        axis = self.axis(i)
        if axis is not None and self.values[i].shape[axis] > 2 and self.values[i].ndim < 5:
            value = sliding_window_view(self.values[i], 2, axis)
            self.emit(value, "TensorWindows", f"r{i}", 2, 1, axis)

    def assign(self, i):
        if self.values[i].flags.writeable:
            operand, value = self.partner(self.values[i].shape)
            self.values[i][...] = value.copy()
            self.lines.append(f"TensorAssign r{i}, {operand}")

    def copy(self, i):
        self.fresh(self.values[i], "TensorCopy", f"r{i}")

    def concat(self, i):
        if (axis := self.axis(i)) is not None:
            j = self.pick(lambda value: value.shape == self.values[i].shape)
            self.lines.append(f"NewList pieces, r{i}, r{j}")
            value = np.concatenate([self.values[i], self.values[j]], axis)
            self.fresh(value, "TensorConcat", "pieces", axis)

    def pad(self, i):
        if rank := self.values[i].ndim:
            counts = [self.random.choice([0, 0, 1]) for _ in range(2 * rank)]
            pairs = list(zip(counts[:rank], counts[rank:], strict=True))
            value = np.pad(self.values[i], pairs, constant_values=3)
            self.fresh(value, "TensorPad", f"r{i}", counts, 3.0)

    def reduce(self, i):
        if (axis := self.axis(i)) is not None:
            name, keep = self.random.choice(["sum", "max"]), self.random.random() < 0.5
            value = getattr(np, name)(self.values[i], axis, keepdims=keep)
            self.fresh(value, "TensorReduce", name, f"r{i}", [axis], str(keep).lower())

    def scan(self, i):
        if (axis := self.axis(i)) is not None:
            self.fresh(np.cumsum(self.values[i], axis), "TensorScan", "sum", f"r{i}", axis)

    def take(self, i):
        if (axis := self.axis(i)) is not None:
            indices = [self.random.randrange(-1, self.values[i].shape[axis]) for _ in range(3)]
            self.lines.append(f"TensorFromSlice scratch, int32, {indices}")
            self.fresh(self.values[i].take(indices, axis), "TensorTake", f"r{i}", "scratch", axis)

    def matmul(self, i):
        if self.values[i].ndim:
            name, value = self.constant([self.values[i].shape[-1], 3])
            self.fresh(self.values[i] @ value, "TensorMatmul", f"r{i}", name)

    def conv(self, _):
        i = self.pick(lambda value: value.ndim == 4)
        name, filters = self.constant([4, self.values[i].shape[1], 3, 1])
        padded = np.pad(self.values[i], [(0, 0), (0, 0), (1, 1), (0, 0)])
        value = np.einsum("nchwij,ocij->nohw", sliding_window_view(padded, (3, 1), (2, 3)), filters)
        self.fresh(value, "TensorConv", f"r{i}", name, [], [1, 0, 1, 0], [], 1)

    def flush(self, i):
        self.lines += [f"TensorReduce scratch, sum, r{i}, [], false", "TensorItem read, scratch"]

    STEPS = (
        *[binary] * 5,
        *[transpose, reshape, slice, assign] * 3,
        *[conv, elsewhere] * 2,
        *(from_constants, filled, broadcast, windows, copy, concat, pad),
        *(reduce, scan, take, matmul, flush),
    )

    def check(self, client, device, homes=None):
        """Returns the last report."""
        results = sorted({len(self.values) - 1, self.pick(), self.pick()})
        registers = [f".reg r{i}: tensor" for i in range(3, len(self.values))]
        text = "\n".join(
            [
                *self.constants,
                ".func main(r0: tensor, r1: tensor, r2: tensor, number: float) -> list<tensor>",
                *registers,
                ".reg scratch: tensor\n.reg pieces: list<tensor>\n.reg read: float",
                *self.lines,
                "NewList pieces, " + ", ".join(f"r{i}" for i in results),
                "Ret pieces\n.end\n",
            ]
        )
        main = client.load(td._native.assemble(text))["main"].options(device=device)
        for warm in (False, True):
            arguments = [
                client.asarray(x, device=home)
                for x, home in zip(self.inputs, homes or [device] * 3, strict=True)
            ]
            report = main.explain(*arguments, 2.0)
            assert not warm or report.planned == 0, text
            pairs = zip([*report.result, *arguments], [*results, 0, 1, 2], strict=True)
            for actual, index in pairs:
                np.testing.assert_array_equal(
                    np.asarray(actual), self.values[index], f"r{index} of\n{text}", strict=True
                )
        return report


@pytest.mark.parametrize(
    ("device", "seeds"),
    [
        ("cpu", range(1000)),
        ("vulkan", range(1000, 1012)),
        pytest.param("cpu", range(2000, 6000), marks=pytest.mark.slow),
        pytest.param("vulkan", range(1012, 1200), marks=pytest.mark.slow),
    ],
)
def test_random_programs_agree_with_numpy(client, device, seeds):
    for seed in seeds:
        Program(seed, declined=device != "cpu").check(client, device)
