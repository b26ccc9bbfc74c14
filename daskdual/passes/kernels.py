"""What a task does with the tiles that it reads."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from daskdual.arrays.boxes import Box
from daskdual.arrays.parts import Array
from daskdual.dense.householder import householder
from daskdual.dense.krylov import Gram
from daskdual.dense.norms import frobenius
from daskdual.dense.operands import Operand, norm_of
from daskdual.dense.products import doubled, project, times
from daskdual.errors import InputError
from daskdual.passes.tsqr import Summary, carried_columns, total_norms
from daskdual.planning.steering import gram_rows

PARTS = ("standard", "infinitesimal")


class Place(NamedTuple):
    """Where a tile lies in the matrix as it is swept, with its long side as rows."""

    part: int
    box: Box
    panel: slice
    columns: int  # of the whole matrix
    wide: bool  # the user's rows are these columns
    first_read: bool


def measure(tile: Array | Operand, place: Place) -> float:
    """The norm of a tile on its first read. It proves the entries finite at no extra cost."""
    if not place.first_read:
        return 0.0
    norm = norm_of(tile)
    if math.isfinite(norm):
        return norm
    tile = np.asarray(tile)
    name, finite = PARTS[place.part], np.isfinite(tile)
    if finite.all():
        raise InputError(f"the norm of the {name} part overflows {tile.dtype}: rescale the data")
    index = np.unravel_index(np.argmin(finite), tile.shape)
    row, column = (span.start + int(j) for span, j in zip(place.box, index, strict=True))
    if place.wide:
        row, column = column, row
    what = "a NaN" if np.isnan(tile[index]) else "an infinity"
    raise InputError(
        f"the {name} part has {what} at row {row}, column {column} (counted from 0): "
        "fill in the missing values, or leave their rows out"
    )


class Sums(NamedTuple):
    """The products of some tiles of a panel A_k. One that was not asked for is None."""

    right: Array | None  # A_k W
    left: Array | None  # Q* A_k
    norm: float


Tile: TypeAlias = tuple[Array, Place]


def accumulate(sums: Sums | None, tiles: Sequence[Tile], W: Array | None, Q: Array | None) -> Sums:
    """Add the share of some tiles to the products of their panel."""
    right, left, norm = sums or (None, None, 0.0)
    for j, (tile, place) in enumerate(tiles):
        norm = math.hypot(norm, measure(tile, place))
        rows, columns = place.box
        rows = slice(rows.start - place.panel.start, rows.stop - place.panel.start)
        with np.errstate(over="ignore", invalid="ignore"):  # the root finds and names an overflow
            if W is not None:
                shape = (place.panel.stop - place.panel.start, W.shape[1])
                right = _added(right, times(tile, W[columns]), np.s_[rows, :], shape, j > 0)
            if Q is not None:
                shape = (Q.shape[1], place.columns)
                left = _added(left, project(Q[rows], tile), np.s_[:, columns], shape, j > 0)
    return Sums(right, left, norm)


def _added(
    total: Array | None, piece: Array, box: Box, shape: tuple[int, int], ours: bool
) -> Array:
    """The total with a piece added in a box. A total that is not `ours` must not change."""
    if piece.shape == shape:
        return piece if total is None else np.add(piece, total, out=piece)
    if total is None:
        total = np.zeros_like(piece, shape=shape)
    elif not ours:
        total = total.copy(order="K")
    total[box] += piece
    return total


def add_sums(terms: Sequence[Sums]) -> Sums:
    """The products of all the tiles that these cover."""
    right, left, norms = zip(*terms, strict=True)
    right_sum, left_sum = (None if x[0] is None else sum(x[1:], x[0]) for x in (right, left))
    return Sums(right_sum, left_sum, math.hypot(*norms))


def factor(sketches: Sequence[Sums]) -> tuple[Array, Summary]:
    """The QR of a panel's Y_s or, given the products of both parts, of its [Y_s | Y_i]."""
    Y, *rest = (sums.right for sums in sketches)
    assert Y is not None
    if rest and (A_i_W := rest[0]) is not None:
        width = A_i_W.shape[1]
        both = np.empty((len(Y), 2 * width), Y.dtype, order="F")
        both[:, :width], both[:, width:] = Y[:, :width], A_i_W
        if Y.shape[1] > width:  # W was dual, and these columns are A_s W_i
            both[:, width:] += Y[:, width:]
        Y = both
    with np.errstate(over="ignore", invalid="ignore"):
        Z, R = householder(Y)
    return Z, Summary(R, [], [sums.norm for sums in sketches])


