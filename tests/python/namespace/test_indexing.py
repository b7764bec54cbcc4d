"""Indexing and assignment against NumPy."""

import random

import numpy as np
import pytest
from expressions import check, on_arrays, with_numpy

X = np.arange(60.0).reshape(3, 4, 5)
GIVEN = {
    "x": X,
    "n": 1,
    "i": np.int32([2, -1, 0]),
    "j": np.uint8([[1], [0]]),
    "m": np.array([True, False, True]),
    "p": X[0] % 3 == 0,
}
ITEMS = """0 -1 n -n 4 : : 1: :-n ::-1 ::n-2 n:9:2 3:0:-2 2:2 None ... i j m p i[1] i[:0] i+1 [0,2]
True False"""


def keys(count):
    choose = random.Random(0)
    return [", ".join(choose.choices(ITEMS.split(), k=choose.randint(1, 4))) for _ in range(count)]


def test_random_keys(run):
    for key in keys(300 if run is on_arrays else 60):
        check(run, f"x[{key}]", **GIVEN)
        try:
            selected = with_numpy(f"x[{key}]", **GIVEN)
        except IndexError:
            continue
        values = -np.arange(selected.size, dtype="int16").reshape(selected.shape)
        source = f"y = x.copy(); x[{key}] = v; y[{key}] = -n; x, y"
        check(run, source, v=values, **GIVEN)


@pytest.mark.parametrize(
    "source",
    [
        "x[()], x[...], x[0, 0, 0][()], x[0, 0, 0][None], x[0, 0, 0][True], x[[]]",
        "x[x > 7], x[x < 0], x[:, p], x[m, :, i[:2]], x[j, ..., i], x[0, :, i]",
        "x[-(2**62) : 2**62], x[:: -(2**62)]",
        "x[::0]",
        "x[1.0]",
        "x[x]",
        "x[..., ...]",
        "x[0, 0, 0, 0]",
        "x[[0, 3]]",
        "x[i, i + 2]",
        "x[i, [0, 1]]",
        "x[:, m]",
        "x[:0][i]",
        "x[x > 7] = 0; x[:, p] = x[:, :1, 0]; x[m] = x[1]; x[m, 0] += 1; x",
        "x[x > 57] = [1, 2]; x[x < 3] = [9]; x",
        "x[x > 57] = [1, 2, 3]; x",
        "x[[0, 0, 1], 0, 0] = i; x",
        "x[i + 1] = 0; x",
        "x[0] = x[1, :2]; x",
        "x[0] = x[None, 1:2]; x[1, 1] = [1, 2, 3, 4, 5]; x",
        "i[0] = 2.9; i[1] = True; m[1] = n; i, m",
        "j[0] = 256; j",
        "x[1:] = x[:-1]; x[:, ::-1] += x; x",
        "v = x.T[1:, 0]; v[0] = -1; w = x.reshape(12, 5); w[n] = -2; x[2] = 3; x, v, w",
        "s = x[0, 0, 0]; v = x[0, 0, 1, ...]; c = x[i]; x[...] = 5; s, v, c",
        "y = x + 0; z = xp.concat([x]); r = xp.roll(x, 0); t = xp.tile(x, 1); x[0] = 9; y, z, r, t",
        "y = x.astype(x.dtype); z = xp.clip(x); s = x.sum(()); x[0] = 9; y, z, s",
        "y = x.astype(x.dtype, copy=False); z = xp.asarray(x); x[0] = 9; y, z",
        "y = x.T.reshape(-1); y[0] = 7; z = x.reshape(-1, copy=True); z[1] = 7; x",
        "b = xp.broadcast_to(i, (2, 3)); b[:, 0] = 1; i",
        "a = x[0, :4, :4]; a @= a; x",
    ],
)
def test_cases(run, source):
    check(run, source, **GIVEN)
