"""The disk space that a job may use between its passes."""

import atexit
import io
import shutil
import threading
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.errors import DaskDualError, PathNotFoundError
from daskdual.execution.executors import Executor
from daskdual.execution.graph import Node, inline, reduce, task
from daskdual.files.guarded import reading, writing
from daskdual.files.location import Location
from daskdual.passes.tsqr import first
from daskdual.planning.plan import Demand, Layout

_parsing = threading.Lock()  # NumPy parses headers with `ast`, which is not thread-safe in 3.11


class Scratch:
    """A job's own directory, in scratch space that every worker sees."""

    durable = False

    def __init__(self, space: Location, name: str | None = None) -> None:
        if space.is_local and not space.is_directory():
            raise PathNotFoundError(f"the scratch directory {space} does not exist: create it")
        self.space = space
        self.directory = space / (name or f"daskdual-{uuid.uuid4().hex[:12]}")
        self._kept: list[tuple[str, int]] = []  # folders, and how many arrays each holds
        self._latest, self._pinned = "", set[str]()

    def free(self) -> int:
        """The bytes that can still be written."""
        return shutil.disk_usage(self.space.url).free if self.space.is_local else 2**63

    def create(self) -> None:
        """Make the directory. A lazy result may read it for as long as this process lives."""
        writing(self.directory, self.directory.make_directory)
        atexit.register(self.directory.remove)

    def close(self, failure: BaseException | None) -> None:
        """Remove it: nothing will read it again."""
        atexit.unregister(self.directory.remove)
        self.directory.remove()

    def retire(self) -> None:
        """The job is done, but its lazy factors may read from here until the process ends."""

    def layout(self, demand: Demand) -> Layout | None:
        """The layout that a job should keep to, if any."""
        return None

    def adopt(self, demand: Demand, layout: Layout) -> None:
        """Learn which layout a job has."""

    def agreed(self, choice: Any) -> Any:
        """A choice that steers the next pass: this one, unless an earlier run has made it."""
        return choice

    def resuming(self) -> bool:
        """Whether the next pass will be taken from an earlier run."""
        return False

    def pin(self) -> None:
        """Let no later pass replace what the last one kept."""
        self._pinned.add(self._latest)

    def run(
        self,
        executor: Executor,
        label: str,
        gather: Node,
        keep: Sequence[Node],
        width: int,
        more: bool,
    ) -> Any:
        """As `Executor.run`, but what is kept goes to disk.

        It replaces what earlier passes kept, unless it is `more` of the same.
        """
        folder = uuid.uuid4().hex[:12]
        writing(self.directory, (self.directory / folder).make_directory)
        parked = [task(park, self.file(folder, j), node) for j, node in enumerate(keep)]
        done = reduce(len, parked, 64) if parked else None
        gathered = executor.run(label, task(first, [gather, done]), (), width)
        self._point_at(folder, keep)
        replaced = [old for old, _ in self._kept if not more and old not in self._pinned]
        self._kept = [
            *(kept for kept in self._kept if kept[0] not in replaced),
            (folder, len(keep)),
        ]
        writing(self.directory, self._commit, gathered, folder)
        for old in replaced:
            with suppress(OSError):  # a cancelled task may still write there; `close` gets it
                (self.directory / old).remove()
        return gathered

    def file(self, folder: str, index: int) -> Location:
        """Where a kept array lies."""
        return self.directory / f"{folder}/{index}.npy"

    def _point_at(self, folder: str, keep: Sequence[Node]) -> None:
        self._latest = folder
        for j, node in enumerate(keep):
            node.become(inline(fetch, self.file(folder, j)))

    def _commit(self, gathered: Any, folder: str) -> None:
        """Called when a pass is done, before what it replaces is removed."""


def park(place: Location, array: Array, sync: bool = True) -> None:
    """Write an array, so that it is there whole or not at all."""
    writing(place, _save, place, array, sync)


def _save(place: Location, array: Array, sync: bool) -> None:
    array = array if array.flags.forc else array.copy(order="K")
    with place.replacing(sync) as file:
        # `numpy.save` reports a full disk without its error number.
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(array))
        file.write(array.ravel("K").view(np.uint8).data)


def fetch(place: Location) -> Array:
    """Read a parked array."""
    return reading(place, _load, place)


def _load(place: Location) -> Array:
    stored = place.url if place.is_local else io.BytesIO(place.read())
    with _parsing:
        return np.asarray(np.load(stored, mmap_mode="r" if place.is_local else None))


def read_through(place: Location, read: Callable[[], Array]) -> Array:
    """A tile from its decoded copy, which the first read makes. The copy may be lost freely."""
    with suppress(DaskDualError):
        return fetch(place)
    tile = read()
    with suppress(OSError):
        _save(place, tile, False)
    return tile
