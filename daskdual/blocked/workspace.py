"""The disk space that a job may use between its passes."""

import atexit
import shutil
import tempfile
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask
import psutil

from daskdual.blocked.graph import Node, inline, reduce, task
from daskdual.blocked.runner import Runner
from daskdual.blocked.scratch import fetch, park
from daskdual.errors import PathNotFoundError
from daskdual.location import Location


class Workspace:
    """A job's own directory inside a scratch directory that every worker sees."""

    durable = False

    def __init__(self, scratch: Location) -> None:
        if scratch.is_local and not Path(scratch.url).is_dir():
            raise PathNotFoundError(f"the scratch directory {scratch} does not exist: create it")
        self.scratch = scratch
        self.directory = scratch / f"daskdual-{uuid.uuid4().hex[:12]}"
        self._folders: list[Location] = []

    def free(self) -> int:
        """The bytes that can still be written."""
        return shutil.disk_usage(self.scratch.url).free if self.scratch.is_local else 2**63

    def create(self) -> None:
        """Make the directory. A lazy result may read it for as long as this process lives."""
        if self.scratch.is_local:
            Path(self.directory.url).mkdir(exist_ok=True)
        atexit.register(self.directory.remove)

    def run(
        self, runner: Runner, label: str, gather: Node, keep: Sequence[Node], width: int, more: bool
    ) -> Any:
        """As `Runner.run`, but what is kept goes to disk.

        It replaces what earlier passes kept, unless it is `more` of the same.
        """
        folder = self.directory / uuid.uuid4().hex[:12]
        if keep and folder.is_local:
            Path(folder.url).mkdir()
        parked = [task(park, folder / f"{j}.npy", node) for j, node in enumerate(keep)]
        done = reduce(len, parked, 64) if parked else None
        gathered = runner.run(label, task(_after, gather, done), (), width)
        self._finish(gathered, folder, keep, more)
        return gathered

    def _finish(self, gathered: Any, folder: Location, keep: Sequence[Node], more: bool) -> None:
        for j, node in enumerate(keep):
            node.become(inline(fetch, folder / f"{j}.npy"))
        while self._folders and not more:
            self._folders.pop().remove()
        self._folders.append(folder)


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
