"""What the active scheduler has to work with."""

import runpy
import socket
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

import dask
import dask.array as da
import dask.local
import dask.threaded
from dask.base import get_scheduler
from dask.system import CPU_COUNT

from daskdual.execution.placement import Resources
from daskdual.execution.preflight import require_workers

if TYPE_CHECKING:
    from distributed import Client


def _memory_limit() -> int:
    """Dask's own figure, which knows of cgroups, without the import of all of `distributed`."""
    spec = find_spec("distributed")
    assert spec and spec.origin
    return int(runpy.run_path(str(Path(spec.origin).with_name("system.py")))["MEMORY_LIMIT"])


MEMORY_LIMIT = _memory_limit()


def active_scheduler() -> Any:
    """The `get` function that a Dask array would be computed with."""
    if "distributed" not in sys.modules and not dask.config.get("scheduler", None):
        return dask.threaded.get  # Dask would import it, only to look for a client
    return get_scheduler(cls=da.Array)


def active_client() -> "Client | None":
    """The client of the active scheduler, if that is a cluster."""
    owner = getattr(active_scheduler(), "__self__", None)
    return owner if owner and isinstance(owner, import_module("distributed").Client) else None


def local_resources() -> Resources:
    """The machine itself, as the threaded or the synchronous scheduler uses it."""
    serial = active_scheduler() is dask.local.get_sync
    threads = 1 if serial else dask.config.get("num_workers", None) or CPU_COUNT
    return Resources(1, threads, MEMORY_LIMIT, cluster=False)


def cluster_resources(client: "Client") -> Resources:
    """A cluster, taken to consist of workers like its tightest one."""
    while not (workers := client.scheduler_info(n_workers=-1)["workers"]):
        require_workers(client)
    limits = [
        (info["memory_limit"] or MEMORY_LIMIT // len(workers), info["nthreads"])
        for info in workers.values()
    ]
    memory, threads = min(limits, key=lambda limit: limit[0] / limit[1])
    here = {"127.0.0.1", "::1", "localhost", socket.gethostname()}
    one_host = all(url.startswith("inproc") or urlsplit(url).hostname in here for url in workers)
    return Resources(len(workers), threads, memory, cluster=True, one_host=one_host)
