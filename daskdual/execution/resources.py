"""What the active scheduler has to work with."""

import socket
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

import dask
import dask.array as da
import dask.local
from dask.base import get_scheduler
from dask.system import CPU_COUNT
from distributed import Client
from distributed.system import MEMORY_LIMIT

from daskdual.execution.preflight import require_workers


@dataclass(frozen=True)
class Resources:
    """The workers of a cluster or, under a local scheduler, this process as the one worker."""

    workers: int
    threads: int  # of each worker
    memory: int  # of each worker, in bytes
    cluster: bool  # Dask's workers spill what they cannot hold
    one_host: bool = True  # every worker sees this machine's temporary directory


def active_scheduler() -> Any:
    """The `get` function that a Dask array would be computed with."""
    return get_scheduler(cls=da.Array)


def active_client() -> Client | None:
    """The client of the active scheduler, if that is a cluster."""
    owner = getattr(active_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


def local_resources() -> Resources:
    """The machine itself, as the threaded or the synchronous scheduler uses it."""
    serial = active_scheduler() is dask.local.get_sync
    threads = 1 if serial else dask.config.get("num_workers", None) or CPU_COUNT
    return Resources(1, threads, MEMORY_LIMIT, cluster=False)


def cluster_resources(client: Client) -> Resources:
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


class Cluster:
    """Where a job runs: on the active scheduler, unless a subclass finds or starts another."""

    def local(self) -> Resources | None:
        """The workers that connecting would start, if any."""
        return None

    def connect(self, needed: bool = True) -> AbstractContextManager[object]:
        """Make it the active scheduler, if one is needed."""
        return nullcontext()
