"""Models over Dask arrays, on a cluster of worker processes on this machine."""

import contextlib
import os
import signal

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster, futures_of

import tensord as td
from serving import eventually
from tensord.dask import TensordPlugin, map_batches

WEIGHTS = np.random.default_rng(0).standard_normal((6, 3), np.float32)
X = np.random.default_rng(1).standard_normal((1000, 6), np.float32)


@td.function
def dense(x):
    spent = 0
    while spent < 2_000_000:
        spent += 1
    return x @ WEIGHTS, td.argmax(x, axis=1)


@contextlib.contextmanager
def cluster(plugin):
    addresses = {"host": "127.0.0.1", "dashboard_address": None}
    addresses["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    addresses["worker_dashboard_address"] = "127.0.0.1:0"
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **addresses) as local,
        Client(local) as dask,
    ):
        dask.register_plugin(plugin)
        yield dask


def check(scores, best):
    np.testing.assert_allclose(scores, X @ WEIGHTS, atol=1e-5)
    np.testing.assert_array_equal(best, X.argmax(1))


def test_without_a_cluster(client):
    scores, best = map_batches(dense, da.from_array(X, (300, 4)), batch_size=128)
    assert (scores.chunks, scores.dtype) == (((300, 300, 300, 100), (3,)), np.float32)
    check(*da.compute(scores, best, scheduler="threads"))


def test_each_worker_has_a_server_and_one_may_be_killed(client):
    def status(dask_worker):
        own = dask_worker.plugins["tensord"]._station.client
        return own and (own.server_pid, own.status()["modules"])

    with cluster(TensordPlugin()) as dask:
        outputs = map_batches(dense, da.from_array(X, (50, 6)), batch_size=10)
        check(*da.compute(*outputs))
        servers = set(dask.run(status).values())
        assert [modules for _, modules in servers] == [1, 1]
        victim = next(iter(dask.run(os.getpid).values()))
        running = dask.persist(map_batches(dense, da.from_array(X, (20, 6)), batch_size=2))
        eventually(lambda: any(future.done() for future in futures_of(running)))
        os.kill(victim, signal.SIGKILL)
        check(*da.compute(*running))


@pytest.mark.slow
def test_workers_may_share_a_server():
    with td.connect() as shared, cluster(TensordPlugin(shared.endpoint)):
        check(*da.compute(*map_batches(dense, da.from_array(X, (100, 6)))))
        assert (shared.status()["modules"], shared.status()["clients"]) == (1, 3)
