"""The tiles of a centred matrix, which multiply thin matrices without being formed.

Each mean is split in two. Its *shift* is taken off the entries, and the *rest* off the products, as
a matrix of rank one. The rest is at most a few deviations, so little cancels there.
"""

import itertools
import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.sizeof import sizeof

from daskdual.arrays.boxes import Box, regular_edges, spans
from daskdual.arrays.parts import Array
from daskdual.engine.sources.block_matrix import BlockMatrix
from daskdual.linalg.implicit import ImplicitMatrix
from daskdual.linalg.norms import frobenius, frobenius_of_blocks
from daskdual.linalg.products import to_double_precision
from daskdual.linalg.sparse import SparseTile

BLOCK_ENTRIES = 2**17  # of a block, which stays in the cache from being formed to being multiplied
BLOCK_COLUMNS = 1024  # or more, in a tile with few rows
EVERY = slice(None)
SPARSE_COPIES = 4  # of a sparse tile, as it is shifted and aligned with another


@dataclass(frozen=True, kw_only=True)
class Centering:
    """How a part of a centred matrix is made from a tile T of that part, and a tile T_s of X_s.

    It is ((T − shift) − (T_s − standard_shift) · ratio − rest) · weight, and 0 in a gap of T_s.
    Each vector has an entry for each column, in the dtype of the matrix.
    """

    shift: Array
    rest: Array
    weight: Array | None = None
    standard_shift: Array | None = None
    ratio: Array | None = None
    has_gaps: bool = False
    of_operator: bool = False

    def of_columns(self, span: slice) -> "Centering":
        """The centring of a range of columns."""
        vectors: dict[str, Any] = {
            name: each[span] for name, each in vars(self).items() if isinstance(each, np.ndarray)
        }
        return replace(self, **vectors)


def footprint(part: BlockMatrix, size: int) -> int:
    """The bytes that it takes to read a tile of X of some size, and to work on its entries."""
    if not part.sparsity:
        return part.footprint(size)
    size = min(size, part.nbytes)  # beside a dense part, the size is that of a dense tile
    return part.footprint(size) + SPARSE_COPIES * size


def centered_tile(tiles: Sequence[Any], centering: Centering, columns: slice) -> "CenteredTile":
    """Centre the first of some tiles. The last is that of X_s, if the `centering` needs one."""
    centering = centering.of_columns(columns)
    if len(tiles) == 1 and not centering.has_gaps and not centering.shift.any():
        return CenteredTile(tiles[0], centering)
    if are_sparse(tiles):
        return CenteredTile(_shifted_sparse(tiles, centering), centering)
    return CenteredTile(_ShiftedDense(tiles, centering), centering)


class _InBlocks(ImplicitMatrix):
    """A matrix of which any box can be formed alone."""

    @abstractmethod
    def block(self, box: Box) -> Array:
        """Form a box of the matrix as a new array."""

    def blocks(self) -> Iterator[tuple[Box, Array]]:
        """Form the matrix in blocks that fit in the cache, each with its place."""
        return ((box, self.block(box)) for box in itertools.product(*cache_grid(self.shape)))

    def rows(self, span: slice) -> Array:
        return self.block((span, EVERY))

    def columns(self, span: slice) -> Array:
        return self.block((EVERY, span))


@dataclass
class CenteredTile(_InBlocks):
    """A shifted tile less the rest of its means, with a weight for each column."""

    shifted: Any  # an array or an implicit matrix
    centering: Centering

    def __post_init__(self) -> None:
        self.rest = self.centering.rest
        self.weight = self.centering.weight
        self.shape = self.shifted.shape
        self.dtype = self.shifted.dtype

    def __sizeof__(self) -> int:
        """The bytes by which Dask decides whether to spill a tile of a decoded copy."""
        return int(sizeof(self.shifted))

    def premultiply(self, thin: Array) -> Array:
        """The product thin · A."""
        product: Array = thin @ self.shifted
        totals = thin.sum(axis=1, dtype=np.result_type(thin, float)).astype(product.dtype)
        product -= np.outer(totals, self.rest)
        if self.weight is not None:
            product *= self.weight
        return product

    def premultiply_transpose(self, thin: Array) -> Array:
        """The product thin · Aᵀ."""
        if self.weight is not None:
            thin = thin * self.weight
        product: Array = thin @ self.shifted.T
        product -= (thin @ self.rest)[:, None]
        return product

    def block(self, box: Box) -> Array:
        """Form a box of the matrix as a new array."""
        _, columns = box
        block = block_of(self.shifted, box)
        is_view = isinstance(self.shifted, np.ndarray)
        block = np.subtract(block, self.rest[columns], out=None if is_view else block)
        if self.weight is not None:
            block *= self.weight[columns]
        return block

    def norm(self) -> float:
        """The Frobenius norm. That of a linear operator is only a generous guess."""
        if self.centering.of_operator:
            return float(self.shifted.norm())
        if not isinstance(self.shifted, SparseTile):
            return frobenius_of_blocks(block for _, block in self.blocks())
        m, n = self.shape
        rest = to_double_precision(self.rest)
        weight = np.ones(n, self.dtype) if self.weight is None else self.weight
        stored = self.shifted.matrix.tocoo(copy=False)
        zeros = np.full(n, m)
        norms = []
        for span in spans(regular_edges(stored.nnz, max(BLOCK_ENTRIES, n))):
            columns = stored.col[span].astype(np.intp)
            zeros -= np.bincount(columns, minlength=n)
            values = stored.data[span] - rest.take(columns)
            if self.weight is not None:
                values *= weight.take(columns)
            norms.append(frobenius(values[None]))
        return math.hypot(*norms, frobenius((np.sqrt(zeros) * rest * weight)[None]))


