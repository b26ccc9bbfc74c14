"""The derivative of standardised rows, whose deviations σ move with a change.

If C is the change, prepared as the field was but not divided by σ, then A_i = C / σ − (dσ/σ) A_s.
The *rate* dσ/σ of a row is the coefficient of the regression of its C / σ on its A_s.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daskdual.arrays.boxes import Box, spans
from daskdual.arrays.parts import Array
from daskdual.engine.execution.graph import Node, inline, reduce, task, value
from daskdual.engine.execution.placement import Resources
from daskdual.engine.passes.each_tile import EachTile, tile_edges
from daskdual.engine.passes.opening import Matrices, open_operator
from daskdual.engine.sources.block_matrix import BlockMatrix
from daskdual.engine.sources.source import combined
from daskdual.linalg.norms import slabs
from daskdual.linalg.products import to_double_precision

CACHED_ENTRIES = 2**16  # are centred and multiplied while they are in the cache


class _Moments(NamedTuple):
    """What some steps of some rows show. The sums are taken about the means over those steps."""

    steps: int
    means: Array  # of A_s and of C, as 2 × rows
    sums: Array  # of Re(conj(A_s) A_s) and of Re(conj(A_s) C), as 2 × rows


def regression_slopes(A_s: BlockMatrix, C: BlockMatrix, *, lazy: bool) -> Array:
    """Read both matrices once, and return the real slope of each row of C on that of A_s."""
    step = EachTile(name="finding how the deviations change")
    pairs = _of_both(A_s, C, tile=lambda box, *tiles: task(_moments, *tiles))
    with open_operator(Matrices([pairs], lazy=lazy, upright=True), [step]) as A:
        (moments,) = A.panels.parts
        row_spans, step_spans = map(spans, tile_edges(A.panels))
        by_rows = [
            reduce(_merged, [moments.tile((rows, steps)) for steps in step_spans], fan_in=2)
            for rows in row_spans
        ]
        slopes = reduce(np.concatenate, [task(_slopes, total) for total in by_rows])
        width = len(row_spans) * len(step_spans)
        return np.asarray(A.panels.run_pass(step.name, slopes, width=width))


def standardized_change(
    A_s: BlockMatrix, C: BlockMatrix, *, scales: Array, rates: Array
) -> BlockMatrix:
    """A_i = scales · C − rates · A_s, a tile at a time. Both factors are rows × 1."""
    factors = value(np.hstack([scales, rates]).astype(np.finfo(C.dtype).dtype))
    return _of_both(A_s, C, tile=lambda box, *tiles: inline(_difference, *tiles, factors, box[0]))


def _of_both(
    A_s: BlockMatrix, C: BlockMatrix, *, tile: Callable[[Box, Node, Node], Node]
) -> BlockMatrix:
    """A matrix whose tiles are made of those of two others, each read as suits the workers."""

    def for_workers(resources: Resources) -> BlockMatrix:
        return _of_both(A_s.as_read_by(resources), C.as_read_by(resources), tile=tile)

    both = combined([A_s, C], tile=lambda box: tile(box, A_s.tile(box), C.tile(box)))
    return replace(BlockMatrix.of(both), for_workers=for_workers)


def _difference(A_s: Array, C: Array, factors: Array, rows: slice) -> Array:
    A_i: Array = C * factors[rows, :1]
    for span in slabs(A_i, CACHED_ENTRIES):
        A_i[span] -= A_s[span] * factors[rows, 1:][span]
    return A_i


def _moments(A_s: Array, C: Array) -> _Moments:
    m, n = A_s.shape
    means = np.empty((2, m), np.result_type(A_s, float))
    sums = np.empty((2, m))
    for rows in slabs(A_s, CACHED_ENTRIES):
        both = to_double_precision(np.stack([A_s[rows], C[rows]]))
        means[:, rows] = both.mean(axis=2)
        both -= means[:, rows, None]
        sums[:, rows] = np.vecdot(both[0], both).real
    return _Moments(steps=n, means=means, sums=sums)


def _merged(parts: Sequence[_Moments]) -> _Moments:
    """The moments over the steps of several tiles together, in which no large mean cancels."""
    steps = sum(part.steps for part in parts)
    means = np.sum([part.steps * part.means for part in parts], axis=0) / steps
    sums = np.zeros(means.shape)
    for part in parts:
        offsets = part.means - means
        sums += part.sums + part.steps * (offsets[0].conj() * offsets).real
    return _Moments(steps=steps, means=means, sums=sums)


def _slopes(total: _Moments) -> Array:
    squares, products = total.sums
    return np.asarray(products / squares)
