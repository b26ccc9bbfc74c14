"""The decoded copy of a field, from which any run of points is read at its own cost.

Each tile is one file, without its missing points. It holds blocks of a few hundred points, each
as steps × points. So frames are not transposed, and a panel is one stretch of each file. The
first step is taken off the later ones, or a large mean would swamp products in single precision.
"""

import mmap
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from daskdual.arrays.boxes import Edges, extent, overlaps
from daskdual.arrays.parts import Array
from daskdual.dense.operands import Operand
from daskdual.dense.products import doubled
from daskdual.files.guarded import reading
from daskdual.files.location import Location
from daskdual.preparing.preparation import Terms

BLOCK = 768  # points; with AVX-512, BLAS multiplies so small a matrix without packing it
PAGE = 2**22  # bytes of a write; large ones get large pages, which are mapped several times faster
STEPS = 32  # that a product needs to be efficient


def blocks(points: Array) -> Array:
    """Some points in rows of one length. The last point fills up the last row."""
    count, width = _blocking(len(points))
    return np.pad(points, (0, count * width - len(points)), "edge").reshape(count, width)


def write_block(file: IO[bytes], values: Array) -> None:
    """Append a block of steps × points. It may be overwritten."""
    values = np.ascontiguousarray(values)
    values[1:] -= values[0].copy()
    file.write(values.data)


def _blocking(points: int) -> tuple[int, int]:
    count = -(-points // BLOCK)
    return count, -(-points // count)


@dataclass(frozen=True)
class Copy:
    """A directory with a file for each band of points and each run of steps."""

    directory: Path
    runs: Edges
    dtype: np.dtype[Any]

    def _file(self, band: int, run: int) -> Path:
        return self.directory / f"{band}-{run}"

    @contextmanager
    def writing(self, band: int, run: int) -> Iterator[IO[bytes]]:
        """The file of a tile, which is there whole or not at all."""
        with Location.of(self._file(band, run)).replacing(False, buffering=PAGE) as file:
            yield file

    def has(self, bands: list[int]) -> bool:
        """Whether every file of these bands is there."""
        with suppress(OSError):
            found = set(self.directory.iterdir())
            runs = range(len(self.runs) - 1)
            return all(self._file(band, run) in found for band in bands for run in runs)
        return False

    def mapped(self, band: int, run: int, held: int) -> Array:
        """The blocks of a tile, in a band that holds so many points."""
        (count, width), path = _blocking(held), self._file(band, run)
        return reading(path, self._map, path, (count, self.runs[run + 1] - self.runs[run], width))

    def _map(self, path: Path, shape: tuple[int, ...]) -> Array:
        with path.open("rb", buffering=0) as file:
            data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        return np.frombuffer(data, self.dtype).reshape(shape)


class _Piece(NamedTuple):
    """What one file holds of a tile."""

    steps: slice  # of the tile
    changes: Array  # blocks × steps × points, since the file's first step
    level: Array  # of each point: that step, less the level of `Terms`


@dataclass
class Copied(Operand):
    """A tile of A_s = L X P. Products read the mapped files, and L and P meet thin matrices."""

    copy: Copy
    band: int
    held: int  # the points of that band
    points: Array  # of those
    steps: slice
    terms: Terms

    def __post_init__(self) -> None:
        self.shape, self.dtype = (len(self.points), *extent((self.steps,))), self.copy.dtype
        self.width, (first, last) = _blocking(self.held)[1], self.points[[0, -1]].tolist()
        self.blocks = slice(first // self.width, last // self.width + 1)
        start = self.blocks.start * self.width
        self.inside: Any = self.points - start  # of the points of those blocks
        if last - first < len(self.points):
            self.inside = slice(first - start, last - start + 1)

    def _pieces(self, span: slice) -> Iterator[_Piece]:
        """One file is mapped at a time, as a process may keep only so many open."""
        steps = slice(self.steps.start + span.start, self.steps.start + span.stop)
        for (run,), (stored,), (own,) in overlaps([self.copy.runs], (steps,)):
            blocks = self.copy.mapped(self.band, run, self.held)[self.blocks]
            level = blocks[:, 0].ravel()[self.inside] - self.terms.level
            yield _Piece(own, blocks[:, max(stored.start, 1) : stored.stop], level)

    def _batches(self) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Changes with their steps, and levels with the steps that each covers."""
        batch: list[_Piece] = []
        for piece in self._pieces(slice(0, self.shape[1])):
            batch.append(piece)
            if (stop := piece.steps.stop) == self.shape[1] or stop - batch[0].steps.start >= STEPS:
                spans, changes, levels = zip(*batch, strict=True)
                ends = zip(spans, changes, strict=True)
                steps = [np.arange(span.stop - x.shape[1], span.stop) for span, x in ends]
                joined = changes[0] if len(batch) == 1 else np.concatenate(changes, axis=1)
                edges = np.array([*(span.start for span in spans), stop])
                yield joined, np.concatenate(steps), np.array(levels), edges
                batch = []

    def left(self, thin: Array) -> Array:
        """The product thin · A."""
        _, rest, functions, scale, swamped, _ = self.terms
        if swamped:
            return np.hstack([thin @ self.columns(span) for span in self.strips()])
        thin = thin if scale is None else thin * scale
        padded = np.zeros((len(thin), extent((self.blocks,))[0] * self.width), self.dtype)
        padded[:, self.inside] = thin
        padded = padded.reshape(len(thin), -1, self.width).swapaxes(0, 1).copy()
        out = np.zeros((len(thin), self.shape[1]), self.dtype)
        rows, counts = [], []
        for changes, steps, levels, edges in self._batches():
            out[:, steps] = (padded @ changes.mT).sum(axis=0)
            rows.append(levels)
            counts.append(np.diff(edges))
        out += np.repeat(thin @ np.vstack(rows).T, np.concatenate(counts), axis=1)
        if rest is not None:
            out -= (thin @ rest) @ functions.T
        return out

    def right(self, thin: Array) -> Array:
        """The product thin · Aᵀ."""
        _, rest, functions, scale, swamped, _ = self.terms
        if swamped:
            return np.asarray(sum(thin[:, span] @ self.columns(span).T for span in self.strips()))
        total = np.zeros((*extent((self.blocks,)), len(thin), self.width), self.dtype)
        sums, rows = [], []
        for changes, steps, levels, edges in self._batches():
            total += thin.take(steps, axis=1) @ changes
            sums.append(np.add.reduceat(doubled(thin[:, : edges[-1]]), edges[:-1], axis=1))
            rows.append(levels)
        if rest is not None:
            sums.append(-doubled(thin) @ functions)
            rows.append(rest.T)
        out: Array = np.hstack(sums).astype(self.dtype) @ np.vstack(rows)
        out += total.swapaxes(0, 1).reshape(len(thin), -1)[:, self.inside]
        return out if scale is None else out * scale

    def norm(self) -> float:
        """The Frobenius norm."""
        return super().norm() if self.terms.norm is None else self.terms.norm

    def columns(self, span: slice) -> Array:
        """Some steps, formed."""
        shape = *extent((span, self.blocks)), self.width
        out, level = np.empty(shape, self.dtype), np.zeros(shape[1:], self.dtype)
        with np.errstate(invalid="ignore", over="ignore"):  # the first read names an overflow
            for steps, changes, own in self._pieces(span):
                level.reshape(-1)[self.inside] = own
                start = steps.stop - changes.shape[1]
                out[steps.start : start] = level
                np.add(changes.swapaxes(0, 1), level, out=out[start : steps.stop])
        return self.terms.apply(out.reshape(len(out), -1)[:, self.inside].T, span, levelled=True)
