"""For each function of the array API standard, a way to draw arguments for it."""

import numpy as np
from expressions import SPECIAL, STANDARD


class Draw:
    """Seeded choices. Arrays have few axes in the first example, and no elements in the second."""

    def __init__(self, dtype, example):
        self.random = np.random.default_rng([STANDARD.index(dtype), example])
        self.dtype, self.example = np.dtype(dtype), example

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def int(self, low, high):
        return int(self.random.integers(low, high + 1))

    def flag(self):
        return self.pick(False, True)

    def size(self):
        return self.pick(0, 2) if self.example == 1 else self.int(1, 4)

    def shape(self, least=0):
        sizes = [self.size() for _ in range(least + (self.int(0, 2) if self.example else 0))]
        return (0, *sizes) if self.example == 1 and 0 not in sizes else tuple(sizes)

    def type(self):
        """Most often this example's, else another of its kind, or any."""
        return self.pick(self.dtype, self.dtype, self.kin(), np.dtype(self.pick(*STANDARD)))

    def kin(self):
        return self.pick(*(one for one in map(np.dtype, STANDARD) if one.kind == self.dtype.kind))

    def array(self, shape=None, dtype=None, special=True):
        shape, dtype = self.shape() if shape is None else shape, np.dtype(dtype or self.dtype)
        kind = dtype.kind
        x = self.random.integers(0 if kind in "ub" else -6, 2 if kind == "b" else 7, shape)
        if kind in "fc":
            x = x / 4 + (self.random.integers(-6, 7, shape) * 0.25j if kind == "c" else 0)
        x = np.array(x, dtype)
        if special and kind in "fiu" and self.flag():
            rare = SPECIAL if kind == "f" else [np.iinfo(dtype).min, np.iinfo(dtype).max]
            rare = self.random.choice(np.array(rare, dtype), shape)
            x = np.where(self.random.random(shape) < 0.3, rare, x)
        return x

    def plain(self, shape=None):
        return self.array(shape, special=False)

    def number(self):
        return self.array(()).item()

    def narrower(self, shape):
        """A shape that broadcasts to this one."""
        return tuple(self.pick(size, size, 1) for size in shape[self.int(0, len(shape)) :])

    def axis(self, rank):
        return self.int(-rank, rank - 1) if rank else None

    def distinct_axes(self, rank, count=None):
        axes = self.random.permutation(rank)[: self.int(0, rank) if count is None else count]
        return tuple(int(axis) - self.pick(0, rank) for axis in axes)

    def axes(self, rank):
        return self.pick(None, self.axis(rank), self.distinct_axes(rank))

    def matrices(self, square=True):
        """Well conditioned, with distinct singular values."""
        *stack, m, n = self.shape(2)
        n = m if square else n
        return self.plain((*stack, m, n)) + (np.eye(m, n) * (9 + 6 * np.arange(n))).astype(
            self.dtype
        )


def call(*args, **kwargs):
    return args, kwargs


def unary(d):
    return call(d.array())


def binary(d):
    shape = d.shape()
    a, b = d.array(d.narrower(shape)), d.array(shape, d.type())
    n = d.number() if b.dtype.kind in "bc" else d.number().real
    return call(*d.pick((a, b), (b, a), (a, b), (b, n), (n, b)))


def reduction(**options):
    def draw(d):
        x = d.array()
        more = {name: choose(d) for name, choose in options.items()}
        return call(x, axis=d.axes(x.ndim), keepdims=d.flag(), **more)

    return draw


def along_axis(least=1, **options):
    def draw(d):
        x = d.array(d.shape(least))
        return call(x, axis=d.axis(x.ndim), **{name: choose(d) for name, choose in options.items()})

    return draw


def wider(d):
    return d.pick(None, d.dtype, np.result_type(d.dtype, d.kin()))


def offset(d):
    return d.int(-3, 3)


def astype(d):
    x, dtype = d.array(), d.type()
    defined = x.dtype.kind != "f" or dtype.kind not in "iu"
    return call(x if defined else abs(d.plain()), dtype, copy=d.flag())


def clip(d):
    x = d.array()
    low, high = np.sort([d.plain(shape := d.narrower(x.shape)), d.plain(shape)], axis=0)
    return call(x, d.pick(None, np.asarray(low)), max=d.pick(None, np.asarray(high), 7))


def concat(d):
    shape = d.shape(1)
    axis = d.int(0, len(shape) - 1)
    shapes = [(*shape[:axis], d.size(), *shape[axis + 1 :]) for _ in range(d.int(1, 3))]
    return call([d.array(one, d.type()) for one in shapes], axis=d.pick(axis, None))


def diff(d):
    x = d.array(d.shape(1))
    ends = {name: d.pick(None, d.array(x.shape)) for name in ("prepend", "append")}
    return call(x, axis=d.axis(x.ndim), n=d.int(0, 3), **ends)


