"""Fill the gaps of each point, linearly in time. That needs all of a point's steps at once."""

from dataclasses import replace

import numpy as np

from daskdual.arrays.boxes import Box, Edges
from daskdual.arrays.parts import Array
from daskdual.execution.graph import Node, inline, value
from daskdual.sources.source import Source


def filled(x: Array, times: Array, most: float) -> tuple[Array, Array]:
    """The rows without gaps, or all NaN if over `most` of one is missing, and each one's count."""
    missing = np.isnan(x)
    counts = missing.sum(axis=1)
    rows = np.flatnonzero((counts > 0) & (counts < len(times)))
    x = x.copy(order="K") if len(rows) else x
    with np.errstate(invalid="ignore"):  # an infinity, which the survey reports
        for row in rows:
            gaps, values = missing[row], x[row]
            if counts[row] > most * len(times):
                values[:] = np.nan
            else:
                values[gaps] = np.interp(times[gaps], times[~gaps], values[~gaps])
    return x, counts


def gapless(X: Source, bands: Edges, times: Array, most: float) -> Source:
    """X with its gaps filled, in chunks of some bands by all the steps."""
    shared, every = value(times), slice(0, len(times))

    def tile(box: Box) -> Node:
        return inline(_during, inline(filled, X.tile((box[0], every)), shared, most), box[1])

    edges, size = (bands, (0, len(times))), int(np.diff(bands).max()) * len(times)
    least = size * X.dtype.itemsize
    return replace(
        X, edges=edges, tile=tile, divisible=(), footprint=lambda x: X.footprint(max(x, least)) + x
    )


def _during(pair: tuple[Array, Array], steps: slice) -> Array:
    return pair[0][:, steps]