@dataclass
class _ShiftedDense(_InBlocks):
    """A dense tile less its shifts, which is formed only a block at a time, in the cache."""

    tiles: Sequence[Any]
    centering: Centering

    def __post_init__(self) -> None:
        self.shape = self.tiles[0].shape
        self.dtype = self.tiles[0].dtype

    def block(self, box: Box) -> Array:
        _, columns = box
        centering = self.centering.of_columns(columns)
        blocks = [block_of(tile, box) for tile in self.tiles]
        shifted: Array = blocks[0] - centering.shift
        if centering.ratio is not None:
            shifted -= (blocks[-1] - centering.standard_shift) * centering.ratio
        if centering.has_gaps:
            np.copyto(shifted, centering.rest, where=np.isnan(blocks[-1]))
        return shifted

    def premultiply(self, thin: Array) -> Array:
        product = np.zeros((len(thin), self.shape[1]), np.result_type(thin, self.dtype))
        for (rows, columns), block in self.blocks():
            product[:, columns] += thin[:, rows] @ block
        return product

    def premultiply_transpose(self, thin: Array) -> Array:
        product = np.zeros((len(thin), self.shape[0]), np.result_type(thin, self.dtype))
        for (rows, columns), block in self.blocks():
            product[:, rows] += thin[:, columns] @ block.T
        return product


def _shifted_sparse(tiles: Sequence[SparseTile], centering: Centering) -> SparseTile:
    """A sparse tile less its shifts. A column that has one is almost full."""
    shifts = (centering.shift, centering.standard_shift)
    pattern, values = aligned(list(map(_less_row, tiles, shifts)))
    data = values[0]
    if centering.ratio is not None:
        data = data - values[-1] * centering.ratio[pattern.entry_columns()]
    if centering.has_gaps:
        gaps = np.isnan(values[-1])
        data = data.copy()
        data[gaps] = centering.rest[pattern.entry_columns()[gaps]]
    return pattern.with_entries(data)


def _less_row(tile: SparseTile, row: Array | None) -> SparseTile:
    """Subtract a row, most of which is zero, from each row of a sparse tile."""
    from scipy.sparse import csr_array

    if row is None or not row.any():
        return tile
    m, _ = tile.shape
    columns = np.flatnonzero(row)
    index_dtype = np.result_type(tile.matrix.indices, np.min_scalar_type(-m * len(columns) - 1))
    indices = np.tile(columns.astype(index_dtype), m)
    pointers = np.arange(m + 1, dtype=index_dtype) * len(columns)
    repeated = csr_array((np.tile(row[columns], m), indices, pointers), shape=tile.shape)
    return SparseTile(tile.matrix - repeated)


def aligned(tiles: Sequence[SparseTile]) -> tuple[SparseTile, list[Array]]:
    """The joint pattern of one or two sparse tiles, and the values of each on it."""
    if len(tiles) == 1:
        return tiles[0], [tiles[0].matrix.data]
    # The real and the imaginary part of the sum number the entries of each, from 1.
    first, second = (tile.with_entries(np.arange(1.0, tile.matrix.nnz + 1)) for tile in tiles)
    union = first.matrix + 1j * second.matrix
    values = [
        np.insert(tile.matrix.data, 0, 0)[numbers.astype(np.intp)]
        for tile, numbers in zip(tiles, (union.data.real, union.data.imag), strict=True)
    ]
    return SparseTile(union), values


def are_sparse(tiles: Sequence[Any]) -> bool:
    """Whether all of some tiles are known by their stored entries."""
    return all(isinstance(tile, SparseTile) for tile in tiles)


def block_of(tile: Any, box: Box) -> Array:
    """A box of any tile as an array. It is a view only if the tile is an array."""
    rows, columns = box
    if isinstance(tile, np.ndarray):
        return tile[box]
    if isinstance(tile, _InBlocks):
        return tile.block(box)
    if isinstance(tile, SparseTile) and EVERY not in box:
        return np.asarray(tile.matrix[box].toarray())
    return np.asarray(tile.columns(columns) if rows == EVERY else tile.rows(rows)[:, columns])


def cache_grid(shape: tuple[int, ...]) -> tuple[list[slice], list[slice]]:
    """The ranges of rows and of columns that cut a tile into blocks which fit in the cache."""
    m, n = shape
    width = min(n, max(BLOCK_COLUMNS, BLOCK_ENTRIES // m))
    return spans(regular_edges(m, BLOCK_ENTRIES // width)), spans(regular_edges(n, width))