def indices(d, size, shape):
    return np.array(d.random.integers(-size, max(size, 1), shape), d.pick("int64", "int8"))


def take(d):
    x = d.array(d.shape(1))
    axis = d.axis(x.ndim)
    return call(x, indices(d, x.shape[axis], x.shape[axis] and d.size()), axis=axis)


def take_along_axis(d):
    x = d.array(d.shape(1))
    shape, axis = list(x.shape), d.axis(x.ndim)
    shape[axis] = shape[axis] and d.size()
    return call(x, indices(d, x.shape[axis], shape), axis=axis)


def repeat(d):
    x = d.array()
    axis = d.pick(None, d.axis(x.ndim))
    counts = d.random.integers(0, 3, d.pick(1, x.size if axis is None else x.shape[axis]))
    return call(x, d.pick(d.int(0, 3), counts), axis=axis)


def roll(d):
    x = d.array()
    axes = d.axes(x.ndim)
    return call(x, tuple(offset(d) for _ in axes) if type(axes) is tuple else offset(d), axis=axes)


def searchsorted(d):
    x, side = d.array((d.size(),)), d.pick("left", "right")
    if d.flag():
        return call(np.sort(x), d.array(), side=side)
    return call(x, d.array(), side=side, sorter=np.argsort(x))


def matmul(d):
    *stack, m, k = d.shape(2)
    a, b = d.pick((k,), (*stack, m, k)), d.pick((k,), (*d.narrower(stack), k, d.size()))
    return call(d.array(a), d.array(b, d.type()))


def tensordot(d):
    shared = d.shape()
    a, b = d.array(d.shape() + shared), d.array(shared + d.shape())
    return call(a, b, axes=d.pick(len(shared), (range(-len(shared), 0), range(len(shared)))))


def vectors(d, length=None):
    before, after, middle = d.shape(), d.shape(), (length or d.size(),)
    a, b = d.array(before + middle + after), d.array(d.narrower(before) + middle + after)
    return call(a, b, axis=-1 - len(after))


def solve(d):
    a = d.matrices()
    *stack, n, _ = a.shape
    return call(a, d.plain(d.pick((n,), (*d.narrower(stack), n, d.size()))))


def hermitian(d):
    x = d.matrices()
    return x + np.conj(x.mT)


def signal(d):
    """Only its first axis may be empty: NumPy's irfft reads stray memory along an empty one."""
    sizes = [size or 1 for size in d.shape(1)]
    return d.plain((0, *sizes) if d.example == 1 else sizes), len(sizes)


def transform(d):
    x, rank = signal(d)
    norm = d.pick("backward", "ortho", "forward")
    return call(x, n=d.pick(None, d.int(1, 9)), axis=d.int(-rank, -1), norm=norm)


def transform_of_several(d):
    x, rank = signal(d)
    axes = tuple(axis % rank - rank for axis in d.distinct_axes(rank, d.int(1, rank)))
    s = d.pick(None, tuple(d.int(1, 6) for _ in axes))
    return call(x, s=s, axes=axes if s else d.pick(None, axes), norm=d.pick("backward", "ortho"))


UNARY = """abs acos acosh asin asinh atan atanh bitwise_invert ceil conj cos cosh exp expm1 floor
imag isfinite isinf isnan log log1p log2 log10 logical_not negative positive real reciprocal round
sign signbit sin sinh sqrt square tan tanh trunc"""
BINARY = """add atan2 bitwise_and bitwise_left_shift bitwise_or bitwise_right_shift bitwise_xor
copysign divide equal floor_divide greater greater_equal hypot less less_equal logaddexp logical_and
logical_or logical_xor maximum minimum multiply nextafter not_equal pow remainder subtract"""
KINDS = ["bool", "signed integer", "unsigned integer", "integral", "real floating", "numeric"]
NORMS = [1, -1, 2, -2, np.inf, -np.inf]

