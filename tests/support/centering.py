"""Tables of samples by features, and their centring by dense NumPy."""

import dask.array as da
import numpy as np
import scipy.sparse

from tests.support.matrices import gaussian

KINDS = {
    "numpy": np.asarray,
    "dask": lambda X: da.from_array(X, chunks=(23, 7)),
    "columns": lambda X: da.from_array(X, chunks=(-1, 5)),
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_matrix,
    "blocks": lambda X: da.from_array(X, chunks=(17, -1)).map_blocks(scipy.sparse.csr_array),
}


def samples(m, n, *, dtype="float64", gaps=0.0, seed=0):
    """A matrix with columns of many scales. Most of it is zero, but a few columns have offsets.

    The share `gaps` of its values is NaN.
    """
    rng = np.random.default_rng(seed)
    X = gaussian(rng, (m, n), dtype=dtype) + 1
    X[2:][rng.random((m - 2, n)) < 0.7] = 0
    X[:, 1::5] += 20
    X *= rng.uniform(0.2, 3, n).astype(X.real.dtype)
    X[2:][rng.random((m - 2, n)) < gaps] = np.nan
    return X


def dense_centered(X, standardize=False):
    """X in double precision with its gaps filled, less its means, and perhaps scaled."""
    X = np.asarray(X, np.result_type(X, float))
    centered = np.where(np.isnan(X), 0, X - np.nanmean(X, axis=0))
    return centered / centered.std(axis=0) if standardize else centered


def central_difference(function, X, dX, step=1e-6):
    """The derivative of a function of a matrix along a change, in double precision."""
    X = np.asarray(X, np.result_type(X, float))
    dX = np.asarray(dX, np.result_type(dX, float))
    return (function(X + step * dX) - function(X - step * dX)) / (2 * step)
