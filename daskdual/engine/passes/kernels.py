"""What a task does with the tiles that it reads. A_k is one panel of a part."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from daskdual.arrays.boxes import Box
from daskdual.arrays.parts import Array
from daskdual.engine.passes.tsqr import Factored, Summary, carried_columns, total_norms
from daskdual.errors import InputError
from daskdual.linalg.householder import householder
from daskdual.linalg.implicit import ImplicitMatrix, norm_of
from daskdual.linalg.norms import column_norms, frobenius
from daskdual.linalg.products import multiply, project

PART_NAMES = ("standard", "infinitesimal")  # any further part is an infinitesimal one too


class Place(NamedTuple):
    """Where a tile lies in the matrix as it is swept, with its long side as rows."""

    part: int
    box: Box
    panel: slice  # the rows of the tile's panel
    columns: int  # of the whole matrix
    wide: bool  # the user's rows are these columns
    first_read: bool  # the tile has yet to be measured

    @property
    def rows_in_panel(self) -> slice:
        """The tile's rows, counted from the top of its panel."""
        rows, _ = self.box
        return slice(rows.start - self.panel.start, rows.stop - self.panel.start)


Tile: TypeAlias = tuple[Array, Place]


class Sums(NamedTuple):
    """The products of some tiles of a panel A_k. One that was not asked for is None."""

    right: Array | None  # A_k W
    left: Array | None  # Q* A_k
    norm: float


NO_SUMS = Sums(right=None, left=None, norm=0.0)


class LiftSums(NamedTuple):
    """The share of some panels in the small results of the lift's pass."""

    C: Array  # U_s* A_i
    A_i_norm: float
    T_norm: float  # of T = A_i V_s


def measure(tile: Array | ImplicitMatrix, place: Place) -> float:
    """The norm of a tile on its first read, and else 0.

    The norm proves the entries finite at no extra cost. If they are not, this raises.
    """
    if not place.first_read:
        return 0.0
    norm = norm_of(tile)
    if not math.isfinite(norm):
        raise _not_finite_error(np.asarray(tile), place)
    return norm


def _not_finite_error(tile: Array, place: Place) -> InputError:
    """Say why the norm of a tile is not finite, in the user's rows and columns."""
    name = PART_NAMES[min(place.part, len(PART_NAMES) - 1)]
    finite = np.isfinite(tile)
    if finite.all():
        return InputError(f"the norm of the {name} part overflows {tile.dtype}: rescale the data")
    i, j = np.unravel_index(np.argmin(finite), tile.shape)
    rows, columns = place.box
    row = rows.start + int(i)
    column = columns.start + int(j)
    if place.wide:
        row, column = column, row
    fault = "a NaN" if np.isnan(tile[i, j]) else "an infinity"
    return InputError(
        f"the {name} part has {fault} at row {row}, column {column} (counted from 0): "
        "fill in the missing values, or leave their rows out"
    )


def as_measured(tiles: Sequence[Tile]) -> list[Tile]:
    """Mark tiles so that their norms are not taken a second time."""
    return [(tile, place._replace(first_read=False)) for tile, place in tiles]


def accumulate(sums: Sums | None, tiles: Sequence[Tile], W: Array | None, Q: Array | None) -> Sums:
    """Add the share of some tiles to their panel's A_k W and Q* A_k. `sums` is left unchanged."""
    if sums is None:
        sums = NO_SUMS
    right = sums.right
    left = sums.left
    norm = sums.norm
    for index, (tile, place) in enumerate(tiles):
        norm = math.hypot(norm, measure(tile, place))
        rows = place.rows_in_panel
        _, columns = place.box
        in_place = index > 0  # until then, the totals are another task's result
        with np.errstate(over="ignore", invalid="ignore"):  # the root finds and names an overflow
            if W is not None:
                right = _add_piece(
                    right,
                    multiply(tile, W[columns]),
                    box=np.s_[rows, :],
                    shape=(place.panel.stop - place.panel.start, W.shape[1]),
                    in_place=in_place,
                )
            if Q is not None:
                left = _add_piece(
                    left,
                    project(Q[rows], tile),
                    box=np.s_[:, columns],
                    shape=(Q.shape[1], place.columns),
                    in_place=in_place,
                )
    return Sums(right=right, left=left, norm=norm)


def _add_piece(
    total: Array | None, piece: Array, *, box: Box, shape: tuple[int, int], in_place: bool
) -> Array:
    """Add a piece to a box of a total that has this shape, or is None for zero.

    The piece may be overwritten. The total may be so only if `in_place`.
    """
    if piece.shape == shape:
        return piece if total is None else np.add(piece, total, out=piece)
    if total is None:
        total = np.zeros_like(piece, shape=shape)
    elif not in_place:
        total = total.copy(order="K")
    total[box] += piece
    return total


