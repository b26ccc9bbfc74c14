"""Matrices that are never formed, as Dask arrays with dense blocks.

Such a *view* is right in any operation of Dask's, a block at a time. The engine finds what lies
behind it, and uses that instead.
"""

import sys
import uuid
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from daskdual.errors import InputError

BLOCK_SIZE = "64MiB"


@dataclass(frozen=True, eq=False)
class InMemory:
    """A matrix of this process: SciPy's CSR or CSC array, a `LinearOperator`, or a NumPy array."""

    matrix: Any

    def __getitem__(self, box: tuple[slice, slice]) -> NDArray[Any]:
        if not is_linear_operator(self.matrix):
            return formed(self.matrix[box])
        rows, columns = box
        taken = range(self.matrix.shape[1])[columns]
        unit_vectors = np.eye(self.matrix.shape[1], len(taken), -taken.start, self.matrix.dtype)
        return np.asarray(self.matrix.matmat(unit_vectors), self.matrix.dtype)[rows]

    def view(self, chunks: Any = None) -> da.Array:
        """The view. By default its blocks span the short side."""
        shape = self.matrix.shape
        dtype = self.matrix.dtype
        if chunks is None:
            by_rows = shape[0] >= shape[1] and not is_linear_operator(self.matrix)
            chunks = (BLOCK_SIZE, -1) if by_rows else (-1, BLOCK_SIZE)
        chunks = da.core.normalize_chunks(chunks, shape, dtype=dtype)
        name = f"view-{uuid.uuid4().hex}"
        graph = da.core.graph_from_arraylike(
            self, chunks=chunks, shape=shape, name=name, getitem=read_view, dtype=dtype
        )
        return da.Array(graph, name=name, chunks=chunks, meta=np.empty((0, 0), dtype))


def read_view(behind: InMemory, box: tuple[slice, slice]) -> NDArray[Any]:
    """Form one block of a view."""
    return behind[box]


def behind_view(array: Any) -> InMemory | None:
    """What an array is the view of, if it is one."""
    if not isinstance(array, da.Array):
        return None
    original = f"original-{array.name}"
    behind = array.dask.layers.get(original, {}).get(original)
    return behind if isinstance(behind, InMemory) else None


def is_sparse(x: Any) -> bool:
    """Whether this is a sparse array or matrix of SciPy's, or of the package `sparse`."""
    return hasattr(type(x), "nnz")


def is_linear_operator(x: Any) -> bool:
    """Whether this is a `LinearOperator`. Its module takes long to import."""
    return isinstance(x, getattr(sys.modules.get("scipy.sparse.linalg"), "LinearOperator", ()))


def formed(block: Any) -> NDArray[Any]:
    """A block as a NumPy array, whether it is sparse or not."""
    return np.asarray(block.todense() if is_sparse(block) else block)


def require_as_declared(block: Any, *, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    """Refuse a block, dense or sparse, that is not what its Dask array says it is."""
    if block.shape != shape or not np.can_cast(block.dtype, dtype, "same_kind"):
        raise InputError(
            f"a block of the Dask array is {block.dtype} of shape {block.shape}, but was "
            f"declared {dtype} of shape {shape}: correct the array's dtype or chunks"
        )


def compressed(x: Any, *, axis: int, dtype: np.dtype[Any]) -> Any:
    """A sparse matrix as SciPy's CSR array or, for axis 1, CSC array, with no repeated index.

    It shares the memory of `x` if it can, and never changes that.
    """
    from scipy.sparse import csc_array, csr_array

    if hasattr(x, "to_scipy_sparse"):
        if x.fill_value != 0:
            raise InputError(f"the sparse array is filled with {x.fill_value}: make it dense")
        x = x.to_scipy_sparse()
    if getattr(x, "format", None) in ("csr", "csc"):
        require_valid_indices(x.indices, x.indptr, shape=x.shape, axis=int(x.format == "csc"))
    # Repeated entries are added in the wider dtype, where they cannot overflow.
    matrix = (csr_array, csc_array)[axis](x if x.dtype == dtype else x.astype(dtype))
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    if x.dtype.kind == "b":  # True and True make True, as in SciPy
        matrix.data[matrix.data != 0] = 1
    return matrix


def require_valid_indices(
    indices: NDArray[Any],
    indptr: NDArray[Any],
    *,
    shape: tuple[int, ...],
    axis: int,
    name: str = "the sparse matrix",
) -> None:
    """Refuse indices that lie outside a matrix. SciPy's kernels would crash on them."""
    require_valid_pointers(indptr, length=shape[axis], entries=len(indices), name=name)
    size = shape[1 - axis]
    used = indices[: indptr[-1]]
    if used.size and not 0 <= used.min() <= used.max() < size:
        stray = used.min() if used.min() < 0 else used.max()
        lines = ("columns", "rows")[axis]
        raise InputError(f"{name} has the index {stray}, but {size} {lines}: make it again")


def require_valid_pointers(indptr: NDArray[Any], *, length: int, entries: int, name: str) -> None:
    """Refuse pointers that do not cut at most so many entries into `length` ranges."""
    if indptr.shape != (length + 1,) or indptr.dtype.kind not in "iu":
        fault = f"are {indptr.dtype} of shape {indptr.shape}, and not {length + 1} integers"
    elif indptr[0] != 0 or (indptr[1:] < indptr[:-1]).any():
        fault = "do not rise from 0"
    elif indptr[-1] > entries:
        fault = f"end at {indptr[-1]}, but it stores {entries} entries"
    else:
        return
    raise InputError(f"the pointers (indptr) of {name} {fault}: make it again")
