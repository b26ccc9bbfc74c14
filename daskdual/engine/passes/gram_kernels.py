"""What a task does to form a panel's share of A* A, or of A* A W. Neither needs a QR.

These only steer the sweeps, so they may run in single precision. Squares overflow and underflow
early, so each share is scaled.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from daskdual.arrays.boxes import regular_edges, spans
from daskdual.arrays.parts import Array
from daskdual.engine.passes.kernels import (
    Tile,
    accumulate,
    as_measured,
    measure,
    tall_product,
)
from daskdual.engine.planning.steering import gram_rows, single_precision_rows
from daskdual.linalg.products import multiply, project, to_double_precision


class Share(NamedTuple):
    """The share of some panels in A* A, or in W* A* A."""

    matrix: Array  # divided by the square of the scale
    scale: float
    norm: float  # of the panels, or 0 if an earlier read has measured them

    def relative_to(self, scale: float) -> Array:
        """The matrix as it is when divided by the square of another scale."""
        if scale == self.scale:
            return self.matrix
        return self.matrix * (self.scale / scale) ** 2


def add_shares(terms: Sequence[Share]) -> Share:
    """Add up the shares of several sets of panels."""
    scale = max(term.scale for term in terms)
    first, *others = (term.relative_to(scale) for term in terms)
    norm = math.hypot(*(term.norm for term in terms))
    return Share(matrix=sum(others, start=first), scale=scale, norm=norm)


def gram(tiles: Sequence[Tile], dtype: np.dtype[Any], known_norm: float | None) -> Share:
    """A panel's share of A* A, from products in a given dtype that add up in double precision."""
    norm = _measure_panel(tiles)
    scale = known_norm or norm
    _, place = tiles[0]
    n = place.columns
    total = to_double_precision(np.zeros((n, n), dtype))
    for slab in _scaled_slabs(tiles, dtype=dtype, scale=scale, height=gram_rows(n)):
        total += project(slab, slab)
    return Share(matrix=total, scale=scale, norm=norm)


def image(tiles: Sequence[Tile], W: Array, known_norm: float | None) -> Share:
    """A panel's (A_k W)* A_k, from products in the dtype of W."""
    norm = _measure_panel(tiles)
    scale = known_norm or norm
    first_tile, _ = tiles[0]
    if first_tile.dtype == W.dtype:  # then only the thin matrices are scaled
        tiles = as_measured(tiles)
        with np.errstate(over="ignore", invalid="ignore"):  # the client finds and names an overflow
            Y = tall_product(accumulate(sums=None, tiles=tiles, W=W, Q=None))
            matrix = accumulate(sums=None, tiles=tiles, W=None, Q=over_scale(Y, scale, out=Y)).left
            assert matrix is not None
            return Share(matrix=over_scale(matrix, scale, out=matrix), scale=scale, norm=norm)

    matrix = np.zeros(W.shape[::-1], W.dtype)
    height = single_precision_rows(*W.shape)
    for slab in _scaled_slabs(tiles, dtype=W.dtype, scale=scale, height=height):
        matrix += project(multiply(slab, W), slab)
    return Share(matrix=matrix, scale=scale, norm=norm)


def _measure_panel(tiles: Sequence[Tile]) -> float:
    return math.hypot(*(measure(tile, place) for tile, place in tiles))


def _scaled_slabs(
    tiles: Sequence[Tile], *, dtype: np.dtype[Any], scale: float, height: int
) -> Iterator[Array]:
    """Yield a panel over its scale in runs of whole rows. Each overwrites the one before."""
    first_tile, first_place = tiles[0]
    panel_height = first_place.panel.stop - first_place.panel.start
    height = math.ceil(panel_height / math.ceil(panel_height / height))  # so that none is short
    by_columns = abs(first_tile.strides[0]) < abs(first_tile.strides[1])
    buffer = np.empty((height, first_place.columns), dtype, order="F" if by_columns else "C")
    for rows in spans(regular_edges(panel_height, height)):
        for tile, place in tiles:
            tile_rows = place.rows_in_panel
            _, columns = place.box
            start = max(tile_rows.start, rows.start)
            stop = min(tile_rows.stop, rows.stop)
            if start < stop:
                in_tile = slice(start - tile_rows.start, stop - tile_rows.start)
                in_slab = slice(start - rows.start, stop - rows.start)
                over_scale(tile[in_tile], scale, out=buffer[in_slab, columns])
        yield buffer[: rows.stop - rows.start]


def over_scale(X: Array, scale: float, *, out: Array) -> Array:
    """Write X / scale to `out`, which may have another precision. A scale of 0 counts as 1."""
    tiny = float(np.finfo(X.dtype).tiny)
    scale = scale or 1.0
    if tiny < scale < 1 / tiny:
        np.multiply(X, 1 / scale, out=out, casting="same_kind")
    else:  # the reciprocal is out of the dtype's range, but its root is not
        root = scale**-0.5
        np.multiply(X * root, root, out=out, casting="same_kind")
    return out
