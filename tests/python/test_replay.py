"""Calls that repeat an earlier one run its plans alone, and must not be told apart from it."""

import numpy as np
import pytest

import tensord as td

RNG = np.random.default_rng(0)


def recur(x, h, gain: float):
    for step in range(x.shape[0]):
        h = td.tanh(h * gain + x[step])
    return h, h * 2


def expected_recurrence(x, h, gain):
    for row in x:
        h = np.tanh(h * gain + row)
    return h


def rectify(x):
    y = x * 2
    if float(td.sum(x)) > 0:
        return y + 1
    return y - 1


def look_up(table, places):
    return td.take(table, places) + 1


def bump(x):
    x[0] = x[0] + 1
    return x * 2


def difference(a, b):
    return a * 2 - b


def twins(x):
    y = x + 1
    return y, y[1:]


def on_cpu(function):
    return td.function(function).options(device="cpu")


def test_follows_new_elements_numbers_and_shapes_over_many_flushes():
    run = on_cpu(recur)
    for steps, gain in [(400, 0.5), (400, 0.5), (400, 0.25), (7, 0.5), (400, 0.5), (7, 0.5)]:
        x, h = RNG.normal(size=(steps, 5)), RNG.normal(size=5)
        wanted = expected_recurrence(x, h, gain)
        np.testing.assert_allclose(run(x, h, gain), (wanted, 2 * wanted), atol=1e-12)


def test_more_shapes_than_are_remembered():
    run = on_cpu(difference)
    for size in [*range(2, 40), *range(40, 1, -1)]:
        a, b = RNG.normal(size=(2, size))
        np.testing.assert_array_equal(run(a, b), a * 2 - b)


def test_takes_the_branch_that_the_data_asks_for():
    run = on_cpu(rectify)
    for x in np.array([[1.0, 2], [2, 1], [-1, -2], [1, 2], [-3, 0]]):
        np.testing.assert_array_equal(run(x), x * 2 + np.sign(x.sum()))


def test_fails_as_a_first_call_does_and_recovers():
    run, table = on_cpu(look_up), np.arange(4.0)
    for _ in range(2):
        np.testing.assert_array_equal(run(table, np.array([3, 0])), [4, 1])
        with pytest.raises(IndexError, match="look_up"):
            run(table, np.array([4, 0]))


def test_keeps_to_the_budget():
    run, x = on_cpu(difference), np.ones(100_000)
    run(x, x)
    with pytest.raises(td.LimitExceeded, match="budget"):
        run.options(budget=1000)(x, x)


def test_writes_to_arguments_every_time():
    run, x = on_cpu(bump), td.asarray(np.zeros(2))
    for count in range(1, 4):
        np.testing.assert_array_equal(run(x), [2 * count, 0])


def test_tells_one_array_passed_twice_from_two():
    run, a, b = on_cpu(difference), td.asarray(np.ones(3)), td.asarray(np.zeros(3))
    for second, wanted in [(a, 1), (b, 2), (a, 1), (b, 2)]:
        np.testing.assert_array_equal(run(a, second), [wanted] * 3)


def test_results_still_alias_each_other():
    run = on_cpu(twins).options(keep=True)
    for _ in range(3):
        whole, rest = run(np.zeros(3))
        rest[0] = 7
        np.testing.assert_array_equal(whole, [1, 7, 1])
