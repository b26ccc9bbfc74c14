"""Find the cluster that a command is pointed at, or start one on this machine."""

import json
import logging
import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from daskdual.cli.display import progress
from daskdual.cli.options import Purpose, option
from daskdual.engine.execution.placement import Cluster, Resources
from daskdual.errors import InputError, RunError
from daskdual.words import counted

if TYPE_CHECKING:
    from distributed import Client, LocalCluster

# A job is small, and starts no workers, if each part of its matrix is within two bounds: the
# bytes that one thread decodes in the seconds that workers take to start, and this machine's
# memory over a divisor, which leaves room for both parts and for working copies.
SMALL_JOB_BYTES = 2**29
SMALL_JOB_MEMORY_DIVISOR = 8
# No worker runs in less. A smaller --memory-limit is likely a number that lacks its unit.
MIN_WORKER_BYTES = 2**20
# One try to connect is kept short, so that a replaced scheduler file is soon read again. Even
# the last try before the deadline gets time to succeed.
MAX_CONNECT_SECONDS = 10
MIN_CONNECT_SECONDS = 1
RECONNECT_PAUSE_SECONDS = 0.2  # keeps the wait for a scheduler from spinning
LOOPBACK = "127.0.0.1"
SILENT = logging.CRITICAL + 1  # a log level that no record reaches

log = logging.getLogger("daskdual")


class _Scheduler(NamedTuple):
    """How to find a running scheduler: by its address, or else by the file that names it."""

    address: str | None
    file: str | None

    @property
    def is_named(self) -> bool:
        return bool(self.address or self.file)


class _UnreachableError(Exception):
    """A try to connect to a scheduler has failed, but a later one may succeed."""


class _Threads(Cluster):
    """The threads of this process, in place of a cluster."""

    @contextmanager
    def connect(self, needed: bool = True) -> Iterator[None]:
        log.info("the input is %s, and needs no cluster", "small" if needed else "in memory")
        with progress():
            yield


