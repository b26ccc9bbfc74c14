"""The decoded copy of a matrix, which later passes read in place of the input.

A copy only saves time. It is never synced to the disk, and is no part of a checkpoint. Its tiles
are plain files that tasks map into memory, or else they stay in the workers' memory.
"""

import mmap
import pickle
import shutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, Literal, TypeAlias

import numpy as np

from daskdual.arrays.boxes import Box
from daskdual.arrays.parts import Array
from daskdual.engine.execution.graph import Node, identity, inline, task
from daskdual.engine.passes.temporary import TemporaryDirectory, TemporarySpace
from daskdual.engine.sources.block_matrix import BlockMatrix
from daskdual.errors import DaskDualError
from daskdual.files.guarded import FULL_ERRNOS, guarded_read
from daskdual.files.location import Location

TileKey: TypeAlias = tuple[int, ...]

# Large writes get large pages, which are mapped several times faster.
WRITE_BYTES = 2**22
# A file starts with its tile's order, its number of axes and its shape. Eight numbers of eight
# bytes leave the values aligned for any vector instruction.
HEADER_LENGTH = 8
ALIGNMENT = 64  # bytes, of each array of a sparse tile


@dataclass(frozen=True)
class DecodedCopy:
    """A directory with one file for each tile, which is there whole or not at all."""

    directory: Path
    dtype: np.dtype[Any]

    def file(self, key: TileKey) -> Path:
        """The path of a tile, whether or not that is there."""
        return self.directory / "-".join(map(str, key))

    @contextmanager
    def writing(
        self, key: TileKey, shape: tuple[int, ...], fortran_order: bool = False
    ) -> Iterator[IO[bytes]]:
        """Open the file of a tile, so that its values can be written piece by piece."""
        header = np.zeros(HEADER_LENGTH, np.int64)
        header[: 2 + len(shape)] = fortran_order, len(shape), *shape
        try:
            with Location.of(self.file(key)).replacing(sync=False, buffering=WRITE_BYTES) as file:
                file.write(header.data)
                yield file
        except OSError as error:
            if error.errno in FULL_ERRNOS:
                # The job needs the room more. Without the directory, no other task writes either.
                shutil.rmtree(self.directory, ignore_errors=True)
            raise

    def write(self, key: TileKey, tile: Array) -> None:
        """Write a whole tile, in the order in which it lies in memory."""
        if not tile.flags.forc:
            tile = tile.copy(order="K")
        with self.writing(key, shape=tile.shape, fortran_order=tile.flags.f_contiguous) as file:
            file.write(tile.ravel("K").view(np.uint8).data)

    def read(self, key: TileKey) -> Array:
        """Map a tile into memory. The array cannot be written to."""
        path = self.file(key)
        return guarded_read(path, self._map, path)

    def _map(self, path: Path) -> Array:
        with path.open("rb", buffering=0) as file:
            data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        header = np.frombuffer(data, np.int64, count=HEADER_LENGTH)
        fortran_order, ndim, *shape = header.tolist()
        values = np.frombuffer(data, self.dtype, offset=header.nbytes)
        return values.reshape(shape[:ndim], order="F" if fortran_order else "C")

    def has(self, keys: Iterable[TileKey]) -> bool:
        """Whether the file of each of the given tiles is there."""
        try:
            present = set(self.directory.iterdir())
        except OSError:
            return False
        return all(self.file(key) in present for key in keys)

    def read_or_decode(self, key: TileKey, decode: Callable[[], Array]) -> Array:
        """Read a tile from the copy or, if it is not there, decode it and try to keep it."""
        with suppress(DaskDualError):
            return self.read(key)
        return self.keep(key, decode())

    def keep(self, key: TileKey, tile: Array) -> Array:
        """Write a tile if that can be done, and return it."""
        with suppress(OSError):
            self.write(key, tile)
        return tile


