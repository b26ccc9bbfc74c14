"""The pass that finds the means and the deviations of the columns of both parts."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskdual.arrays.boxes import Box, spans
from daskdual.engine.execution.graph import reduce, task
from daskdual.engine.passes.each_tile import EachTile, tile_edges
from daskdual.engine.passes.opening import Matrices, open_operator
from daskdual.engine.planning.cut import STANDARD, Cut
from daskdual.engine.planning.step import Step
from daskdual.errors import InputError
from daskdual.tables.moments import ColumnMoments, Fault, first_fault, moments_of
from daskdual.tables.tiles import footprint

WORK_BYTES = 2**24  # the blocks that a task casts to double precision, and their products
MOMENT_BYTES = 64  # for each column
MOMENTS_HELD = 16  # by a thread: those of a merge, its work, and those that wait for another
FAN_IN = 4


@dataclass(frozen=True, kw_only=True)
class Survey(EachTile):
    """One task for each tile of the first part, which reads the same box of any other."""

    name: str = "means"
    is_wide: bool  # whether the planner cuts the columns into panels

    def task_memory(self, cut: Cut) -> int:
        """A tile of each part, the work on them, and the moments that wait to be merged."""
        height, width = cut.layout.tiles[0]
        shape = (min(height, cut.panel_height), min(width, cut.A_s.shape[1]))
        sizes = [max(cut.tile_size(0), part.size_of(shape)) for part in cut.parts]
        tiles = sum(map(footprint, cut.parts, sizes))
        columns = cut.panel_height if self.is_wide else cut.A_s.shape[1]
        return tiles + WORK_BYTES + MOMENTS_HELD * MOMENT_BYTES * columns


def planned_survey(X: Matrices) -> tuple[Matrices, list[Step]]:
    """What to plan the survey of X with. The tiles are cut to suit the larger part."""
    m, n = X.parts[STANDARD].shape
    larger_first = sorted(X.parts, key=lambda part: -part.nbytes)
    step = Survey(parts=tuple(range(len(X.parts))), is_wide=m < n)
    return X._replace(parts=larger_first), [step]


def survey(X: Matrices, *, fills_gaps: bool) -> ColumnMoments:
    """Read a matrix once for the moments of its columns, or refuse it for its first fault."""
    with open_operator(*planned_survey(X)) as A:
        panels = A.panels
        parts = [part.as_read_by(panels.executor.resources) for part in X.parts]
        edges = tile_edges(panels)
        row_spans, column_spans = map(spans, edges[::-1] if panels.transposed else edges)
        totals = []
        for columns in column_spans:
            boxes = [(rows, columns) for rows in row_spans]
            shares = [
                task(_survey_tile, [part.stored_tile(box) for part in parts], box, fills_gaps)
                for box in boxes
            ]
            totals.append(reduce(_merged, shares, fan_in=FAN_IN))
        width = len(row_spans) * len(column_spans)
        found = panels.run_pass(Survey.name, task(list, totals), width=width)

    if faults := [each for each in found if isinstance(each, Fault)]:
        raise min(faults).error()
    moments = ColumnMoments.beside(found)
    if not all(np.isfinite(values).all() for values in moments):
        raise InputError("the sums over a column overflow double precision: rescale the data")
    if not moments.counts.all():
        raise InputError(
            f"column {np.argmin(moments.counts)} (counted from 0) has no values, and so no mean "
            "to fill its gaps with: leave it out"
        )
    return moments


def _survey_tile(tiles: Sequence[Any], box: Box, fills_gaps: bool) -> ColumnMoments | Fault:
    moments = moments_of(tiles, fills_gaps=fills_gaps)
    if np.isfinite(moments.means).all():
        return moments
    return first_fault(tiles, box, fills_gaps=fills_gaps) or moments


def _merged(shares: Sequence[Any]) -> ColumnMoments | Fault:
    if faults := [each for each in shares if isinstance(each, Fault)]:
        return min(faults)
    total: ColumnMoments = functools.reduce(ColumnMoments.merged, shares)
    return total