def add_sums(terms: Sequence[Sums]) -> Sums:
    """Add up the products and the norms of several sets of tiles."""
    return Sums(
        right=_sum_if_present([term.right for term in terms]),
        left=_sum_if_present([term.left for term in terms]),
        norm=math.hypot(*(term.norm for term in terms)),
    )


def _sum_if_present(products: Sequence[Array | None]) -> Array | None:
    present = [product for product in products if product is not None]
    return _sum_arrays(present) if present else None


def _sum_arrays(arrays: Sequence[Array]) -> Array:
    """Sum arrays without the copy that starting from 0 would make."""
    return sum(arrays[1:], start=arrays[0])


def factor(sketches: Sequence[Sums]) -> Factored:
    """The QR of a panel's Y_s or, given the products of both parts, of its [Y_s | Y_i]."""
    Y = tall_product(sketches[0])
    if len(sketches) > 1:
        Y = _dual_sketch(A_s_W=Y, A_i_W=tall_product(sketches[1]))
    with np.errstate(over="ignore", invalid="ignore"):
        Z, R = householder(Y)
    return Z, Summary(R=R, carried=[], norms=[sums.norm for sums in sketches])


def _dual_sketch(A_s_W: Array, A_i_W: Array) -> Array:
    """Lay out [Y_s | Y_i] from the products of both parts."""
    width = A_i_W.shape[1]
    Y = np.empty((len(A_s_W), 2 * width), A_s_W.dtype, order="F")
    Y[:, :width] = A_s_W[:, :width]
    Y[:, width:] = A_i_W
    if A_s_W.shape[1] > width:  # W was dual, and these columns are A_s W_i
        Y[:, width:] += A_s_W[:, width:]
    return Y


def sweep_panel(parts: Sequence[Sequence[Tile]], W: Sequence[Array], width: int) -> Factored:
    """Factor A_k W = Z R and form Z* A_k, from one read. With no W, factor A_k itself.

    `parts` holds the panel's tiles of each part that is swept, and `W` a matrix for each.
    """
    if not W:
        return _factor_whole_panel(parts)
    Z, summary = _factor_sketch(parts, W)
    projections = [
        accumulate(sums=None, tiles=as_measured(tiles), W=None, Q=carried_columns(Z, part, width))
        for part, tiles in enumerate(parts)
    ]
    return Z, carry(summary.R, projections)._replace(norms=summary.norms)


def _factor_whole_panel(parts: Sequence[Sequence[Tile]]) -> Factored:
    panels = []
    for tiles in parts:
        [(A_k, place)] = tiles  # such a panel is one tile
        panels.append(Sums(right=A_k, left=None, norm=measure(A_k, place)))
    return factor(panels)


def _factor_sketch(parts: Sequence[Sequence[Tile]], W: Sequence[Array]) -> Factored:
    sketches = [
        accumulate(sums=None, tiles=tiles, W=W_of_part, Q=None)
        for tiles, W_of_part in zip(parts, W, strict=True)
    ]
    return factor(sketches)


def triangle(factored: Factored) -> Array:
    """The R of a factored panel."""
    _, summary = factored
    return summary.R


def norms(factored: Factored) -> Summary:
    """The norms of a factored panel, in a summary of nothing else."""
    _, summary = factored
    return summary._replace(R=np.empty(0))


def add_norms(terms: Sequence[Summary]) -> Summary:
    """Combine summaries that hold only norms into one for all their panels."""
    return terms[0]._replace(norms=total_norms(terms))


def carry(R: Array, projections: Sequence[Sums]) -> Summary:
    """A panel's summary without norms, from its R and the Z* A_k of each part."""
    carried = [sums.left for sums in projections if sums.left is not None]
    return Summary(R=R, carried=carried, norms=[])


def tall_product(sums: Sums) -> Array:
    """A panel's A_k W, such as T = A_i V_s."""
    assert sums.right is not None
    return sums.right


def tall_norms(sums: Sums) -> Array:
    """The norm of each column of a panel's A_k W."""
    return column_norms(tall_product(sums))


def hypot(norms: Sequence[Array]) -> Array:
    """The norms of the columns of a matrix, from those of its panels."""
    return np.asarray(np.hypot.reduce(norms))


def lift_sums(sums: Sums) -> LiftSums:
    """A panel's share of C = U_s* A_i, of ‖A_i‖ and of ‖T‖."""
    assert sums.left is not None
    return LiftSums(C=sums.left, A_i_norm=sums.norm, T_norm=frobenius(tall_product(sums)))


def add_lift_sums(terms: Sequence[LiftSums]) -> LiftSums:
    """Add up the shares of several panels in C = U_s* A_i, in ‖A_i‖ and in ‖T‖."""
    return LiftSums(
        C=_sum_arrays([term.C for term in terms]),
        A_i_norm=math.hypot(*(term.A_i_norm for term in terms)),
        T_norm=math.hypot(*(term.T_norm for term in terms)),
    )
