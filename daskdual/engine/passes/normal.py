"""The product A* A W, which needs no QR, and the shares in which it and A* A are added up.

These only steer the sweeps, so they may run in single precision. Squares overflow and underflow
early, so each panel's share is scaled.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from daskdual.arrays.boxes import regular_edges, spans
from daskdual.arrays.parts import Array
from daskdual.engine.execution.graph import Node, reduce, task, value
from daskdual.engine.passes.panels import Panels
from daskdual.engine.passes.tiles import Tile, accumulate, as_measured, measure, tall_product
from daskdual.engine.planning.cut import STANDARD, Cut
from daskdual.linalg.products import (
    adjoint,
    multiply,
    project,
    single_precision,
)
from daskdual.linalg.rank import require_finite

SCALE_SLACK = 2**10  # a total is scaled anew only for a panel that is larger by more than this
SINGLE_SLAB_ENTRIES = 2**18  # stay in the cache from their cast to their second product
SINGLE_SLAB_ASPECT = 2  # rows for each column of W, under which a slab's product costs more


def casting_memory(cut: Cut, *, width: int) -> int:
    """The bytes of the slab that a task casts, to multiply a W in single precision."""
    single = single_precision(cut.A_s.dtype)
    if single == cut.A_s.dtype:
        return 0
    n = cut.A_s.shape[1]
    return min(cut.panel_height, _single_precision_rows(n, width)) * n * single.itemsize


def normal(A: Panels, W: Array, *, name: str) -> Array:
    """A_s* A_s W / ‖A_s‖², from one read whose products run in the dtype of W."""
    shared_W = value(W)
    shares = []
    for rows in A.rows:
        tiles = A.read_panel(STANDARD, rows, thin=True)
        share = task(image_of_panel, tiles, shared_W, A.norms.get(STANDARD))
        shares.append(share.in_slot(A.slot(rows)))
    return adjoint(add_up(A, shares, fan_in=A.layout.fan_in, name=name))


def add_up(A: Panels, shares: Sequence[Node], *, fan_in: int, name: str) -> Array:
    """Run the pass that adds up shares of A_s* A_s, and return their sum over ‖A_s‖²."""
    total = Share(*A.run_pass(name, reduce(add_shares, shares, fan_in=fan_in)))
    norm = A.norms.setdefault(STANDARD, total.norm)
    return require_finite(total.relative_to(norm))


# What the tasks do. A_k is one panel of A_s.


class Share(NamedTuple):
    """The share of some panels in A* A, or in W* A* A."""

    matrix: Array  # divided by the square of the scale
    scale: float
    norm: float  # of the panels, or 0 if an earlier read has measured them

    def scale_beside(self, size: float) -> float:
        """The scale at which to add panels of some size. It need only be about right."""
        return self.scale if size <= SCALE_SLACK * self.scale else size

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


def image_of_panel(tiles: Sequence[Tile], W: Array, known_norm: float | None) -> Share:
    """A panel's (A_k W)* A_k, from products in the dtype of W."""
    norm = measure_panel(tiles)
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
    height = _single_precision_rows(*W.shape)
    for slab in scaled_slabs(tiles, dtype=W.dtype, scale=scale, height=height):
        matrix += project(multiply(slab, W), slab)
    return Share(matrix=matrix, scale=scale, norm=norm)


def measure_panel(tiles: Sequence[Tile]) -> float:
    """The norm of a panel on its first read, and else 0."""
    return math.hypot(*(measure(tile, place) for tile, place in tiles))


def scaled_slabs(
    tiles: Sequence[Tile], *, dtype: np.dtype[Any], scale: float, height: int
) -> Iterator[Array]:
    """Yield a panel over its scale in slabs of whole rows. Each overwrites the one before."""
    first_tile, first_place = tiles[0]
    panel_height = first_place.panel.stop - first_place.panel.start
    height = math.ceil(panel_height / math.ceil(panel_height / height))  # so that none is short
    by_columns = not first_place.is_sparse and _lies_by_columns(first_tile[:2])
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


def _lies_by_columns(tile: Array) -> bool:
    return abs(tile.strides[0]) < abs(tile.strides[1])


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


def _single_precision_rows(n: int, width: int) -> int:
    """How many rows of a matrix with n columns are cast at a time, for a block of some width."""
    return max(SINGLE_SLAB_ASPECT * width, SINGLE_SLAB_ENTRIES // n)
