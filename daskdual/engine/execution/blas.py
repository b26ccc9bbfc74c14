"""Keep BLAS from starting a pool of threads inside each of the scheduler's threads."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_active_limits: list[ExitStack] = []  # one for each open block, in any thread


@cache
def _pools() -> Any:
    return ThreadpoolController().select(user_api="blas")


def available_blas_threads() -> int:
    """How many threads BLAS may use now. A user who has limited them means this process."""
    return max((int(pool["num_threads"]) for pool in _pools().info()), default=1)


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Use at most `count` BLAS threads in this process, until the last such block ends.

    Where SciPy brings a BLAS of its own, that gets one. It only factors narrow blocks, and its
    idle threads would spin on the cores that NumPy's products need next.
    """
    with _lock, ExitStack() as limits:
        pools = _pools().info()
        for pool in pools:
            only_for_scipy = len(pools) > 1 and Path(pool["filepath"]).match("scipy.libs/*")
            threads = 1 if only_for_scipy else min(count, pool["num_threads"])
            controller = _pools().select(filepath=pool["filepath"])
            limits.enter_context(controller.limit(limits=threads))
        _active_limits.append(limits.pop_all())
    try:
        yield
    finally:
        with _lock:
            _active_limits.pop().close()
