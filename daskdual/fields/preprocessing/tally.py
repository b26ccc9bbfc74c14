"""What the tasks of the survey do with the tiles of one swath of points."""

import functools
import operator
from collections.abc import Sequence
from contextlib import suppress
from typing import IO, NamedTuple

import numpy as np

from daskdual.arrays.boxes import regular_edges, spans
from daskdual.arrays.parts import Array
from daskdual.fields.preprocessing.copied import FieldCopy, in_blocks
from daskdual.fields.preprocessing.gaps import GapFiller
from daskdual.fields.preprocessing.regression import MEAN, Regression
from daskdual.fields.preprocessing.rows import RowTransform
from daskdual.fields.preprocessing.scaling import PointWeights

CACHED_ENTRIES = 2**16  # are gathered, summed and written while they are in the cache


class Settings(NamedTuple):
    """What all the tasks of a survey share."""

    regression: Regression
    weights: PointWeights | None
    gap_filler: GapFiller | None
    copy: FieldCopy | None


class Swath(NamedTuple):
    """A range of points that is surveyed together."""

    number: int
    points: slice
    sample_size: int  # its share of the rows that are sampled

    def weights(self, settings: Settings) -> Array | None:
        """The weight of each of the swath's points, unless all are 1."""
        return settings.weights[self.points] if settings.weights else None


class Interval(NamedTuple):
    """The steps of one tile."""

    number: int
    steps: slice


class FirstStep(NamedTuple):
    """What the first step of a swath shows. A point is *present* if it has a value and a weight."""

    present_count: int
    present: Array  # the numbers of those points, as blocks × points
    values: Array  # their values, as blocks × points
    absent: Array  # for each point, whether it has a weight but no value
    sampled: Array  # the numbers of the points whose rows are sampled

    @classmethod
    def of(cls, values: Array, swath: Swath, weights: Array | None) -> "FirstStep":
        """Look at the values of all the points of a swath."""
        missing = np.isnan(values)
        wanted = True if weights is None else weights > 0
        present = np.flatnonzero(~missing & wanted)
        generator = np.random.default_rng(swath.number)
        sampled = generator.choice(present, min(swath.sample_size, len(present)), replace=False)
        blocks = in_blocks(present) if len(present) else np.empty((0, 1), int)
        return cls(
            present_count=len(present),
            present=blocks,
            values=values[blocks],
            absent=missing & wanted,
            sampled=np.sort(sampled),
        )


class Tally(NamedTuple):
    """What some tiles of a swath show. A tally of no tiles knows only the first step."""

    first_step: FirstStep
    sums: Array | None = None  # of the regression, as blocks × sums × points
    appeared: Array | bool = False  # for each point, whether it was absent and then had a value
    sampled_values: Sequence[Array] = ()  # one matrix for each tile
    gap_counts: Array | None = None  # for each point, how many of its values were filled


class SwathSummary(NamedTuple):
    """What the client learns of a swath. A *faulty* point has a gap, or an infinite value."""

    valid_bits: Array  # for each point, whether it is a row, packed into bytes
    present_count: int
    faulty_count: int
    first_faulty: int
    filled_count: int  # of values
    sampled_rows: Array  # counted within the swath
    sampled_values: Array  # of A_s
    constant_points: Array  # that standardising has left out, counted within the swath
    constant_fit: Array  # their coefficients, as points × functions
    faint_count: int  # of the standardised rows that vary only in their last bits


def add_tile(
    before: Tally | None, values: Array, settings: Settings, swath: Swath, interval: Interval
) -> Tally:
    """Add a tile to the tally of its swath, and write it to any copy. The first has no tally."""
    gap_counts = None
    if settings.gap_filler:
        values, gap_counts = settings.gap_filler.fill(values)
    if before is None:
        before = Tally(FirstStep.of(values[:, 0], swath, weights=swath.weights(settings)))
    first_step = before.first_step
    appeared = before.appeared
    if first_step.absent.any():
        appeared = appeared | (first_step.absent & ~np.isnan(values).all(axis=1))

    regression = settings.regression.during(interval.steps)
    sums = None
    if settings.copy and first_step.present_count:
        block_count, block_width = first_step.present.shape
        writing = settings.copy.tiles.writing(
            (swath.number, interval.number), shape=(block_count, values.shape[1], block_width)
        )
        with suppress(OSError), writing as file:  # the job can do without a copy
            sums = _add_sums(before, values, regression, file=file)
    if sums is None:
        sums = _add_sums(before, values, regression, file=None)
    return Tally(
        first_step=first_step,
        sums=sums,
        appeared=appeared,
        sampled_values=[*before.sampled_values, values[first_step.sampled]],
        gap_counts=gap_counts,
    )


