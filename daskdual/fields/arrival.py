"""Before new steps are added, see that they have arrived, and that the result covers them."""

import itertools
import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daskdual.arrays.boxes import spans
from daskdual.arrays.parts import Array
from daskdual.engine.execution.executors import open_executor
from daskdual.engine.execution.graph import reduce, task
from daskdual.engine.passes.each_tile import EachTile, decode_whole, tile_edges
from daskdual.engine.passes.opening import Matrices, open_operator
from daskdual.engine.passes.scratch import Scratch
from daskdual.engine.passes.temporary import TemporaryDirectory, TemporarySpace
from daskdual.engine.sources.block_matrix import BlockMatrix
from daskdual.engine.sources.dask_arrays import sources_of
from daskdual.engine.sources.source import Source
from daskdual.errors import DriftWarning, warn
from daskdual.fields.grid import Grid
from daskdual.fields.new_steps import DecodedSteps, NewSteps
from daskdual.fields.old_steps import agrees_with_sample, nearest_column
from daskdual.fields.preprocessing.matrix import gets_copy
from daskdual.fields.preprocessing.preprocessor import ConstantPoints
from daskdual.text.words import counted

log = logging.getLogger("daskdual")

# Of its own size: how far a constant point may be from its fit, by rounding in single precision.
STILL_CONSTANT = 1e-5
CHECKSUM_BLOCK_BYTES = 2**20  # of a tile are copied at a time


class _AsRecorded(NamedTuple):
    """What the result takes the points of one tile for."""

    valid: Array  # for each point, whether it has a row
    missing: Array | None  # for each point, whether it had no value at all
    constants: ConstantPoints | None
    functions: Array  # of time, at the tile's steps


class _Sighting(NamedTuple):
    """What some tiles of one variable show. Steps and points are counted within all its tiles."""

    revived: tuple[int, int] | None  # a step and a point at which one without a row has data
    gaps: Counter[int]  # by step, how many points with a row have no value
    checksums: Counter[int]  # by step


def arrived(steps: NewSteps, start: int, scratch: Scratch | None = None) -> NewSteps:
    """The steps without those at their end that are not there yet. They are new from `start` on.

    A step is not there if its chunks are absent, or if some variable has no value in it at all.
    Such an empty step among the others is left out too, unless the result's gaps are filled.
    The new steps come back with their gaps counted, and with a decoded copy where that pays.
    """
    if start >= len(steps):
        return steps
    steps = steps.with_data(steps.data.written(new_steps=len(steps) - start))
    if start >= len(steps):
        return steps
    new_values = steps.values(slice(start, len(steps)))
    steps = replace(steps, copy=_decoded(steps, new_values, start=start, scratch=scratch))

    gaps = np.zeros(len(steps), int)
    is_empty = np.zeros(len(steps), bool)
    sightings = [_look_at(steps, grid, start=start) for grid in steps.field.grids]
    for grid, sighting in zip(steps.field.grids, sightings, strict=True):
        if sighting.revived:
            step, point = sighting.revived
            first_point = steps.field.preprocessor.points_of(grid).start
            _warn_of_revived(steps, step=start + step, point=first_point + point)
        for step, count in sighting.gaps.items():
            gaps[start + step] += count
            is_empty[start + step] |= count == grid.row_count
    stop = 1 + int(np.flatnonzero(~is_empty).max(initial=-1))
    if stop < len(steps):
        log.warning(
            "leaving out %s at the end, with no values yet%s",
            counted(len(steps) - stop, "step"),
            "" if steps.times else ": without times, the next update must start with them",
        )
    checksums = _by_step(sightings, start=start, stop=stop)
    steps = replace(
        steps.with_data(steps.data.leading(stop)), gaps=gaps[:stop], checksums=checksums
    )
    return steps if steps.field.options.fills_gaps else steps.without(is_empty[:stop])


