"""Find the cluster that a command is pointed at, or start one on this machine."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Annotated

import dask
from dask.system import CPU_COUNT
from dask.utils import format_bytes, parse_bytes
from distributed import Client, LocalCluster
from distributed.system import MEMORY_LIMIT

from daskdual.blocked.resources import Resources
from daskdual.cli.options import option
from daskdual.errors import InputError

LOOPBACK = "127.0.0.1"
log = logging.getLogger("daskdual")


@dataclass(frozen=True)
class Cluster:
    """Where a command runs."""

    workers: Annotated[
        int | None, option("--workers", "Local workers of one thread. [default: one a core]", "N")
    ] = None
    memory_limit: Annotated[
        str | None,
        option(
            "--memory-limit", "Of each local worker, as in 1GiB. [default: an even share]", "SIZE"
        ),
    ] = None
    scheduler: Annotated[
        str | None, option("--scheduler", "Run on the cluster at this address.", "ADDRESS")
    ] = None
    scheduler_file: Annotated[
        str | None, option("--scheduler-file", "Run on the cluster that this file names.", "PATH")
    ] = None

    def __post_init__(self) -> None:
        local = self.workers is not None or self.memory_limit is not None
        if local + (self.scheduler is not None) + (self.scheduler_file is not None) > 1:
            raise InputError(
                "choose one cluster: --scheduler, --scheduler-file, or a local one "
                "with --workers and --memory-limit"
            )

    def local(self) -> Resources | None:
        """The cluster that would be started, or None if there is one to connect to."""
        if self.scheduler is not None or self.scheduler_file is not None:
            return None
        workers = CPU_COUNT if self.workers is None else self.workers
        if workers < 1:
            raise InputError(f"--workers must be at least 1, but is {workers}")
        memory = MEMORY_LIMIT // workers
        if self.memory_limit not in (None, "auto"):
            try:
                memory = parse_bytes(str(self.memory_limit))
            except (ValueError, OverflowError):
                memory = 0
            if memory < 2**20:
                raise InputError(
                    f"--memory-limit must be a size such as 2GiB, not {self.memory_limit}"
                )
        return Resources(workers, 1, min(memory, MEMORY_LIMIT), cluster=True)

    @contextmanager
    def connect(self) -> Iterator[Client]:
        """Make the cluster the active scheduler."""
        with ExitStack() as stack:
            if local := self.local():
                log.info(
                    "starting %d local workers of %s", local.workers, format_bytes(local.memory)
                )
                client = Client(stack.enter_context(local_cluster(local.workers, local.memory)))
            else:
                client = Client(self.scheduler, scheduler_file=self.scheduler_file)
            yield stack.enter_context(client)


@contextmanager
def local_cluster(workers: int, memory: int | str) -> Iterator[LocalCluster]:
    """Worker processes of one thread each, with every port on loopback."""
    quiet = logging.DEBUG if log.isEnabledFor(logging.DEBUG) else logging.CRITICAL + 1
    # The profiler feeds only the dashboard, and takes its samples on the workers' cores.
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=memory,
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=quiet,
        ) as cluster,
    ):
        yield cluster
