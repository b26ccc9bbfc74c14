"""Pick the runner for the active scheduler. The library never starts a cluster."""

from collections.abc import Iterator
from contextlib import contextmanager

from dask.system import CPU_COUNT

from daskdual.blocked.blas import blas_threads, blas_threads_on
from daskdual.blocked.cluster_runner import ClusterRunner
from daskdual.blocked.preflight import require_workers
from daskdual.blocked.resources import Resources, active_client, local_resources
from daskdual.blocked.runner import LocalRunner, Runner


@contextmanager
def open_runner(lazy: bool) -> Iterator[Runner]:
    """The runner for a lazy matrix, or for one in memory."""
    client = active_client() if lazy else None
    with blas_threads(CPU_COUNT):
        if client is None:
            yield LocalRunner(local_resources()) if lazy else Runner(Resources(1, 1, 0, False))
        else:
            require_workers(client)
            with blas_threads_on(client):
                yield ClusterRunner(client)
