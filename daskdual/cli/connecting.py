"""Connect to a scheduler that is running, or give up at the deadline."""

import json
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from daskdual.errors import InputError, RunError

if TYPE_CHECKING:
    from distributed import Client, LocalCluster

# One try to connect is kept short, so that a replaced scheduler file is soon read again. Even
# the last try before the deadline gets time to succeed.
MAX_CONNECT_SECONDS = 10
MIN_CONNECT_SECONDS = 1
RECONNECT_PAUSE_SECONDS = 0.2  # keeps the wait for a scheduler from spinning
GREETING_SECONDS = 1  # beyond the time to connect, for the first answer of a scheduler


class Scheduler(NamedTuple):
    """How to find a running scheduler: by its address, or else by the file that names it."""

    address: str | None
    file: str | None

    @property
    def is_named(self) -> bool:
        """Whether there is an address or a file to look for."""
        return bool(self.address or self.file)


class _UnreachableError(Exception):
    """A try to connect to a scheduler has failed, but a later one may succeed."""


def new_client(target: "str | LocalCluster", **options: Any) -> "Client":
    """Connect a client, without making it Dask's default.

    A default client that fails to connect would leave Dask pointing at no scheduler.
    """
    from distributed import Client

    return Client(target, set_as_default=False, **options)


def connect_before_deadline(scheduler: Scheduler) -> "Client":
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


def _connect_once(scheduler: Scheduler, deadline: float) -> "Client":
    # The file is read anew each time: it may be a dead scheduler's, and about to be replaced.
    address = scheduler.address or _read_address(str(scheduler.file))
    seconds_left = deadline - time.monotonic()
    timeout = min(MAX_CONNECT_SECONDS, max(MIN_CONNECT_SECONDS, seconds_left))
    try:
        _require_greeting(address, timeout=timeout)
        return new_client(address, timeout=timeout)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"cannot use the scheduler address {address} ({error}): it takes the form "
            "tcp://host:port, or tls://host:port with Dask's distributed.comm.tls settings"
        ) from None
    except OSError as error:
        raise _UnreachableError(
            f"cannot reach the scheduler at {address} ({error.__cause__ or error})"
        ) from None


def _require_greeting(address: str, *, timeout: float) -> None:
    """See that a scheduler answers. A client would wait for ever on a port that stays silent."""
    import asyncio
    from concurrent.futures import ThreadPoolExecutor

    from distributed import Security
    from distributed.comm import connect

    async def greet() -> None:
        options = Security().get_connection_args("client")
        comm = await connect(address, timeout=timeout, **options)
        comm.abort()

    attempt = asyncio.wait_for(greet(), timeout=timeout + GREETING_SECONDS)
    try:
        with ThreadPoolExecutor(max_workers=1) as thread:  # the caller's may have a running loop
            thread.submit(asyncio.run, attempt).result()
    except TimeoutError:
        raise OSError("it does not answer as a scheduler; is that the dashboard's port?") from None
    except (ValueError, TypeError, RuntimeError):
        pass  # the client has more ways to get its credentials, and names what it lacks


def _read_address(scheduler_file: str) -> Any:
    try:
        return json.loads(Path(scheduler_file).read_text())["address"]
    except FileNotFoundError:
        raise _UnreachableError(f"the scheduler file {scheduler_file} is not there") from None
    except (OSError, ValueError, KeyError, TypeError):
        raise _UnreachableError(f"the scheduler file {scheduler_file} names no scheduler") from None