@dataclass(frozen=True)
class ClusterOptions(Cluster):
    """Where a command runs."""

    workers: Annotated[
        int | None,
        option(
            "--workers",
            "Start this many worker processes on this machine. [default: one a core, if the "
            "input is large]",
            metavar="N",
            purpose=Purpose.CLUSTER,
        ),
    ] = None
    memory_limit: Annotated[
        str | None,
        option(
            "--memory-limit",
            "The memory of each of those workers, as in 1GiB. [default: an even share]",
            metavar="SIZE",
            purpose=Purpose.CLUSTER,
        ),
    ] = None
    scheduler: Annotated[
        str | None,
        option(
            "--scheduler",
            "Run on the Dask cluster at this address, as in tcp://host:8786.",
            metavar="ADDRESS",
            purpose=Purpose.CLUSTER,
        ),
    ] = None
    scheduler_file: Annotated[
        str | None,
        option(
            "--scheduler-file",
            "Run on the Dask cluster that this file names.",
            metavar="PATH",
            purpose=Purpose.CLUSTER,
        ),
    ] = None
    timeout: Annotated[
        float | None,
        option(
            "--timeout",
            "How long to wait for a scheduler or a worker. [default: 60]",
            metavar="SECONDS",
            purpose=Purpose.CLUSTER,
        ),
    ] = None

    def __post_init__(self) -> None:
        choices = [
            self._asks_for_local_workers,
            self.scheduler is not None,
            self.scheduler_file is not None,
        ]
        if choices.count(True) > 1:
            raise InputError(
                "choose one cluster: --scheduler, --scheduler-file, or a local one "
                "with --workers and --memory-limit"
            )
        if self.timeout is not None and not 0 < self.timeout < math.inf:
            raise InputError(
                f"--timeout must be a positive number of seconds, but is {self.timeout}"
            )

    @property
    def _asks_for_local_workers(self) -> bool:
        return self.workers is not None or self.memory_limit is not None

    def _running_scheduler(self) -> _Scheduler:
        """The scheduler to connect to: from the options, or else from Dask's own settings."""
        import dask

        if self._asks_for_local_workers or self.scheduler or self.scheduler_file:
            return _Scheduler(address=self.scheduler, file=self.scheduler_file)
        return _Scheduler(
            address=dask.config.get("scheduler-address", default=None),
            file=dask.config.get("scheduler-file", default=None),
        )

    def suited_to(self, size: int) -> Cluster:
        """Choose where to run a job on a matrix with parts of `size` bytes.

        A small job runs in the threads of this process, unless an option asks for more.
        """
        from daskdual.arrays.limits import MEMORY_LIMIT

        if self._asks_for_local_workers or self._running_scheduler().is_named:
            return self
        if size > min(SMALL_JOB_BYTES, MEMORY_LIMIT // SMALL_JOB_MEMORY_DIVISOR):
            return self
        return _Threads()

    def local_resources(self) -> Resources | None:
        """The cluster that would be started, or None if there is one to connect to."""
        from dask.system import CPU_COUNT

        from daskdual.arrays.limits import MEMORY_LIMIT

        if self._running_scheduler().is_named:
            return None
        workers = CPU_COUNT if self.workers is None else self.workers
        if workers < 1:
            raise InputError(f"--workers must be at least 1, but is {workers}")
        if self.memory_limit is None or self.memory_limit == "auto":
            memory = MEMORY_LIMIT // workers
        else:
            memory = min(_parse_memory_limit(self.memory_limit), MEMORY_LIMIT)
        return Resources(workers=workers, threads=1, memory=memory, cluster=True)

    @contextmanager
    def connect(self, needed: bool = True) -> Iterator[None]:
        """Make the cluster the active scheduler, if one is needed, and show its progress."""
        import dask
        from dask.utils import format_bytes

        from daskdual.engine.execution.preflight import require_workers

        local = self.local_resources()
        if not needed:
            log.info("the input is in memory, and needs no cluster")
            yield
            return
        with ExitStack() as stack:
            if self.timeout:
                stack.enter_context(dask.config.set({"daskdual.timeout": self.timeout}))
            if local:
                workers = counted(local.workers, "local worker")
                log.info("starting %s of %s", workers, format_bytes(local.memory))
                cluster = stack.enter_context(local_cluster(local.workers, local.memory))
                client = _new_client(cluster)
            else:
                client = _connect_before_deadline(self._running_scheduler())
            stack.enter_context(client)
            stack.enter_context(client.as_current())
            require_workers(client)
            stack.enter_context(progress())
            yield


def _parse_memory_limit(text: str) -> int:
    from dask.utils import parse_bytes

    try:
        memory = parse_bytes(str(text))
    except (ValueError, OverflowError):
        memory = 0
    if memory < MIN_WORKER_BYTES:
        raise InputError(f"--memory-limit must be a size such as 2GiB, not {text}")
    return memory


def _new_client(target: "str | LocalCluster", **options: Any) -> "Client":
    """Connect a client, without making it Dask's default.

    A default client that fails to connect would leave Dask pointing at no scheduler.
    """
    from distributed import Client

    return Client(target, set_as_default=False, **options)


def _connect_before_deadline(scheduler: _Scheduler) -> "Client":
    """Keep trying to connect until the timeout. Dask's own wait for a scheduler file has none."""
    from daskdual.engine.execution.preflight import timeout_seconds

    deadline = time.monotonic() + timeout_seconds()
    while True:
        try:
            return _connect_once(scheduler, deadline)
        except _UnreachableError as error:
            failure = str(error)
        if time.monotonic() > deadline:
            raise RunError(
                f"after {timeout_seconds():g} s, {failure}: check that it runs, its address and "
                "any TLS certificates, or wait longer with --timeout"
            )
        time.sleep(RECONNECT_PAUSE_SECONDS)


def _connect_once(scheduler: _Scheduler, deadline: float) -> "Client":
    # The file is read anew each time: it may be a dead scheduler's, and about to be replaced.
    address = scheduler.address or _read_address(str(scheduler.file))
    seconds_left = deadline - time.monotonic()
    timeout = min(MAX_CONNECT_SECONDS, max(MIN_CONNECT_SECONDS, seconds_left))
    try:
        return _new_client(address, timeout=timeout)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"cannot use the scheduler address {address} ({error}): it takes the form "
            "tcp://host:port, or tls://host:port with Dask's distributed.comm.tls settings"
        ) from None
    except OSError as error:
        raise _UnreachableError(
            f"cannot reach the scheduler at {address} ({error.__cause__ or error})"
        ) from None


def _read_address(scheduler_file: str) -> Any:
    try:
        return json.loads(Path(scheduler_file).read_text())["address"]
    except FileNotFoundError:
        raise _UnreachableError(f"the scheduler file {scheduler_file} is not there") from None
    except (OSError, ValueError, KeyError, TypeError):
        raise _UnreachableError(f"the scheduler file {scheduler_file} names no scheduler") from None


@contextmanager
def local_cluster(workers: int, memory: int | str) -> "Iterator[LocalCluster]":
    """Start worker processes of one thread each, with every port on loopback."""
    import dask
    from distributed import LocalCluster, Security

    log_level = logging.DEBUG if log.isEnabledFor(logging.DEBUG) else SILENT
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
            silence_logs=log_level,
            # Ctrl-C reaches the whole process group, and is this process's to act on.
            preload=["import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"],
            security=Security() if Security().require_encryption else None,
        ) as cluster,
    ):
        yield cluster