def _add_sums(
    before: Tally, values: Array, regression: Regression, file: IO[bytes] | None
) -> Array:
    """The sums of a tally plus those of a tile, whose changes go to the file on the way."""
    present = before.first_step.present
    block_count, block_width = present.shape
    frames = values.T
    sums = np.empty((block_count, regression.sum_count, block_width), np.result_type(values, float))
    block_entries = block_width * max(len(frames), regression.sum_count)
    blocks_at_once = max(1, CACHED_ENTRIES // block_entries)
    with np.errstate(invalid="ignore", over="ignore"):
        for blocks in spans(regular_edges(block_count, blocks_at_once)):
            if frames.flags.c_contiguous:  # or `take` would first copy the whole tile
                gathered = frames.take(present[blocks], axis=1).swapaxes(0, 1)
            else:
                gathered = values[present[blocks]].mT
            changes = np.subtract(gathered, before.first_step.values[blocks, None], order="C")
            earlier = 0 if before.sums is None else before.sums[blocks]
            np.add(earlier, regression.sums(changes), out=sums[blocks])
            if file:
                file.write(changes.data)
    return sums


def empty_tally(of_first_tile: Tally) -> Tally:
    """A tally of no tiles, from which other chains of tasks add up a swath side by side."""
    return Tally(of_first_tile.first_step)


def add_tallies(tallies: Sequence[Tally]) -> Tally:
    """Combine the tallies of consecutive ranges of steps."""
    first, *later = (tally.sums for tally in tallies if tally.sums is not None)
    with np.errstate(invalid="ignore", over="ignore"):
        sums = sum(later, first)
    return Tally(
        first_step=tallies[0].first_step,
        sums=sums,
        appeared=functools.reduce(operator.or_, (tally.appeared for tally in tallies)),
        sampled_values=[values for tally in tallies for values in tally.sampled_values],
    )


def swath_records(total: Tally, settings: Settings, swath: Swath) -> Array:
    """The row records of a swath, from the tally of all its tiles."""
    records = _records_of_present(total, settings, weights=swath.weights(settings))
    if settings.regression.standardized:
        return records.compress(~settings.regression.is_constant(records))
    return records


def _records_of_present(total: Tally, settings: Settings, weights: Array | None) -> Array:
    assert total.sums is not None
    first_step = total.first_step
    unpadded = slice(first_step.present_count)
    sums_by_point = total.sums.swapaxes(0, 1).reshape(total.sums.shape[1], -1)
    return settings.regression.solve(
        points=first_step.present.ravel()[unpadded],
        first=first_step.values.ravel()[unpadded],
        sums=sums_by_point[:, unpadded],
        weights=weights,
    )


def summarise_swath(total: Tally, settings: Settings, records: Array) -> list[SwathSummary]:
    """The summary of a swath, in a list to which those of other swaths are joined."""
    assert total.sums is not None
    first_step = total.first_step
    faulty = first_step.absent & total.appeared
    needed = total.sums if settings.regression.needs_squares else total.sums[:, MEAN:]
    faulty[first_step.present[~np.isfinite(needed).all(axis=1)]] = True
    valid = np.zeros_like(faulty)
    valid[records["point"]] = True

    usable = valid[first_step.sampled] & ~faulty.any()
    sampled_rows = np.searchsorted(records["point"], first_step.sampled[usable])
    sampled_values = np.hstack(total.sampled_values)[usable]
    if usable.any():
        transform = RowTransform.of(
            settings.regression, records[sampled_rows], use="standard", from_copy=False
        )
        sampled_values = transform.apply(sampled_values)

    regression = settings.regression
    constant = records[:0]
    if len(records) < first_step.present_count:
        present = _records_of_present(total, settings, weights=None)
        constant = present.compress(regression.is_constant(present))
    faint = regression.standardized and regression.is_faint(records)

    summary = SwathSummary(
        valid_bits=np.packbits(valid),
        present_count=first_step.present_count,
        faulty_count=int(faulty.sum()),
        first_faulty=int(faulty.argmax()),
        filled_count=0 if total.gap_counts is None else int(total.gap_counts[valid].sum()),
        sampled_rows=sampled_rows,
        sampled_values=sampled_values,
        constant_points=constant["point"].copy(),
        constant_fit=constant["coefficients"].copy(),
        faint_count=int(np.count_nonzero(faint)),
    )
    return [summary]
