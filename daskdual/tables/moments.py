"""The mean and the spread of each column, in double precision, from tiles that add up stably."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from daskdual.arrays.boxes import Box, regular_edges, spans
from daskdual.arrays.parts import Array
from daskdual.engine.passes.tiles import PART_NAMES
from daskdual.engine.planning.cut import STANDARD
from daskdual.errors import NotFiniteError
from daskdual.linalg.products import divide, double_precision
from daskdual.tables.tiles import aligned, are_sparse, block_of, cache_grid

SLAB_ENTRIES = 2**17  # stored entries that stay in the cache from their cast to their last sum
SLAB_ASPECT = 32  # stored entries for each column, under which a slab costs more to merge


class ColumnMoments(NamedTuple):
    """What some rows show of each column. C stands for those rows less their means."""

    counts: Array  # of the values that are no gaps
    means: Array  # a row for each part
    norms: Array  # of the columns of C, a row for each part
    along: Array  # ⟨C_s, C_i⟩ / ‖C_s‖, which is the derivative of ‖C_s‖

    @classmethod
    def of_zeros(cls, counts: Array, *, parts: int) -> "ColumnMoments":
        """The moments of so many zeros in each column."""
        zeros = np.zeros((parts, len(counts)))
        return cls(counts=counts, means=zeros, norms=zeros, along=zeros[0])

    @classmethod
    def beside(cls, pieces: Sequence["ColumnMoments"]) -> "ColumnMoments":
        """Join the moments of neighbouring ranges of columns."""
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*pieces, strict=True)))

    def merged(self, other: "ColumnMoments") -> "ColumnMoments":
        """Add the moments of other rows, by the formula of Chan, Golub and LeVeque."""
        counts = self.counts + other.counts
        share = other.counts / np.maximum(counts, 1)
        with np.errstate(over="ignore", invalid="ignore"):  # the survey names what is not finite
            step = other.means - self.means
            between = step * np.sqrt(self.counts * share)
            norms = np.hypot(np.hypot(self.norms, other.norms), np.abs(between))
            unit = np.where(norms[0] > 0, norms[0], 1)
            along = (
                self.along * (self.norms[0] / unit)
                + other.along * (other.norms[0] / unit)
                + (divide(between[0], unit).conj() * between[-1]).real
            )
            means = self.means + step * share
        return ColumnMoments(counts=counts, means=means, norms=norms, along=along)


class Fault(NamedTuple):
    """A value that is not finite, and no gap that is filled. The least is the first by rows."""

    row: int
    column: int
    part: int
    is_nan: bool

    def error(self) -> NotFiniteError:
        """The error that names the fault, and its remedy."""
        if not self.is_nan:
            remedy = "correct it, or leave its row out"
        elif self.part == STANDARD:
            remedy = 'pass gaps="mean" (--gaps mean) to fill each NaN with the mean of its column'
        else:
            remedy = "the standard part has a value there, so give its change, or 0 for none"
        return NotFiniteError(
            f"the {PART_NAMES[self.part]} part has {'a NaN' if self.is_nan else 'an infinity'} at "
            f"row {self.row}, column {self.column} (counted from 0): {remedy}"
        )


class _Dense(NamedTuple):
    """A block of each part."""

    values: list[Array]
    box: Box

    def counts(self) -> Array:
        height, width = self.values[0].shape
        return np.full(width, height)

    def sums(self, values: Array) -> Array:
        sums: Array = np.ones(len(values)) @ values
        return sums

    def spread(self, by_column: Array) -> Array:
        return by_column

    def positions(self, chosen: Array) -> tuple[Array, Array]:
        rows, columns = np.nonzero(chosen)
        return rows + self.box[0].start, columns + self.box[1].start


class _Stored(NamedTuple):
    """Some stored entries of each part, at the same positions."""

    values: list[Array]
    rows: Array
    columns: Array
    width: int

    def counts(self) -> Array:
        return np.bincount(self.columns, minlength=self.width)

    def sums(self, values: Array) -> Array:
        if values.dtype.kind == "c":
            return self.sums(values.real) + 1j * self.sums(values.imag)
        return np.bincount(self.columns, weights=values, minlength=self.width).astype(float)

    def spread(self, by_column: Array) -> Array:
        return by_column.take(self.columns)

    def positions(self, chosen: Array) -> tuple[Array, Array]:
        return self.rows[chosen], self.columns[chosen]


def moments_of(tiles: Sequence[Any], *, fills_gaps: bool) -> ColumnMoments:
    """The moments of one tile of each part. They are not finite if the tiles have a `Fault`."""
    m, n = tiles[0].shape
    pieces = []
    for entries in _by_columns(tiles):
        with np.errstate(over="ignore", invalid="ignore"):
            moments = (_moments(each, fills_gaps=fills_gaps) for each in entries)
            pieces.append(functools.reduce(ColumnMoments.merged, moments))
    total = ColumnMoments.beside(pieces)
    if not are_sparse(tiles):
        return total
    X_s = tiles[STANDARD]
    zeros = m - total.counts
    if fills_gaps and (gaps := np.isnan(X_s.matrix.data)).any():
        zeros -= np.bincount(X_s.entry_columns()[gaps], minlength=n)
    return total.merged(ColumnMoments.of_zeros(zeros, parts=len(tiles)))


def first_fault(tiles: Sequence[Any], box: Box, *, fills_gaps: bool) -> Fault | None:
    """The first fault in the tiles of one box of each part, with its place in the whole matrix."""
    top, left = (span.start for span in box)
    faults = []
    for entries in (each for of_columns in _by_columns(tiles) for each in of_columns):
        for part, values in enumerate(entries.values):
            faulty = ~np.isfinite(values)
            if fills_gaps:
                faulty &= ~np.isnan(entries.values[0])
            if faulty.any():
                rows, columns = entries.positions(faulty)
                first = np.lexsort((columns, rows))[0]
                fault = Fault(
                    row=top + int(rows[first]),
                    column=left + int(columns[first]),
                    part=part,
                    is_nan=bool(np.isnan(values[faulty][first])),
                )
                faults.append(fault)
    return min(faults, default=None)


def _by_columns(tiles: Sequence[Any]) -> Iterator[Iterator[_Dense | _Stored]]:
    """For each range of columns, the entries of some tiles in pieces that fit in the cache."""
    if are_sparse(tiles):
        yield _stored_slabs(tiles)
        return
    row_spans, column_spans = cache_grid(tiles[0].shape)
    for columns in column_spans:
        boxes = [(rows, columns) for rows in row_spans]
        yield (_Dense(values=[block_of(tile, box) for tile in tiles], box=box) for box in boxes)


def _stored_slabs(tiles: Sequence[Any]) -> Iterator[_Stored]:
    pattern, values = aligned(tiles)
    width = pattern.shape[1]
    positions = pattern.matrix.tocoo(copy=False)
    edges = regular_edges(max(positions.nnz, 1), max(SLAB_ENTRIES, SLAB_ASPECT * width))
    for span in spans(edges):
        yield _Stored(
            values=[of_part[span] for of_part in values],
            rows=positions.row[span],
            columns=positions.col[span].astype(np.intp),
            width=width,
        )


def _moments(entries: _Dense | _Stored, *, fills_gaps: bool) -> ColumnMoments:
    """The moments of one piece, each of whose columns is centred on its own mean."""
    counts = entries.counts()
    gaps = np.isnan(entries.values[0]) if fills_gaps else None
    if gaps is not None and gaps.any():
        counts = counts - entries.sums(gaps).astype(int)
    else:
        gaps = None

    def take_off_means(values: Array) -> Array:
        if gaps is not None:
            values[gaps] = 0
        means = entries.sums(values) / np.maximum(counts, 1)
        values -= entries.spread(means)
        if gaps is not None:
            values[gaps] = 0
        return means

    means = []
    units = []
    centered = []
    for stored in entries.values:
        values = stored.astype(double_precision(stored.dtype))
        mean = take_off_means(values)
        unit = np.ones(len(mean))
        # Values in double precision have no digits to spare for the rounding of their mean, and
        # no range for their squares. So they are centred twice, and scaled.
        if values.dtype == stored.dtype:
            mean += take_off_means(values)
            unit = np.maximum(entries.sums(np.abs(values)), np.finfo(float).tiny)
            values *= entries.spread(1 / unit)
        means.append(mean)
        units.append(unit)
        centered.append(values)

    norms = np.sqrt([entries.sums((values.conj() * values).real) for values in centered])
    along = norms[0]
    if len(centered) > 1:
        inner_products = entries.sums((centered[0].conj() * centered[1]).real)
        along = inner_products / np.where(norms[0], norms[0], 1)
    return ColumnMoments(
        counts=counts, means=np.array(means), norms=norms * units, along=along * units[-1]
    )
