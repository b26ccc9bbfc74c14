"""Small sparse matrices: in memory, in Dask blocks, and as a reader gives them."""

import dask.array as da
import numpy as np
import scipy.sparse

from daskdual.engine.sources.dask_arrays import source_array
from daskdual.engine.sources.source import memory_source
from daskdual.engine.sources.sparse import sparse_source


def sparse_blocks(X, chunks, kind=scipy.sparse.csr_matrix):
    """A small sparse matrix as a Dask array with blocks of some kind."""
    return da.from_array(X.toarray(), chunks=chunks).map_blocks(
        kind, meta=kind((0, 0), dtype=X.dtype)
    )


def random_sparse(shape, seed, dtype=float):
    generator = np.random.default_rng(seed)
    values = generator.normal(size=shape) / np.arange(1, shape[1] + 1) ** 0.5
    if np.dtype(dtype).kind == "c":
        values = values * np.exp(1j * generator.normal(size=shape))
    return scipy.sparse.csr_array(values * (generator.random(shape) < 0.15), dtype=dtype)


def stored_as(X, axis, **overrides):
    """A matrix as a reader would give it, with any of its three arrays replaced."""
    compressed = X.tocsr() if axis == 0 else X.tocsc()
    arrays = {name: getattr(compressed, name) for name in ("data", "indices", "indptr")} | overrides
    source = sparse_source(
        data=memory_source(arrays["data"]),
        indices=memory_source(arrays["indices"]),
        indptr=memory_source(arrays["indptr"]),
        shape=X.shape,
        axis=axis,
        name="'X'",
    )
    return source_array(source, name="stored")
