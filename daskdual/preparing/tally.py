"""What the tasks of a survey do with the tiles of one band of points."""

from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from typing import IO, Any, NamedTuple

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.preparing.copy import Copy, blocks, write_block
from daskdual.preparing.gaps import filled
from daskdual.preparing.preparation import SEEN, Preparation, added

MOST_MISSING = 0.5  # of a point's steps, for its gaps to be filled


class Band(NamedTuple):
    """A band, with what all of its tasks need."""

    preparation: Preparation
    weights: Array | None
    times: Array | None  # if gaps are to be filled
    copy: Copy | None
    number: int
    quota: int  # of sampled rows

    @classmethod
    def of(cls, shared: Sequence[Any], number: int, points: slice, quota: int) -> "Band":
        """From what all bands share."""
        preparation, weights, times, copy = shared
        return cls(preparation, weights and weights.of(points), times, copy, number, quota)


class Tally(NamedTuple):
    """What some of its tiles show."""

    present: Array  # which points have values
    sums: Array  # of those
    sampled: Array  # points
    values: list[Array]  # of those, for each tile
    gaps: Array | None  # how many steps each point lacked

    def over(self, points: Array | bool = True) -> Array:
        """The sums of those points and more: by default of all."""
        own = self.present[np.broadcast_to(points, self.present.shape)]
        if own.all():
            return self.sums
        sums = np.zeros((len(self.sums), len(own)), self.sums.dtype)
        sums[:, own] = self.sums
        return sums


class Summary(NamedTuple):
    """What the client learns of it."""

    valid: Array  # in bits
    held: int  # the points in the copy
    broken: int
    first_broken: int
    filled: int  # values
    sampled: Array  # rows, counted within the band
    sample: Array


def tally(before: Tally | None, x: Array, band: Band, run: int, steps: slice) -> Tally:
    """Add a tile to the tally of its band, and write its copy."""
    preparation, gaps = band.preparation.during(steps), None
    if band.times is not None:
        x, gaps = filled(x, band.times, MOST_MISSING)
    missing = np.isnan(x[:, 0])
    present = ~np.asarray(np.isnan(x).all(axis=1) if missing.any() else missing)
    present = present if band.weights is None else present & (band.weights > 0)
    points, sums = np.flatnonzero(present), None
    if band.copy and len(points):
        with suppress(OSError), band.copy.writing(band.number, run) as file:  # it is not needed
            sums = _sums(x, points, preparation, file)
    sums = _sums(x, points, preparation, None) if sums is None else sums
    # Every tile of a band without gaps draws the same ones.
    draw = np.random.default_rng(band.number).choice
    sampled = np.sort(draw(points, min(band.quota, len(points)), replace=False))
    here = Tally(present, sums, sampled, [x[sampled]], gaps)
    return _joined(before, here, ours=True) if before else here


def _sums(x: Array, points: Array, preparation: Preparation, file: IO[bytes] | None) -> Array:
    frames, every = x.T, blocks(points) if len(points) else np.empty((0, 0), int)
    sums = np.empty((preparation.sums, *every.shape), np.result_type(x, float))
    with np.errstate(invalid="ignore", over="ignore"):
        for j, block in enumerate(every):
            # `take` would first make all of an array contiguous.
            values = frames.take(block, axis=1) if frames.flags.c_contiguous else x[block].T
            sums[:, j] = preparation.probe(values)
            if file:
                write_block(file, values)
    return sums.reshape(len(sums), -1)[:, : len(points)]


def add_tallies(tallies: Sequence[Tally]) -> Tally:
    """That of consecutive runs of steps."""
    return reduce(_joined, tallies)


def _joined(a: Tally, b: Tally, ours: bool = False) -> Tally:
    """The sums of b may be overwritten if they are `ours`."""
    present = a.present | b.present
    early, late = a.over(present), b.over(present)
    sums = added(early, late, out=late if ours else None)
    return Tally(present, sums, a.sampled, [*a.values, *b.values], a.gaps)


def band_rows(band: Band, total: Tally) -> Array:
    """The records of its rows."""
    return band.preparation.rows(total.over(), band.weights)


def summarise(band: Band, total: Tally, rows: Array) -> list[Summary]:
    """Its summary, in a list of one."""
    preparation, sums, (_, _, points, values, gaps) = band.preparation, total.over(), total
    broken, valid = preparation.broken(sums), np.zeros(sums.shape[1], bool)
    valid[rows["point"]] = True
    sampled, sample = points[:0], np.empty((0, len(preparation.functions)), preparation.dtype)
    if valid[points].any() and not broken.any():
        sampled = np.searchsorted(rows["point"], points[valid[points]])
        sample = preparation.terms(rows[sampled], "values").apply(np.hstack(values)[valid[points]])
    counts = np.count_nonzero(sums[SEEN]), broken.sum(), broken.argmax()
    held, faults, first, mended = map(int, (*counts, 0 if gaps is None else gaps[valid].sum()))
    return [Summary(np.packbits(valid), held, faults, first, mended, sampled, sample)]
