"""Keep BLAS from starting a pool of threads inside each of the scheduler's threads."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from distributed import Client, WorkerPlugin
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders: list[ExitStack] = []


@cache
def _pools() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Use at most `count` BLAS threads in this process, until the last such block ends.

    Where SciPy brings a BLAS of its own, that gets one. It only factors narrow blocks, and its
    idle threads would spin on the cores that NumPy's products need next.
    """
    with _lock, ExitStack() as limits:
        pools = _pools().info()
        for pool in pools:
            own = len(pools) > 1 and Path(pool["filepath"]).match("scipy.libs/*")
            threads = 1 if own else min(count, pool["num_threads"])
            limits.enter_context(_pools().select(filepath=pool["filepath"]).limit(limits=threads))
        _holders.append(limits.pop_all())
    try:
        yield
    finally:
        with _lock:
            _holders.pop().close()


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
    with suppress(OSError):  # a worker has died meanwhile
        client.register_plugin(OneBlasThread())
    try:
        yield
    finally:
        # Another run may have lifted the limit, or the cluster may be gone.
        with suppress(Exception):
            if client.status == "running":
                client.unregister_worker_plugin(OneBlasThread.name)
