"""Checks gradients against central differences, in float64."""

import numpy as np

import tensord as td

STEP = 1e-6


def normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).normal(size=shape)


def weighted_sum(function):
    """Gives each element of the result its own weight, so that no mix-up can cancel out."""

    def total(*args):
        y = function(*args)
        return td.sum(y * normal(*y.shape, seed=99))

    return total


def check(total, *args, gradient=None):
    """Compares slopes along random directions, one argument at a time."""
    slopes = (gradient or td.grad(total, tuple(range(len(args)))))(*args)
    for place, (x, slope) in enumerate(zip(args, slopes, strict=True)):
        assert (slope.shape, slope.dtype) == (x.shape, x.dtype)
        for seed in (1, 2):
            direction = normal(*x.shape, seed=seed + 50)
            ends = [
                total(*map(td.asarray, (*args[:place], x + s * direction, *args[place + 1 :])))
                for s in (STEP, -STEP)
            ]
            expected = float(ends[0] - ends[1]) / (2 * STEP)
            np.testing.assert_allclose(np.sum(slope * direction), expected, rtol=1e-6, atol=1e-7)