def are_as_they_arrived(steps: NewSteps, start: int, *, now: NewSteps, start_now: int) -> bool:
    """Whether the input, as it is `now`, has the times and the values of steps that have `arrived`.

    The new steps begin at `start` in the one, and at `start_now` in the other.
    """
    if steps.checksums is None or start >= len(steps):
        return True
    places = steps.data.first.step_numbers[start:] - start + start_now
    stop = int(places[-1]) + 1
    if stop > len(now):
        return False
    if steps.times and not (
        now.times and np.array_equal(now.times.values[places], steps.times.values[start:])
    ):
        return False
    now = now.with_data(now.data.leading(stop))
    sightings = [_look_at(now, grid, start=start_now) for grid in now.field.grids]
    checksums = _by_step(sightings, start=start_now, stop=stop)
    return np.array_equal(checksums[places], steps.checksums[start:])


def _by_step(sightings: Sequence[_Sighting], *, start: int, stop: int) -> Array:
    """The checksums of the steps before `stop`, by variable. Those before `start` are 0."""
    checksums = np.zeros((stop, len(sightings)), np.uint64)
    for step in range(start, stop):
        checksums[step] = [each.checksums[step - start] % 2**64 for each in sightings]
    return checksums


def may_have_gap_at_join(steps: NewSteps, *, start: int) -> bool:
    """Whether the first new step, `start`, or the last old one may lack a value that is filled.

    A fresh run interpolates across such a gap, where an update has only one side of it.
    """
    field = steps.field
    if not field.options.fills_gaps or steps.gaps is None:
        return False
    if steps.gaps[start]:
        return True
    if steps.times and not steps.go_by_times:  # any new sample may lie next to any old one
        return bool(field.filled or steps.gaps.any())
    if not field.filled:
        return False
    # A result does not know where its gaps were, so only the input can show that.
    if not (start and steps.go_by_times):
        return True
    if nearest_column(steps, start - 1) != len(field.time_axis) - 1:
        return True
    last_old = steps.preprocess(
        slice(start - 1, start), time_axis=field.time_axis.take(slice(-1, None))
    )
    # Values that have arrived since are not those that the result has filled in.
    return bool(np.isnan(last_old).any()) or not agrees_with_sample(steps, start - 1)


def with_gaps_filled(steps: NewSteps, *, start: int, scratch: Scratch | None) -> NewSteps:
    """Fill any gaps of the new steps once, into a copy. Else each batch would read them all."""
    if not steps.field.options.fills_gaps:
        return steps
    X = steps.filled(slice(start, len(steps)), fill_from=start)
    if steps.data.is_lazy:
        copy = _decoded(steps, X, start=start, scratch=scratch)
    else:
        (in_memory,) = sources_of(X.tile(X.whole).compute())
        copy = DecodedSteps(start=start, X=in_memory, directory=None)
    if copy is None:
        return steps
    return replace(steps, copy=copy._replace(is_filled=True, made_from=steps.copy))


def _decoded(
    steps: NewSteps, X: Source, *, start: int, scratch: Scratch | None
) -> DecodedSteps | None:
    """Decode X, the new steps, where that pays: an update reads them again and again, by points."""
    if not steps.data.is_lazy:
        return None
    with open_executor(lazy=True) as executor:
        space = TemporarySpace.of(scratch, executor.resources)
    if not gets_copy(X, fills_gaps=steps.field.options.fills_gaps, space=space):
        return None
    if scratch:
        scratch.create()
    directory = TemporaryDirectory(space)
    return DecodedSteps(start=start, X=decode_whole(X, directory), directory=directory)


