"""BLAS starts no threads inside those of a scheduler."""

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info, threadpool_limits

import daskdual as dd
from daskdual.engine.execution import executors


def blas_threads():
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


@pytest.mark.parametrize("kind", ["threads", "workers without a nanny"])
def test_each_scheduler_thread_gets_one_blas_thread(kind, monkeypatch):
    x = da.ones((80, 4), chunks=(10, 4)).map_blocks(
        lambda b: b * blas_threads(), meta=np.ones((0, 0))
    )
    monkeypatch.setattr(executors, "CPU_COUNT", 2)
    with threadpool_limits(2), dask.config.set(num_workers=2):
        if kind == "threads":
            size = dd.norm(dd.DualArray(x, x))
        else:
            options = {
                "host": "127.0.0.1",
                "protocol": "tcp://",
                "dashboard_address": "127.0.0.1:0",
            }
            with LocalCluster(n_workers=2, processes=False, **options) as cluster, Client(cluster):
                size = dd.norm(dd.DualArray(x, x))
        assert blas_threads() == 2
    assert size.standard == pytest.approx(np.sqrt(320))
