"""The decoded copy of a field, from which any run of points is read at its own cost.

Each tile is one file, without its missing points. It holds blocks of a few hundred points, each
as steps × points. So frames are not transposed, and a panel is one stretch of each file. It
holds the changes since the field's first step, or a large mean would swamp single precision.
"""

import mmap
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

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
STEPS = 48  # up to which files are joined for a product, as few steps make it slow


def blocks(points: Array) -> Array:
    """Some points in rows of one length. The last point fills up the last row."""
    count, width = _blocking(len(points))
    return np.pad(points, (0, count * width - len(points)), "edge").reshape(count, width)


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

    def _pieces(self, span: slice) -> Iterator[tuple[slice, Array]]:
        """Blocks × steps × points, of one file at a time: a process may keep only so many open."""
        steps = slice(self.steps.start + span.start, self.steps.start + span.stop)
        for (run,), (stored,), (own,) in overlaps([self.copy.runs], (steps,)):
            yield own, self.copy.mapped(self.band, run, self.held)[self.blocks, stored]

    def _batches(self) -> Iterator[tuple[slice, Array]]:
        """The same for all the steps, with short files joined."""
        start, batch = 0, list[Array]()
        for span, changes in self._pieces(slice(0, self.shape[1])):
            if batch and span.stop - start > STEPS:
                yield slice(start, span.start), _joined(batch)
                start, batch = span.start, []
            batch.append(changes)
        yield slice(start, self.shape[1]), _joined(batch)

    def left(self, thin: Array) -> Array:
        """The product thin · A."""
        _, _, functions, scale, swamped, _ = self.terms
        if swamped:
            return np.hstack([thin @ self.columns(span) for span in self.strips()])
        thin = thin if scale is None else thin * scale
        padded = np.zeros((len(thin), extent((self.blocks,))[0] * self.width), self.dtype)
        padded[:, self.inside] = thin
        padded = padded.reshape(len(thin), -1, self.width).swapaxes(0, 1).copy()
        out = np.hstack([(padded @ changes.mT).sum(axis=0) for _, changes in self._batches()])
        if (fit := self.terms.coefficients()) is not None:
            out -= (thin @ fit) @ functions.T
        return out

    def right(self, thin: Array) -> Array:
        """The product thin · Aᵀ."""
        _, _, functions, scale, swamped, _ = self.terms
        if swamped:
            return np.asarray(sum(thin[:, span] @ self.columns(span).T for span in self.strips()))
        total = np.zeros((*extent((self.blocks,)), len(thin), self.width), self.dtype)
        for span, changes in self._batches():
            total += thin[:, span].copy() @ changes
        out: Array = total.swapaxes(0, 1).reshape(len(thin), -1)[:, self.inside]
        if (fit := self.terms.coefficients()) is not None:
            out = out - (doubled(thin) @ functions).astype(self.dtype) @ fit.T
        return out if scale is None else out * scale

    def norm(self) -> float:
        """The Frobenius norm, or a share that adds up to the same over the tiles of these rows."""
        return super().norm() if self.terms.norm is None else self.terms.norm

    def columns(self, span: slice) -> Array:
        """Some steps, formed."""
        out = np.empty((*extent((span, self.blocks)), self.width), self.dtype)
        for steps, changes in self._pieces(span):
            out[steps] = changes.swapaxes(0, 1)
        return self.terms.apply(out.reshape(len(out), -1)[:, self.inside].T, span)


def _joined(pieces: list[Array]) -> Array:
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)