_BY_NAMES = {
    UNARY: unary,
    BINARY: binary,
    "from_dlpack nonzero unique_all unique_counts unique_inverse unique_values": unary,
    "all any count_nonzero max mean min": reduction(),
    "sum prod": reduction(dtype=wider),
    "std var": reduction(correction=lambda d: d.pick(0, 1, 0.5)),
    "argmax argmin": along_axis(0, keepdims=Draw.flag),
    "argsort sort": along_axis(descending=Draw.flag),
    "cumulative_sum cumulative_prod": along_axis(dtype=wider, include_initial=Draw.flag),
    "unstack": along_axis(),
    "empty ones zeros": lambda d: call(d.pick(d.shape(), d.size()), dtype=d.pick(None, d.dtype)),
    "empty_like ones_like zeros_like": lambda d: call(d.array(), dtype=d.pick(None, d.type())),
    "full": lambda d: call(d.shape(), d.number(), dtype=d.dtype),
    "full_like": lambda d: call(d.array(), d.number()),
    "asarray": lambda d: call(d.pick(x := d.plain(), x.tolist()), dtype=wider(d)),
    "arange": lambda d: call(
        d.int(0, 3), d.pick(None, 9, 4.5, -1), d.pick(1, 2, -1), dtype=d.pick(None, d.dtype)
    ),
    "linspace": lambda d: call(
        d.plain(()).item(), 3, d.size(), dtype=d.pick(None, d.dtype), endpoint=d.flag()
    ),
    "eye": lambda d: call(d.size(), d.pick(None, d.size()), k=offset(d), dtype=d.dtype),
    "meshgrid": lambda d: call(
        *(d.array((d.size(),)) for _ in range(d.int(0, 3))), indexing=d.pick("xy", "ij")
    ),
    "tril triu": lambda d: call(d.array(d.shape(2)), k=offset(d)),
    "astype": astype,
    "can_cast": lambda d: call(d.pick(d.dtype, d.array()), d.kin()),
    "result_type": lambda d: call(d.array(), d.type(), d.pick(d.dtype, d.number())),
    "isdtype": lambda d: call(d.dtype, d.pick(*KINDS, d.type(), ("complex floating", d.type()))),
    "finfo iinfo": lambda d: call(d.pick(d.dtype, d.array())),
    "clip": clip,
    "where": lambda d: call(d.array((), bool), *binary(d)[0]),
    "broadcast_arrays": lambda d: call(d.array(s := d.shape()), d.array(d.narrower(s), d.type())),
    "broadcast_to": lambda d: call(d.array(d.narrower(s := d.shape())), s),
    "concat": concat,
    "stack": lambda d: call([x := d.array(), d.array(x.shape, d.type())], axis=d.axis(x.ndim + 1)),
    "expand_dims": lambda d: call(x := d.array(), axis=d.axis(x.ndim + 1)),
    "squeeze": lambda d: call(d.array((1, *d.shape(), 1)), d.pick(0, -1, (0, -1), ())),
    "flip": lambda d: call(x := d.array(), axis=d.axes(x.ndim)),
    "moveaxis": lambda d: call(x := d.array(), *(d.distinct_axes(x.ndim, 2) for _ in range(2))),
    "permute_dims": lambda d: call(x := d.array(), d.distinct_axes(x.ndim, x.ndim)),
    "reshape": lambda d: call(
        x := d.array(), d.pick((-1,), (1, -1), x.shape[::-1]), copy=d.pick(None, True)
    ),
    "tile": lambda d: call(d.array(), d.shape()),
    "repeat": repeat,
    "roll": roll,
    "diff": diff,
    "take": take,
    "take_along_axis": take_along_axis,
    "searchsorted": searchsorted,
    "matmul linalg.matmul": matmul,
    "tensordot linalg.tensordot": tensordot,
    "vecdot linalg.vecdot": vectors,
    "matrix_transpose linalg.matrix_transpose": lambda d: call(d.array(d.shape(2))),
    "linalg.cross": lambda d: vectors(d, 3),
    "linalg.outer": lambda d: call(d.array((d.size(),)), d.array((d.size(),), d.type())),
    "linalg.diagonal": lambda d: call(d.array(d.shape(2)), offset=offset(d)),
    "linalg.trace": lambda d: call(d.array(d.shape(2)), offset=offset(d), dtype=wider(d)),
    "linalg.det linalg.inv linalg.slogdet": lambda d: call(d.matrices()),
    "linalg.eigh linalg.eigvalsh": lambda d: call(hermitian(d)),
    "linalg.cholesky": lambda d: call(hermitian(d), upper=d.flag()),
    "linalg.solve": solve,
    "linalg.matrix_power": lambda d: call(d.matrices(), offset(d)),
    "linalg.qr": lambda d: call(d.matrices(False), mode=d.pick("reduced", "complete")),
    "linalg.svd": lambda d: call(d.matrices(False), full_matrices=d.flag()),
    "linalg.svdvals": lambda d: call(d.matrices(False)),
    "linalg.matrix_rank linalg.pinv": lambda d: call(d.matrices(False), rtol=d.pick(None, 0.71)),
    "linalg.matrix_norm": lambda d: call(
        d.matrices(False), keepdims=d.flag(), ord=d.pick("fro", "nuc", *NORMS)
    ),
    "linalg.vector_norm": reduction(ord=lambda d: d.pick(0, 0.5, 3, *NORMS)),
    "fft.fft fft.ifft fft.rfft fft.irfft fft.hfft fft.ihfft": transform,
    "fft.fftn fft.ifftn fft.rfftn fft.irfftn": transform_of_several,
    "fft.fftfreq fft.rfftfreq": lambda d: call(d.int(1, 9), d=d.pick(1, 0.3), dtype=d.dtype),
    "fft.fftshift fft.ifftshift": lambda d: call(x := d.array(d.shape(1)), axes=d.axes(x.ndim)),
}
CASES = {name: draw for names, draw in _BY_NAMES.items() for name in names.split()}
