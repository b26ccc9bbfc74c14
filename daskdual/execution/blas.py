"""Keep BLAS from starting a pool of threads inside each of the scheduler's threads."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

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