def sweep_panel(
    parts: Sequence[Sequence[Tile]], W: Sequence[Array], width: int
) -> tuple[Array, Summary]:
    """Factor A_k W = Z R and form Z* A_k, from one read. With no W, factor A_k itself."""
    if not W:  # such a panel is one tile
        return factor([Sums(tile, None, measure(tile, place)) for ((tile, place),) in parts])
    Z, summary = factor([accumulate(None, *args, None) for args in zip(parts, W, strict=True)])
    measured = [
        [(tile, place._replace(first_read=False)) for tile, place in tiles] for tiles in parts
    ]
    projections = [
        accumulate(None, tiles, None, carried_columns(Z, part, width))
        for part, tiles in enumerate(measured)
    ]
    return Z, carry(summary.R, projections)._replace(norms=summary.norms)


def triangle(pair: tuple[Array, Summary]) -> Array:
    """The R of a factored panel."""
    return pair[1].R


def norms(pair: tuple[Array, Summary]) -> Summary:
    """The norms of a factored panel, in a summary of nothing else."""
    return pair[1]._replace(R=np.empty(0))


def add_norms(terms: Sequence[Summary]) -> Summary:
    """The norms of several panels."""
    return terms[0]._replace(norms=total_norms(terms))


def carry(R: Array, projections: Sequence[Sums]) -> Summary:
    """A panel's summary, from its R and the Z* A_k of a second read."""
    return Summary(R, [sums.left for sums in projections if sums.left is not None], [])


def tall_product(sums: Sums) -> Array:
    """A panel's A_k W, such as T = A_i V_s."""
    assert sums.right is not None
    return sums.right


def small_products(sums: Sums) -> tuple[Array, float, float]:
    """A panel's share of C = U_s* A_i, of ‖A_i‖ and of ‖T‖."""
    assert sums.left is not None
    return sums.left, sums.norm, tall_norm(sums)


def add_small(terms: Sequence[tuple[Array, float, float]]) -> tuple[Array, float, float]:
    """The share of several panels."""
    C, A_i, T = zip(*terms, strict=True)
    return sum(C[1:], C[0]), math.hypot(*A_i), math.hypot(*T)


def tall_norm(sums: Sums) -> float:
    """The norm of a panel's product."""
    return frobenius(tall_product(sums))


def hypot(norms: Sequence[float]) -> float:
    """The norm of several panels."""
    return math.hypot(*norms)


def gram(tiles: Sequence[Tile]) -> Gram:
    """A panel's share of A* A. It is scaled first, as squares overflow and underflow."""
    norm, (_, _, panel, n, _, _) = math.hypot(*(measure(*tile) for tile in tiles)), tiles[0][1]
    G = doubled(np.zeros((n, n), tiles[0][0].dtype))
    for start in range(panel.start, panel.stop, step := gram_rows(n)):
        slab = np.empty((min(step, panel.stop - start), n), G.dtype)
        for tile, place in tiles:
            rows, columns = place.box
            a, b = max(rows.start, start), min(rows.stop, start + step)
            if a < b:
                slab[a - start : b - start, columns] = tile[a - rows.start : b - rows.start]
        slab.view(float)[:] /= norm or 1
        G += project(slab, slab)
    return Gram(G, norm)


def add_grams(terms: Sequence[Gram]) -> Gram:
    """The share of several panels."""
    norm = math.hypot(*(term.norm for term in terms))
    first, *rest = (G * (size / (norm or 1)) ** 2 for G, size in terms)
    return Gram(sum(rest, first), norm)
