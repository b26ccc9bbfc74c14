"""The disk space that a job may use between its passes."""

import atexit
import shutil
import tempfile
import uuid
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask
import psutil

from daskdual.blocked.graph import Node, inline, reduce, task
from daskdual.blocked.plan import Job, Layout
from daskdual.blocked.runner import Runner
from daskdual.blocked.scratch import fetch, park
from daskdual.errors import PathNotFoundError
from daskdual.location import Location
from daskdual.storage import writing


class Workspace:
    """A job's own directory inside a scratch directory that every worker sees."""

    durable = False

    def __init__(self, scratch: Location, name: str | None = None) -> None:
        if scratch.is_local and not scratch.is_directory():
            raise PathNotFoundError(f"the scratch directory {scratch} does not exist: create it")
        self.scratch = scratch
        self.directory = scratch / (name or f"daskdual-{uuid.uuid4().hex[:12]}")
        self._kept: list[tuple[str, int]] = []  # folders, and how many arrays each holds

    def free(self) -> int:
        """The bytes that can still be written."""
        return shutil.disk_usage(self.scratch.url).free if self.scratch.is_local else 2**63

    def create(self) -> None:
        """Make the directory. A lazy result may read it for as long as this process lives."""
        writing(self.directory, self.directory.make_directory)
        atexit.register(self.directory.remove)

    def close(self, failure: BaseException | None) -> None:
        """Remove it: nothing will read it again."""
        atexit.unregister(self.directory.remove)
        self.directory.remove()

    def layout(self, job: Job) -> Layout | None:
        """The layout that a job should keep to, if any."""
        return None

    def adopt(self, job: Job, layout: Layout) -> None:
        """Learn which layout a job has."""

    def run(
        self, runner: Runner, label: str, gather: Node, keep: Sequence[Node], width: int, more: bool
    ) -> Any:
        """As `Runner.run`, but what is kept goes to disk.

        It replaces what earlier passes kept, unless it is `more` of the same.
        """
        folder = uuid.uuid4().hex[:12]
        writing(self.directory, (self.directory / folder).make_directory)
        parked = [task(park, self.file(folder, j), node) for j, node in enumerate(keep)]
        done = reduce(len, parked, 64) if parked else None
        gathered = runner.run(label, task(_after, gather, done), (), width)
        self._point_at(folder, keep)
        earlier, self._kept = self._kept, [*self._kept * more, (folder, len(keep))]
        writing(self.directory, self._commit, gathered, folder)
        for old, _ in () if more else earlier:
            with suppress(OSError):  # a cancelled task may still write there; `close` gets it
                (self.directory / old).remove()
        return gathered

    def file(self, folder: str, index: int) -> Location:
        """Where a kept array lies."""
        return self.directory / f"{folder}/{index}.npy"

    def _point_at(self, folder: str, keep: Sequence[Node]) -> None:
        for j, node in enumerate(keep):
            node.become(inline(fetch, self.file(folder, j)))

    def _commit(self, gathered: Any, folder: str) -> None:
        """Called when a pass is done, before what it replaces is removed."""


def _after(gathered: Any, done: object) -> Any:
    return gathered


def temporary_directory() -> str:
    """Where Dask puts its temporary files."""
    return str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


def temporary_space() -> int:
    """The free bytes there, or none if the directory is really memory."""
    path = Path(temporary_directory()).resolve()
    if not path.is_dir():
        return 0
    mounts = [m for m in psutil.disk_partitions(all=True) if path.is_relative_to(m.mountpoint)]
    if mounts and max(reversed(mounts), key=lambda m: len(m.mountpoint)).fstype == "tmpfs":
        return 0
    return shutil.disk_usage(path).free