def _look_at(steps: NewSteps, grid: Grid, *, start: int) -> _Sighting:
    """Read the new steps of one variable."""
    preprocessor = steps.field.preprocessor
    own_points = preprocessor.points_of(grid)
    X = steps.values(slice(start, len(steps))).sliced(axis=0, span=own_points)
    constants = None
    functions = np.empty((X.shape[1], 0))
    if preprocessor.constants:
        constants = preprocessor.constants.within(own_points)
        time_axis = steps.time_axis(start)
        functions = preprocessor.functions.extended(time_axis).at(time_axis)
        functions = functions[:, : constants.coefficients.shape[1]]

    step = EachTile(name="looking at the new steps")
    matrices = Matrices([BlockMatrix.of(X)], lazy=steps.data.is_lazy, upright=True)
    with open_operator(matrices, [step]) as A:
        looks = []
        for points, interval in itertools.product(*map(spans, tile_edges(A.panels))):
            expected = _AsRecorded(
                valid=grid.valid.ravel()[points],
                missing=None if grid.missing is None else grid.missing.ravel()[points],
                constants=constants.within(points) if constants else None,
                functions=functions[interval],
            )
            corner = interval.start, points.start
            looks.append(task(_sighting, X.tile((points, interval)), expected, corner))
        sighting: _Sighting = A.panels.run_pass(
            step.name, reduce(_combined, looks), width=len(looks)
        )
    return sighting


def _sighting(values: Array, expected: _AsRecorded, corner: tuple[int, int]) -> _Sighting:
    """Look at a tile of points × steps, whose first step and first point are the `corner`."""
    first_step, first_point = corner
    has_value = ~np.isnan(values)
    is_revived = np.zeros_like(has_value)
    if expected.missing is not None:
        is_revived[expected.missing] = has_value[expected.missing]
    if expected.constants:
        points, coefficients = expected.constants
        fit = coefficients @ expected.functions.T
        tolerance = STILL_CONSTANT * np.abs(coefficients).max(axis=1, keepdims=True)
        is_revived[points] = np.abs(values[points] - fit) > tolerance

    revived = None
    if is_revived.any():
        point, step = np.unravel_index(is_revived.argmax(), is_revived.shape)
        revived = first_step + int(step), first_point + int(point)
    gaps = np.count_nonzero(~has_value[expected.valid], axis=0)
    return _Sighting(
        revived=revived,
        gaps=Counter(dict(enumerate(gaps.tolist(), start=first_step))),
        checksums=Counter(dict(enumerate(_checksums(values, first_point), start=first_step))),
    )


def _checksums(values: Array, first_point: int) -> list[int]:
    """A sum for each step of a tile. Those of all its tiles add up, however the points are cut."""
    points, steps = values.shape
    word = np.dtype(f"u{min(values.itemsize, 4)}")  # which leaves a sum room for its carries
    words_per_value = values.itemsize // word.itemsize
    sums = np.zeros(steps * words_per_value, np.uint64)
    block = max(CHECKSUM_BLOCK_BYTES // (steps * values.itemsize), 1)
    for first in range(0, points, block):
        words = np.ascontiguousarray(values[first : first + block]).view(word)
        numbers = np.arange(len(words), dtype=np.uint64) + np.uint64(first_point + first)
        sums += (2 * numbers + 1) @ words
    weights = 2 * np.arange(words_per_value, dtype=np.uint64) + 1
    checksums: list[int] = (sums.reshape(steps, -1) @ weights).tolist()
    return checksums


def _combined(sightings: Sequence[_Sighting]) -> _Sighting:
    return _Sighting(
        revived=min((sighting.revived for sighting in sightings if sighting.revived), default=None),
        gaps=sum((sighting.gaps for sighting in sightings), start=Counter()),
        checksums=sum((sighting.checksums for sighting in sightings), start=Counter()),
    )


def _warn_of_revived(steps: NewSteps, *, step: int, point: int) -> None:
    variable, point_in_grid = steps.data.variable_of(point)
    warn(
        f"{variable.array.name or 'the field'} has data at "
        f"{variable.describe_place(step=step, point=point_in_grid)}, where the result has no row "
        "because that point was missing or constant: to take such points in, compute afresh",
        DriftWarning,
    )
