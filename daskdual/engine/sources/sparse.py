"""Sparse matrices as the engine reads them: from three arrays, from Dask blocks, or in memory."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from daskdual.arrays.boxes import Box, Edges, extent, overlaps
from daskdual.arrays.parts import Array, working_dtype
from daskdual.arrays.views import (
    InMemory,
    compressed,
    is_linear_operator,
    is_sparse,
    require_as_declared,
    require_valid_indices,
    require_valid_pointers,
)
from daskdual.engine.execution.graph import Node, inline
from daskdual.engine.sources.block_matrix import BlockMatrix, Sparsity
from daskdual.engine.sources.source import Source, memory_source, origin_of
from daskdual.errors import InputError
from daskdual.files.identity import Origin
from daskdual.linalg.sparse import OperatorTile, SparseTile

INDEX_BYTES = 4  # SciPy takes wider indices only for a tile that needs them
MOST_MARKS = 2**14  # at which the entries are counted for a plan; more would make it slow
COPIES_WHILE_READ = 2  # of a tile: as it is stored, and once it is cast, joined or sorted


def sparse_source(
    *,
    data: Source,
    indices: Source,
    indptr: Source,
    shape: tuple[int, ...],
    axis: int,
    name: str | None,
) -> BlockMatrix:
    """A matrix in CSR form or, for axis 1, in CSC form. Any range along that axis is one read.

    Each read is checked, and its unsorted and repeated indices are mended. `name` says in errors
    which matrix it is. One without a name has been checked and mended already.
    """
    if data.shape != indices.shape or data.ndim != 1 or indices.dtype.kind not in "iu":
        raise InputError(
            f"{name} has data of shape {data.shape}, and {indices.dtype} indices of shape "
            f"{indices.shape}: make it again"
        )
    pointers = np.array(indptr.tile(indptr.whole).compute())
    require_valid_pointers(pointers, length=shape[axis], entries=data.shape[0], name=str(name))
    dtype = working_dtype(data.dtype)

    def read(box: Box) -> Node:
        lines = box[axis]
        entries = slice(int(pointers[lines.start]), int(pointers[lines.stop]))
        if entries.start == entries.stop:
            return inline(_empty_tile, extent(box), axis, dtype)
        arrays = [
            data.tile((entries,)),
            indices.tile((entries,)),
            indptr.tile((slice(lines.start, lines.stop + 1),)),
        ]
        return inline(_from_arrays, *arrays, box, shape, axis, dtype, name)

    def footprint(size: int) -> int:
        entries = size // (dtype.itemsize + INDEX_BYTES)
        return size + sum(each.footprint(entries * each.dtype.itemsize) for each in (data, indices))

    marks = np.unique(np.linspace(0, shape[axis], MOST_MARKS).astype(np.int64))
    matrix = _sparse_matrix(
        read,
        edges=tuple((0, length) for length in shape),
        sparsity=_sparsity(marks, pointers[marks].astype(np.int64), axis=axis, dtype=dtype),
        dtype=dtype,
    )
    return replace(
        matrix,
        footprint=footprint,
        divisible=(axis,),
        slow_to_read=data.slow_to_read or indices.slow_to_read,
        origin=lambda: Origin.joined([origin_of(data, indices, indptr)], how=(shape, axis)),
        computed=data.computed or indices.computed,
        remote=data.remote or indices.remote,
    )


def sparse_blocks(
    block: Callable[[tuple[int, ...]], Node],
    *,
    edges: tuple[Edges, ...],
    entries: Array,
    dtype: np.dtype[Any],
) -> BlockMatrix:
    """A matrix in a grid of sparse blocks, with so many stored `entries` in each.

    A chunk is a whole row of blocks or, if there are more of those, a whole column.
    """
    rows, columns = entries.shape
    axis = 0 if rows >= columns else 1

    def read(box: Box) -> Node:
        pieces = list(overlaps(edges, box))
        placements = tuple(
            (_shape_of_block(edges, piece.chunk), piece.in_chunk, piece.in_box) for piece in pieces
        )
        blocks = [block(piece.chunk) for piece in pieces]
        return inline(_from_blocks, blocks, placements, axis, dtype)

    chunk_edges: list[Edges] = [(0, each[-1]) for each in edges]
    chunk_edges[axis] = edges[axis]
    before_edges = np.append(0, np.cumsum(entries.sum(axis=1 - axis)))
    matrix = _sparse_matrix(
        read,
        edges=tuple(chunk_edges),
        sparsity=_sparsity(np.array(edges[axis]), before_edges, axis=axis, dtype=dtype),
        dtype=dtype,
    )
    return replace(matrix, computed=True)


def in_memory_source(behind: InMemory) -> BlockMatrix:
    """The matrix behind a view, whose jobs run in this process."""
    matrix = behind.matrix
    if is_linear_operator(matrix):
        source = _operator_matrix(matrix)
    elif is_sparse(matrix):
        source = sparse_source(
            data=memory_source(matrix.data),
            indices=memory_source(matrix.indices),
            indptr=memory_source(matrix.indptr),
            shape=matrix.shape,
            axis=int(matrix.format == "csc"),
            name=None,
        )
    else:
        source = BlockMatrix.of(memory_source(matrix))
    return replace(source, in_memory=True)


def sparse_zeros(like: BlockMatrix) -> BlockMatrix:
    """The ε part of an ordinary sparse matrix. Dense zeros would be far larger than that."""
    zeros = _sparse_matrix(
        lambda box: inline(_empty_tile, extent(box), 0, like.dtype),
        edges=like.edges,
        sparsity=Sparsity(entries=0, tile_bytes=lambda shape: 0),
        dtype=like.dtype,
    )
    return replace(zeros, divisible=like.divisible, in_memory=True)


def _operator_matrix(operator: Any) -> BlockMatrix:
    dtype = working_dtype(operator.dtype)
    return _sparse_matrix(
        lambda box: inline(OperatorTile, operator, box, dtype),
        edges=tuple((0, length) for length in operator.shape),
        sparsity=Sparsity(entries=None, tile_bytes=lambda shape: 0),
        dtype=dtype,
    )


def _sparse_matrix(
    read: Callable[[Box], Node],
    *,
    edges: tuple[Edges, ...],
    sparsity: Sparsity,
    dtype: np.dtype[Any],
) -> BlockMatrix:
    return BlockMatrix(
        dtype=dtype,
        edges=edges,
        tile=lambda box: inline(np.asarray, read(box)),
        implicit_tile=read,
        footprint=lambda size: COPIES_WHILE_READ * size,
        sparsity=sparsity,
    )


def _sparsity(marks: Array, before_marks: Array, *, axis: int, dtype: np.dtype[Any]) -> Sparsity:
    """The sparsity of a matrix with so many entries before each of some marks along an axis."""

    def tile_bytes(shape: tuple[int, ...]) -> int:
        ends = np.searchsorted(marks, np.minimum(marks + shape[axis], marks[-1]))
        most_entries = int((before_marks[ends] - before_marks).max())
        return most_entries * (dtype.itemsize + INDEX_BYTES) + shape[axis] * INDEX_BYTES

    return Sparsity(entries=int(before_marks[-1]), tile_bytes=tile_bytes)


def _shape_of_block(edges: Sequence[Edges], index: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(each[i + 1] - each[i] for each, i in zip(edges, index, strict=True))


# What the tasks do.


def _from_arrays(
    data: Array,
    indices: Array,
    pointers: Array,
    box: Box,
    shape: tuple[int, ...],
    axis: int,
    dtype: np.dtype[Any],
    name: str | None,
) -> SparseTile:
    """The tile of a box, from all the entries of its rows or, for axis 1, of its columns."""
    from scipy.sparse import csc_array, csr_array

    read_shape = (len(pointers) - 1, shape[1]) if axis == 0 else (shape[0], len(pointers) - 1)
    indptr = pointers - pointers[0]
    if name:
        require_valid_indices(indices, indptr, shape=read_shape, axis=axis, name=name)
    index_dtype = np.dtype(np.int32 if max(len(data), *read_shape) < 2**31 else np.int64)
    values = _own(data, bool if data.dtype.kind == "b" else dtype)  # True does not add up
    arrays = values, _own(indices, index_dtype), indptr.astype(index_dtype)
    matrix = (csr_array, csc_array)[axis](arrays, shape=read_shape)
    if matrix.dtype != dtype or (name and not matrix.has_canonical_format):
        matrix = compressed(matrix, axis=axis, dtype=dtype)
    if extent(box) != read_shape:
        matrix = matrix[:, box[1]] if axis == 0 else matrix[box[0], :]
    return SparseTile(matrix)


def _own(values: Array, dtype: Any) -> Array:
    """Values in a dtype, with no link to a larger array: SciPy copies a slice of one."""
    return np.frombuffer(np.ascontiguousarray(values, dtype).data, dtype)


def _from_blocks(
    blocks: Sequence[Any],
    placements: Sequence[tuple[tuple[int, ...], Box, Box]],
    axis: int,
    dtype: np.dtype[Any],
) -> SparseTile:
    """Join parts of blocks, given each block's shape, the part, and its place in the tile."""
    from scipy.sparse import block_array

    pieces = []
    for block, (shape, in_chunk, in_box) in zip(blocks, placements, strict=True):
        require_as_declared(block, shape=shape, dtype=dtype)
        piece = compressed(block, axis=axis, dtype=dtype)
        pieces.append((in_box[0].start, piece if extent(in_chunk) == shape else piece[in_chunk]))
    grid = [
        [piece for _, piece in row] for _, row in itertools.groupby(pieces, lambda each: each[0])
    ]
    joined = grid[0][0] if len(pieces) == 1 else block_array(grid, format=("csr", "csc")[axis])
    return SparseTile(joined)


def _empty_tile(shape: tuple[int, ...], axis: int, dtype: np.dtype[Any]) -> SparseTile:
    from scipy.sparse import csc_array, csr_array

    return SparseTile((csr_array, csc_array)[axis](shape, dtype=dtype))
