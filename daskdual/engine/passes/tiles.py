"""What any task does with the tiles that it reads: measure them, and multiply thin matrices.

A_k is one panel of a part.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from daskdual.arrays.boxes import Box
from daskdual.arrays.parts import Array
from daskdual.errors import InputError, NotFiniteError
from daskdual.linalg.implicit import STRIP_ENTRIES, ImplicitMatrix, norm_of
from daskdual.linalg.norms import slabs
from daskdual.linalg.products import multiply, project

PART_NAMES = ("standard", "infinitesimal")  # any further part is an infinitesimal one too


class Place(NamedTuple):
    """Where a tile lies in the matrix as it is cut into panels."""

    part: int
    box: Box
    panel: slice  # the rows of the tile's panel
    columns: int  # of the whole matrix
    transposed: bool  # the user's rows are these columns
    first_read: bool  # the tile has yet to be measured
    is_sparse: bool = False  # it may be formed only a slab of rows at a time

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


def measure(tile: Array | ImplicitMatrix, place: Place) -> float:
    """The norm of a tile on its first read, and else 0.

    The norm proves the entries finite at no extra cost. If they are not, this raises.
    """
    if not place.first_read:
        return 0.0
    norm = norm_of(tile)
    if not math.isfinite(norm):
        raise _not_finite_error(tile if place.is_sparse else np.asarray(tile), place)
    return norm


def _not_finite_error(tile: Any, place: Place) -> InputError:
    """Say why the norm of a tile is not finite, in the user's rows and columns."""
    name = PART_NAMES[min(place.part, len(PART_NAMES) - 1)]
    faulty = (span for span in slabs(tile, STRIP_ENTRIES) if not np.isfinite(tile[span]).all())
    span = next(faulty, None)
    if span is None:
        return InputError(f"the norm of the {name} part overflows {tile.dtype}: rescale the data")
    slab = tile[span]
    i, j = np.unravel_index(np.argmin(np.isfinite(slab)), slab.shape)
    rows, columns = place.box
    row = rows.start + span.start + int(i)
    column = columns.start + int(j)
    if place.transposed:
        row, column = column, row
    fault = "a NaN" if np.isnan(slab[i, j]) else "an infinity"
    return NotFiniteError(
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
    return sum_arrays(present) if present else None


def sum_arrays(arrays: Sequence[Array]) -> Array:
    """Sum arrays without the copy that starting from 0 would make."""
    return sum(arrays[1:], start=arrays[0])


def tall_product(sums: Sums) -> Array:
    """A panel's A_k W, such as T = A_i V_s."""
    assert sums.right is not None
    return sums.right
