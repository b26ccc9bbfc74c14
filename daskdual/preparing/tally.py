"""What the tasks of a survey do with the tiles of one band of points."""

from collections.abc import Sequence
from contextlib import suppress
from typing import IO, Any, NamedTuple

import numpy as np

from daskdual.arrays.boxes import regular_edges, spans
from daskdual.arrays.parts import Array
from daskdual.preparing.copy import Copy, blocks
from daskdual.preparing.gaps import filled
from daskdual.preparing.preparation import Preparation

MOST_MISSING = 0.5  # of a point's steps, for its gaps to be filled
CACHED = 2**16  # entries that are worked on at once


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


class Start(NamedTuple):
    """What its first step shows."""

    held: int  # how many points have a value, and a weight
    points: Array  # those, in the blocks of the copy
    first: Array  # their values, likewise
    absent: Array  # which points have a weight, but no value
    sampled: Array  # points

    @classmethod
    def of(cls, step: Array, band: Band) -> "Start":
        """From the values of that step."""
        missing, wanted = np.isnan(step), True if band.weights is None else band.weights > 0
        points = np.flatnonzero(~missing & wanted)
        draw = np.random.default_rng(band.number).choice
        sampled = np.sort(draw(points, min(band.quota, len(points)), replace=False))
        blocked = blocks(points) if len(points) else np.empty((0, 1), int)
        return cls(len(points), blocked, step[blocked], missing & wanted, sampled)


class Tally(NamedTuple):
    """What some of its tiles show. Without any, it is only a start."""

    start: Start
    sums: Array | None = None  # blocks × sums × points
    appeared: Array | bool = False  # which absent points have had a value
    values: Sequence[Array] = ()  # of the sampled points, for each tile
    gaps: Array | None = None  # how many steps each point lacked

    def held(self) -> tuple[Array, Array, Array]:
        """The points that are held, their first values, and their sums."""
        assert self.sums is not None
        count, points, first, *_ = self.start
        sums = self.sums.swapaxes(0, 1).reshape(self.sums.shape[1], -1)
        return points.ravel()[:count], first.ravel()[:count], sums[:, :count]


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
    """Add a tile to the tally of its band, and write its copy. The first tile has none `before`."""
    preparation, gaps = band.preparation.during(steps), None
    if band.times is not None:
        x, gaps = filled(x, band.times, MOST_MISSING)
    before = before or Tally(Start.of(x[:, 0], band))
    start, sums, appeared = before.start, None, before.appeared
    if start.absent.any():
        appeared = appeared | (start.absent & ~np.isnan(x).all(axis=1))
    if band.copy and start.held:
        with suppress(OSError), band.copy.writing(band.number, run) as file:  # it is not needed
            sums = _sums(before, x, preparation, file)
    sums = _sums(before, x, preparation, None) if sums is None else sums
    return Tally(start, sums, appeared, [*before.values, x[start.sampled]], gaps)


def _sums(before: Tally, x: Array, preparation: Preparation, file: IO[bytes] | None) -> Array:
    (_, points, first, *_), frames = before.start, x.T
    sums = np.empty((len(points), preparation.sums, points.shape[1]), np.result_type(x, float))
    together = max(1, CACHED // (points.shape[1] * max(len(frames), preparation.sums)))
    with np.errstate(invalid="ignore", over="ignore"):
        for some in spans(regular_edges(len(points), together)):
            if frames.flags.c_contiguous:  # or `take` would first make it so
                values = frames.take(points[some], axis=1).swapaxes(0, 1)
            else:
                values = x[points[some]].mT
            changes = np.subtract(values, first[some, None], order="C")
            earlier = 0 if before.sums is None else before.sums[some]
            np.add(earlier, preparation.probe(changes), out=sums[some])
            if file:
                file.write(changes.data)
    return sums


def only_start(opening: Tally) -> Tally:
    """From which other runs of steps are tallied, side by side."""
    return Tally(opening.start)


def add_tallies(tallies: Sequence[Tally]) -> Tally:
    """That of consecutive runs of steps."""
    starts, sums, appeared, values, _ = zip(*tallies, strict=True)
    with np.errstate(invalid="ignore", over="ignore"):
        total = sum(sums[1:], sums[0])
    return Tally(starts[0], total, np.any(appeared, axis=0), [x for some in values for x in some])


def band_rows(band: Band, total: Tally) -> Array:
    """The records of its rows."""
    return band.preparation.rows(*total.held(), band.weights)


def summarise(band: Band, total: Tally, rows: Array) -> list[Summary]:
    """Its summary, in a list of one."""
    (held, points, _, absent, sampled), sums, appeared, values, gaps = total
    assert sums is not None
    broken, valid = absent & appeared, np.zeros_like(absent)
    broken[points[~np.isfinite(sums).all(axis=1)]] = True
    valid[rows["point"]] = True
    kept, preparation = valid[sampled] & ~broken.any(), band.preparation
    sampled = np.searchsorted(rows["point"], sampled[kept])
    sample = np.hstack(values)[kept]
    if kept.any():
        sample = preparation.terms(rows[sampled], "values").apply(sample)
    counts = broken.sum(), broken.argmax(), 0 if gaps is None else gaps[valid].sum()
    faults, first, mended = map(int, counts)
    return [Summary(np.packbits(valid), held, faults, first, mended, sampled, sample)]
