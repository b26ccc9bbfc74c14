"""Settings that a cluster's workers have while a job runs on them."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from distributed import Client, WorkerPlugin

from daskdual.execution.blas import blas_threads

TRIM_THRESHOLD, MMAP_THRESHOLD = -1, -3  # glibc's names for them in `mallopt`


@contextmanager
def _reusing_memory() -> Iterator[None]:
    """Let malloc keep a few freed blocks, as it does by default.

    Dask's nanny has it return each at once. Every thin matrix then lies in new pages, and
    faulting those in takes longer than the arithmetic.
    """
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if os.name == "posix" else None
    if not (mallopt and trim.isdecimal()) or "MALLOC_MMAP_THRESHOLD_" in os.environ:
        yield
        return
    mallopt(MMAP_THRESHOLD, 2**24)
    mallopt(TRIM_THRESHOLD, 2**25)
    try:
        yield
    finally:
        mallopt(MMAP_THRESHOLD, 2**17)
        mallopt(TRIM_THRESHOLD, int(trim))


class Tuning(WorkerPlugin):
    """That, and one BLAS thread, whether or not a nanny has set it. Later workers get it too."""

    name = "daskdual-tuning"
    idempotent = True

    def setup(self, worker: Any) -> None:
        """Apply the settings."""
        self.settings = ExitStack()
        self.settings.enter_context(blas_threads(1))
        self.settings.enter_context(_reusing_memory())

    def teardown(self, worker: Any) -> None:
        """Take them back."""
        self.settings.close()


@contextmanager
def tuned(client: Client) -> Iterator[None]:
    """Tune the workers of a cluster inside the block."""
    with suppress(OSError):  # a worker has died meanwhile
        client.register_plugin(Tuning())
    try:
        yield
    finally:
        # Another run may have taken the plugin away, or the cluster may be gone.
        with suppress(Exception):
            if client.status == "running":
                client.unregister_worker_plugin(Tuning.name)
