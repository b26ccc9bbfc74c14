"""Find the cluster that a command is pointed at, or start one on this machine."""

import json
import logging
import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from daskdual.cli.display import progress
from daskdual.cli.options import option
from daskdual.errors import InputError, RunError
from daskdual.execution.placement import Cluster, Resources

if TYPE_CHECKING:
    from distributed import Client, LocalCluster

SMALL = 2**29  # bytes that one thread decodes in the seconds that workers take to start
LOOPBACK = "127.0.0.1"
log = logging.getLogger("daskdual")


class _Threads(Cluster):
    @contextmanager
    def connect(self, needed: bool = True) -> Iterator[None]:
        log.info("the input is %s, and needs no cluster", "small" if needed else "in memory")
        with progress():
            yield


@dataclass(frozen=True)
class ClusterOptions(Cluster):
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

    timeout: Annotated[
        float | None,
        option("--timeout", "To wait for a scheduler, or a worker. [default: 60]", "SECONDS"),
    ] = None

    def __post_init__(self) -> None:
        if self._sized + (self.scheduler is not None) + (self.scheduler_file is not None) > 1:
            raise InputError(
                "choose one cluster: --scheduler, --scheduler-file, or a local one "
                "with --workers and --memory-limit"
            )
        if self.timeout is not None and not 0 < self.timeout < math.inf:
            raise InputError(
                f"--timeout must be a positive number of seconds, but is {self.timeout}"
            )

    @property
    def _sized(self) -> bool:
        return self.workers is not None or self.memory_limit is not None

    def _remote(self) -> tuple[str | None, str | None]:
        """The scheduler's address or file: from the options, or else from Dask's own settings."""
        import dask

        if self._sized or self.scheduler or self.scheduler_file:
            return self.scheduler, self.scheduler_file
        return dask.config.get("scheduler-address", None), dask.config.get("scheduler-file", None)

    def suited(self, size: int) -> Cluster:
        """The threads of this process, if no option asks for more and the job is small."""
        from daskdual.execution.resources import MEMORY_LIMIT

        if self._sized or any(self._remote()) or size > min(SMALL, MEMORY_LIMIT // 8):
            return self
        return _Threads()

    def local(self) -> Resources | None:
        """The cluster that would be started, or None if there is one to connect to."""
        from dask.system import CPU_COUNT
        from dask.utils import parse_bytes

        from daskdual.execution.resources import MEMORY_LIMIT

        if any(self._remote()):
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
    def connect(self, needed: bool = True) -> Iterator[None]:
        """Make the cluster the active scheduler, if one is needed, and show its progress."""
        import dask
        from dask.utils import format_bytes

        from daskdual.execution.preflight import require_workers

        local = self.local()
        if not needed:
            log.info("the input is in memory, and needs no cluster")
            yield
            return
        with ExitStack() as stack:
            if self.timeout:
                stack.enter_context(dask.config.set({"daskdual.timeout": self.timeout}))
            if local:
                log.info(
                    "starting %d local workers of %s", local.workers, format_bytes(local.memory)
                )
                client = _client(stack.enter_context(local_cluster(local.workers, local.memory)))
            else:
                client = _reach(*self._remote())
            stack.enter_context(client)
            stack.enter_context(client.as_current())
            require_workers(client)
            stack.enter_context(progress())
            yield


def _client(target: "str | LocalCluster", **options: Any) -> "Client":
    """A default client that fails to connect would leave Dask pointing at no scheduler."""
    from distributed import Client

    return Client(target, set_as_default=False, **options)


def _reach(address: str | None, file: str | None) -> "Client":
    """Connect before the deadline. Dask's own wait for a scheduler file has none."""
    from daskdual.execution.preflight import patience

    deadline = time.monotonic() + patience()
    while True:
        try:
            # Read anew each time: the file may be a dead scheduler's, and about to be replaced.
            target = address or json.loads(Path(str(file)).read_text())["address"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            cause = "is not there" if isinstance(error, FileNotFoundError) else "names no scheduler"
            failure = f"the scheduler file {file} {cause}"
        else:
            try:
                return _client(target, timeout=min(10, max(1, deadline - time.monotonic())))
            except (ValueError, TypeError, RuntimeError) as error:
                raise InputError(
                    f"cannot use the scheduler address {target} ({error}): it takes the form "
                    "tcp://host:port, or tls://host:port with Dask's distributed.comm.tls settings"
                ) from None
            except OSError as error:
                failure = f"cannot reach the scheduler at {target} ({error.__cause__ or error})"
        if time.monotonic() > deadline:
            raise RunError(
                f"after {patience():g} s, {failure}: check that it runs, its address and "
                "any TLS certificates, or wait longer with --timeout"
            )
        time.sleep(0.2)


@contextmanager
def local_cluster(workers: int, memory: int | str) -> "Iterator[LocalCluster]":
    """Worker processes of one thread each, with every port on loopback."""
    import dask
    from distributed import LocalCluster, Security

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
            # Ctrl-C reaches the whole process group, and is this process's to act on.
            preload=["import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"],
            security=Security() if Security().require_encryption else None,
        ) as cluster,
    ):
        yield cluster
