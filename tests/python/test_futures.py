"""Calls that run while the caller goes on."""

import asyncio
import concurrent.futures
import queue
import weakref

import numpy as np
import pytest

import tensord as td
from serving import eventually


def test_many_calls_are_in_flight_at_once(api):
    futures = [api["divide"].submit(n, 3) for n in range(300)]
    assert not concurrent.futures.wait(futures, 60).not_done
    assert [future.result() for future in futures] == [n // 3 for n in range(300)]
    assert futures[0].report.units > 0


def test_arguments_may_change_once_submitted(api):
    x = np.ones(4_000_000, "float32")
    future = api["identity"].submit(x)
    x[:] = 2
    assert (future.result(60) == 1).all()


def test_a_failure_is_the_futures_exception(api):
    assert isinstance(api["divide"].submit(1, 0).exception(60), ZeroDivisionError)


def test_a_running_call_can_be_cancelled(api):
    future = api["spin"].submit()
    assert api["divide"](7, 2) == 3
    assert future.running()
    assert future.cancel()
    assert concurrent.futures.wait([future], 60).done  # Only once the server has stopped it.
    with pytest.raises(concurrent.futures.CancelledError):
        future.result()


def test_cancelling_races_safely_with_completion(api):
    for n in range(200):
        future = api["divide"].submit(n, 1)
        assert future.cancel() or future.result(60) == n
    assert api["divide"].submit(7, 2).result(60) == 3


def test_futures_are_awaited_and_cancelled_by_asyncio(api):
    async def main():
        spinning = api["spin"].submit()
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(spinning, 0.05)
        results = await asyncio.gather(*(api["divide"].submit(n, 2) for n in (4, 6)))
        return results, spinning.cancelled()

    assert asyncio.run(main()) == ([2, 3], True)


def test_closing_fails_what_is_in_flight(api_path):
    with td.connect() as client:
        future = client.load(api_path)["spin"].submit()
    assert isinstance(future.exception(60), td.ConnectionLost)


def test_waiting_with_a_timeout_leaves_the_call_running(api):
    future = api["spin"].submit()
    for timeout in (0, 0.05):
        with pytest.raises(TimeoutError):
            future.result(timeout)
    assert future.cancel()


def test_many_threads_may_wait_for_one_future(api):
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        for n in range(50):
            future = api["divide"].submit(n, 1)
            assert list(pool.map(td.Future.result, [future] * 4)) == [n] * 4


def test_cancelling_wakes_a_thread_that_waits(api):
    future = api["spin"].submit()
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(future.result)
        assert future.cancel()
        assert isinstance(waiting.exception(60), concurrent.futures.CancelledError)


def test_a_future_that_nobody_waits_for_is_completed_and_let_go(api):
    dropped = weakref.ref(api["divide"].submit(1, 1))
    eventually(lambda: dropped() is None)
    told = queue.SimpleQueue()
    api["divide"].submit(6, 2).add_done_callback(told.put)
    assert told.get(timeout=60).result() == 3
