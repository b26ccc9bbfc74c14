"""Keep BLAS from starting a pool of threads inside each of the scheduler's threads."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

from distributed import Client, WorkerPlugin
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders: list[Any] = []


@cache
def _pools() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Use at most `count` BLAS threads in this process, until the last such block ends."""
    with _lock:
        current = min((pool["num_threads"] for pool in _pools().info()), default=count)
        _holders.append(_pools().limit(limits=min(count, current)))
    try:
        yield
    finally:
        with _lock:
            _holders.pop().restore_original_limits()


class OneBlasThread(WorkerPlugin):
    """For workers that no nanny has limited, those that join later included."""

    name = "daskdual-blas"
    idempotent = True

    def setup(self, worker: Any) -> None:
        """Set the limit."""
        self.limit = ExitStack()
        self.limit.enter_context(blas_threads(1))

    def teardown(self, worker: Any) -> None:
        """Lift it."""
        self.limit.close()


@contextmanager
def blas_threads_on(client: Client) -> Iterator[None]:
    """Give each worker thread of a cluster one BLAS thread inside the block."""
    client.register_plugin(OneBlasThread())
    yield
    # After a failure the cluster may not answer, and the limit does no harm where it stays.
    with suppress(ValueError):  # another run has lifted it
        client.unregister_worker_plugin(OneBlasThread.name)
