"""Concurrent calls of a batchable function run as one."""

import numpy as np
import pytest

import tensord as td

TABLE = np.arange(10, dtype=np.float32) * 2
HOUR = 3600


@td.function(batchable=8, batch_delay=HOUR)
def look_up(x, scale):
    return TABLE[x] * scale, td.zeros_like(x) + x.shape[0]


def test_calls_are_merged_up_to_the_size_and_split_again(client):
    before = client.status()["merged_calls_total"]
    with td.connect(client.endpoint) as other:
        function = look_up._in_module(other, [np.zeros(1, int), 1.0]).options(
            batch=8, batch_delay=HOUR
        )
        futures = [function.submit(np.arange(3), 1.0)]
        with td.connect(client.endpoint):
            futures += [look_up.submit(np.array([i]), 1.0) for i in range(5)]
            results = [future.result() for future in futures]
    assert [found.tolist() for found, _ in results] == [[0, 2, 4], [0], [2], [4], [6], [8]]
    assert {int(size) for _, sizes in results for size in sizes} == {8}
    assert client.status()["merged_calls_total"] == before + 6


def test_calls_that_differ_otherwise_stay_apart_and_the_delay_ends(client):
    quick = look_up.options(batch_delay=0.05)
    given = [(np.array([1]), 1.0), (np.array([1]), 3.0), (np.array([[1, 2]]), 1.0)]
    results = [future.result() for future in [quick.submit(*pair) for pair in given]]
    assert [found.tolist() for found, _ in results] == [[2], [6], [[2, 4]]]
    assert [sizes.max() for _, sizes in results] == [1, 1, 1]


def test_a_bad_request_fails_alone(client):
    futures = [look_up.submit(np.array([99 if i == 3 else i]), 1.0) for i in range(8)]
    assert isinstance(futures.pop(3).exception(), IndexError)
    assert [future.result()[0][0] for future in futures] == [0, 2, 4, 8, 10, 12, 14]


def test_a_waiting_call_may_be_cancelled_or_time_out(client):
    first = look_up.submit(np.array([0]), 1.0)
    with pytest.raises(td.DeadlineExceeded):
        look_up.options(timeout=0.02)(np.array([1]), 1.0)
    assert first.cancel()
    futures = [look_up.submit(np.array([i, i]), 1.0) for i in range(4)]
    assert [future.result()[0].tolist() for future in futures] == [[0, 0], [2, 2], [4, 4], [6, 6]]


def test_an_endless_request_holds_up_no_other(client):
    @td.function(batchable=2, batch_delay=HOUR)
    def wait(x):
        left = int(td.max(x))
        while left > 0:
            left -= 1
        return x

    endless, short = wait.submit(np.array([1 << 60])), wait.submit(np.array([5]))
    assert short.result() == 5
    assert endless.cancel()


def test_a_result_that_is_not_in_rows_is_not_split(client):
    @td.function(batchable=2, batch_delay=HOUR)
    def total(x):
        return td.sum(x)

    futures = [total.submit(np.array([i])) for i in (3, 4)]
    assert [future.result() for future in futures] == [3, 4]


def test_a_saved_module_stays_batchable(client):
    @td.function(batchable=2, batch_delay=HOUR)
    def rows(x: td.Tensor[td.int64, 1]):
        return x * 0 + len(x)

    function = client.load(td.compile(rows))["rows"]
    futures = [function.submit([1]) for _ in range(2)]
    assert [future.result() for future in futures] == [2, 2]


def test_every_option_fits_one_request(api):
    every = {"device": "cpu", "strict": True, "keep": True, "timeout": HOUR, "budget": 10**6}
    assert api["divide"].options(**every, batch=2, batch_delay=HOUR).explain(7, b=2).result == 3


def test_many_calls_without_a_delay_each_get_their_own_rows(client):
    eager = look_up.options(batch_delay=0)
    futures = [eager.submit(np.full(i % 3 + 1, i % 10), 1.0) for i in range(500)]
    for i, future in enumerate(futures):
        assert future.result()[0].tolist() == [i % 10 * 2] * (i % 3 + 1)
