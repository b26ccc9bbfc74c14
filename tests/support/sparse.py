"""Dask arrays of sparse blocks."""

import dask.array as da
import scipy.sparse


def sparse_blocks(X, chunks, kind=scipy.sparse.csr_matrix):
    """A small sparse matrix as a Dask array with blocks of some kind."""
    return da.from_array(X.toarray(), chunks=chunks).map_blocks(
        kind, meta=kind((0, 0), dtype=X.dtype)
    )
