"""Space for decoded copies: in a job's scratch directory, or in this machine's temporary one."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from threading import Thread
from typing import Any, NamedTuple

import dask
import numpy as np
import psutil

from daskdual.arrays.boxes import Box, extent, longest, overlaps
from daskdual.arrays.parts import Array
from daskdual.execution.executors import Executor
from daskdual.execution.graph import Node, inline, reduce, task
from daskdual.execution.placement import Resources
from daskdual.files.location import Location
from daskdual.passes.scratch import Scratch, fetch, park
from daskdual.sources.source import Source, tile_bytes


class Space(NamedTuple):
    """A directory in a file system that every worker sees."""

    directory: str
    free: int
    shared: bool  # with workers on other hosts too


def copy_space(scratch: Scratch | None, resources: Resources) -> Space:
    """Where a decoded copy would go."""
    if scratch and scratch.space.is_local:
        return Space(scratch.directory.url, scratch.free(), shared=True)
    directory = str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
    return Space(directory, temporary_space(directory) if resources.one_host else 0, shared=False)


def temporary_space(directory: str) -> int:
    """The free bytes there, but few if the directory is really memory."""
    path = Path(directory).resolve()
    if not (path.is_dir() and os.access(path, os.W_OK)):
        return 0
    mounts = [m for m in psutil.disk_partitions(all=True) if path.is_relative_to(m.mountpoint)]
    free = shutil.disk_usage(path).free
    if mounts and max(reversed(mounts), key=lambda m: len(m.mountpoint)).fstype == "tmpfs":
        return min(free, 2 * tile_bytes())
    return free


class Temporary(Scratch):
    """A private directory that is removed once nothing refers to this object."""

    def __init__(self, space: Space) -> None:
        path = Path(tempfile.mkdtemp(prefix="daskdual-", dir=space.directory))
        super().__init__(Location.of(path.parent), path.name)
        self._removal = Thread(target=_remove, args=(path, os.getpid()))
        self.remove = weakref.finalize(self, _remove, path, os.getpid(), self._removal)

    def start_removing(self) -> None:
        """In the background. `remove` waits for that."""
        self._removal.start()


def _remove(path: Path, owner: int, begun: Thread | None = None) -> None:
    if os.getpid() == owner:  # and not a fork of it
        if begun and begun.is_alive():
            begun.join()
        shutil.rmtree(path, ignore_errors=True)


class Portable:
    """An array that is parked there. A graph that leaves this process takes the values along."""

    def __init__(self, parked: Node, directory: Temporary) -> None:
        self.parked, self.directory = parked, directory

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.parked.compute())

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (np.asarray(self),)


def spooled(X: Source, executor: Executor, directory: Temporary) -> Source:
    """Decode a matrix into a directory, from which any box is then read at its own cost."""
    entries = tile_bytes() // X.dtype.itemsize
    down = X.cut(0, max(1, entries // X.shape[1]))
    edges = down, X.cut(1, max(1, entries // longest(down)))

    def file(index: tuple[int, ...]) -> Location:
        return directory.directory / "{}-{}.npy".format(*index)

    whole = overlaps(edges, tuple(slice(0, length) for length in X.shape))
    parked = [task(park, file(index), X.tile(box), False) for index, _, box in whole]
    executor.run("decoding", reduce(len, parked, 64), (), len(parked))

    def tile(box: Box) -> Node:
        pieces = tuple((file(index), *where) for index, *where in overlaps(edges, box))
        return inline(_gathered, pieces, extent(box), X.dtype)

    return replace(X, edges=edges, tile=tile, divisible=(0, 1), footprint=lambda size: 2 * size)


def _gathered(pieces: Sequence[Any], shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    out = np.empty(shape, dtype, "F")
    for place, in_file, in_box in pieces:
        out[in_box] = fetch(place)[in_file]
    return out
