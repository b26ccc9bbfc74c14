"""Where a job runs. The command's options extend this, so it imports nothing that is slow."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass


@dataclass(frozen=True)
class Resources:
    """The workers of a cluster or, under a local scheduler, this process as the one worker."""

    workers: int
    threads: int  # of each worker
    memory: int  # of each worker, in bytes
    cluster: bool  # Dask's workers spill what they cannot hold
    one_host: bool = True  # every worker sees this machine's temporary directory


class Cluster:
    """Where a job runs: on the active scheduler, unless a subclass finds or starts another."""

    def suited(self, size: int) -> "Cluster":
        """Where a job on a matrix with parts of so many bytes is best run."""
        return self

    def local(self) -> Resources | None:
        """The workers that connecting would start, if any."""
        return None

    def connect(self, needed: bool = True) -> AbstractContextManager[object]:
        """Make it the active scheduler, if one is needed."""
        return nullcontext()