class SparseCopy(DecodedCopy):
    """A copy of implicit tiles. Each is a pickle, whose arrays follow it and are mapped."""

    def write(self, key: TileKey, tile: Array) -> None:
        """Write the sizes of the pieces, and then the pieces."""
        buffers: list[pickle.PickleBuffer] = []
        outline = pickle.dumps(tile, protocol=5, buffer_callback=buffers.append)
        pieces = [memoryview(outline), *(buffer.raw() for buffer in buffers)]
        sizes = np.array([len(piece) for piece in pieces], np.int64)
        with self.writing(key, shape=sizes.shape) as file:
            for piece in [sizes.view(np.uint8).data, *pieces]:
                file.write(piece)
                file.write(bytes(-len(piece) % ALIGNMENT))

    def _map(self, path: Path) -> Any:
        with path.open("rb", buffering=0) as file:
            data = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        header = np.frombuffer(data, np.int64, count=HEADER_LENGTH)
        _, _, count, *_ = header.tolist()
        sizes = np.frombuffer(data, np.int64, count=count, offset=header.nbytes)
        pieces = []
        start = header.nbytes
        for size in [sizes.nbytes, *sizes.tolist()]:
            pieces.append(data[start : start + size])
            start += size + -size % ALIGNMENT
        _, outline, *buffers = pieces
        return pickle.loads(outline, buffers=buffers)


class TileCopy(ABC):
    """A copy that the first pass of a job makes, tile by tile."""

    def behind(self, matrix: BlockMatrix) -> BlockMatrix:
        """The matrix as it is read through this copy. Only the same box is found again."""

        def copied(read: Callable[[Box], Node]) -> Callable[[Box], Node]:
            def tile(box: Box) -> Node:
                key = tuple(edge for span in box for edge in (span.start, span.stop))
                return self._tile(key, read(box))

            return tile

        if matrix.sparsity:
            return replace(matrix, implicit_tile=copied(matrix.stored_tile))
        return replace(matrix.as_copied(), tile=copied(matrix.tile))

    @abstractmethod
    def _tile(self, key: TileKey, decoding: Node) -> Node:
        """The node that yields a tile, and decodes it only once."""

    def to_keep(self) -> list[Node]:
        """The tiles that the pass being built must keep in memory."""
        return []

    @abstractmethod
    def release(self) -> None:
        """Let the copy go, since no pass will read it again."""


class _InMemory(TileCopy):
    def __init__(self) -> None:
        self._tiles: dict[TileKey, Node] = {}
        self._not_yet_kept: list[Node] = []

    def _tile(self, key: TileKey, decoding: Node) -> Node:
        if key not in self._tiles:
            self._tiles[key] = task(identity, decoding)
            self._not_yet_kept.append(self._tiles[key])
        return self._tiles[key]

    def to_keep(self) -> list[Node]:
        tiles = self._not_yet_kept
        self._not_yet_kept = []
        return tiles

    def release(self) -> None:
        self._tiles.clear()


class _InFiles(TileCopy):
    def __init__(self, directory: TemporaryDirectory, matrix: BlockMatrix) -> None:
        self._directory = directory
        kind = SparseCopy if matrix.sparsity else DecodedCopy
        self._files = kind(directory=directory.path, dtype=matrix.dtype)

    def _tile(self, key: TileKey, decoding: Node) -> Node:
        if not self._files.file(key).exists():  # a read can be started early only if it is a node
            return inline(self._files.keep, key, decoding)
        return inline(self._files.read_or_decode, key, decoding.compute)

    def release(self) -> None:
        self._directory.start_removing()


@contextmanager
def open_copy(
    place: Literal["memory", "scratch"], *, space: TemporarySpace, matrix: BlockMatrix
) -> Iterator[TileCopy]:
    """An empty copy in the place that a plan has chosen, for the time of a block."""
    if place == "memory":
        yield _InMemory()
        return
    with TemporaryDirectory(space) as directory:
        yield _InFiles(directory, matrix)
