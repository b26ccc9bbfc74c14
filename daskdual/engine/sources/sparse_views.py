"""Selections, multiples and products of a sparse view, which Dask would take from dense blocks."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from dask.base import tokenize

from daskdual.arrays import limits
from daskdual.arrays.boxes import Box
from daskdual.arrays.parts import Array, Part, as_array
from daskdual.engine.execution.graph import Node, inline
from daskdual.engine.sources.block_matrix import BlockMatrix
from daskdual.engine.sources.dask_arrays import block_matrices, is_sparse_view, source_array
from daskdual.files.identity import Origin
from daskdual.linalg.products import multiply
from daskdual.linalg.sparse import SparseTile


def keeping_sparse(operation: Callable[[Any, Any], Any], part: Part, operand: Any) -> Part:
    """Index a part, scale it by a number, or multiply it by a matrix."""
    result = None
    if is_sparse_view(part):
        (matrix,) = block_matrices(part)
        if operation is operator.matmul:
            result = _product(matrix, operand)
        elif not (matrix.is_operator or matrix.by_slabs):  # those store no entries of their own
            derive = _indexed if operation is operator.getitem else partial(_scaled, operation)
            result = derive(matrix, operand)
    return operation(part, operand) if result is None else result


def require_room_to_form(part: Part) -> None:
    """Refuse to compute a sparse view that would fill this machine's memory with zeros."""
    if part.nbytes > limits.MEMORY_LIMIT and is_sparse_view(part):
        remedy = "pass the sparse matrix as it is, or select less"
        limits.require_client_room(part.size, "entries if made dense", part.itemsize, remedy)


def _product(matrix: BlockMatrix, thin: Any) -> Array | None:
    if matrix.is_operator or not (matrix.in_memory and isinstance(thin, np.ndarray)):
        return None
    product = multiply(matrix.stored_tile(matrix.whole).compute(), thin.reshape(len(thin), -1))
    return product.reshape(len(product), *thin.shape[1:])


def _scaled(operation: Callable[[Any, Any], Any], matrix: BlockMatrix, factor: Any) -> Part:
    def read(box: Box) -> Node:
        return inline(_scale_tile, matrix.stored_tile(box), operation, factor)

    dtype = operation(np.ones(1, matrix.dtype), factor).dtype
    return _view(_derived(matrix.astype(dtype), read, how=(operation.__name__, repr(factor))))


def _indexed(matrix: BlockMatrix, index: Any) -> Part | None:
    """Some rows and columns, or None if they are no matrix or cannot be read by ranges."""
    keys = index if isinstance(index, tuple) else (index,)
    lists = [key for key in keys if not isinstance(key, slice)]
    if len(keys) > 2 or len(lists) > 1 or not all(map(_is_vector_in_memory, lists)):
        return None
    for axis, key in enumerate(keys):
        kept = np.arange(matrix.shape[axis])[key]
        is_cut = matrix.granularity(axis) < matrix.shape[axis]
        are_apart = np.diff(kept if is_cut else np.sort(kept)) > 0
        if not kept.size or not (matrix.in_memory or are_apart.all()):
            return None
        if not np.array_equal(kept, np.arange(matrix.shape[axis])):
            matrix = _taken(matrix, kept, axis=axis, is_cut=is_cut and not matrix.in_memory)
    return _view(matrix)


def _is_vector_in_memory(key: Any) -> bool:
    return not hasattr(key, "dask") and np.ndim(key) == 1


def _taken(matrix: BlockMatrix, kept: Array, *, axis: int, is_cut: bool) -> BlockMatrix:
    """Some lines along an axis. A tile is taken from the whole range in which its lines lie."""
    assert matrix.sparsity
    bytes_of_range = matrix.sparsity.tile_bytes

    def read(box: Box) -> Node:
        lines = kept[box[axis]]
        span = slice(int(lines.min()), int(lines.max()) + 1)
        around = (*box[:axis], span, *box[axis + 1 :])
        return inline(_take_from_tile, matrix.stored_tile(around), lines - span.start, axis)

    @cache
    def tile_bytes(shape: tuple[int, ...]) -> int:
        count = min(shape[axis], len(kept))
        reach = int((kept[count - 1 :] - kept[: len(kept) - count + 1]).max()) + 1
        length = reach if is_cut else matrix.shape[axis]
        return bytes_of_range((*shape[:axis], length, *shape[axis + 1 :]))

    cuts = np.searchsorted(kept, matrix.edges[axis]) if is_cut else [0, len(kept)]
    return replace(
        _derived(matrix, read, how=(axis, tokenize(kept))),
        edges=(*matrix.edges[:axis], tuple(np.unique(cuts).tolist()), *matrix.edges[axis + 1 :]),
        sparsity=matrix.sparsity._replace(tile_bytes=tile_bytes),
    )


def _derived(matrix: BlockMatrix, read: Callable[[Box], Node], *, how: object) -> BlockMatrix:
    return replace(
        matrix,
        tile=lambda box: inline(np.asarray, read(box)),
        implicit_tile=read,
        footprint=lambda size: matrix.footprint(size) + size,
        origin=lambda: Origin.joined([matrix.origin()], how=how),
    )


def _view(matrix: BlockMatrix) -> Part:
    if matrix.in_memory:
        return as_array(matrix.stored_tile(matrix.whole).compute().matrix)
    return source_array(matrix, name="sparse", checks=matrix.checks)


def _scale_tile(tile: SparseTile, operation: Callable[[Any, Any], Any], factor: Any) -> SparseTile:
    return tile.with_entries(operation(tile.matrix.data, factor))


def _take_from_tile(tile: SparseTile, lines: Array, axis: int) -> SparseTile:
    matrix = tile.matrix[:, lines] if axis else tile.matrix[lines]
    matrix.sort_indices()
    return SparseTile(matrix)
