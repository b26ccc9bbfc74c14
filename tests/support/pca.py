"""Tables with principal components, each way to hold one, and scikit-learn's PCA of them."""

import dask
import dask.array as da
import dask.dataframe as ddf
import numpy as np
import pandas as pd
import scipy.sparse
import zarr
from sklearn.decomposition import PCA

import daskdual as dd


def sparse_table(m, n, seed=0):
    """A dense array, half of it zeros, with a few strong components over a floor of noise."""
    generator = np.random.default_rng(seed)
    scores = generator.normal(size=(m, 4)) * [8, 5, 3, 2]
    values = scores @ generator.normal(size=(4, n)) + generator.normal(size=(m, n))
    return np.maximum(values, 0)


def as_frame(X):
    """A DataFrame with names for its columns, and an index that is not in order."""
    m, n = X.shape
    index = pd.Index(np.random.default_rng(0).permutation(m) + 100, name="sample")
    return pd.DataFrame(X, index=index, columns=[f"gene{j}" for j in range(n)])


def as_dask_frame(X):
    return ddf.from_pandas(as_frame(X), npartitions=3, sort=False)


def _opened(X, directory):
    scipy.sparse.save_npz(directory / "table.npz", scipy.sparse.csr_array(X))
    return dd.open_dual(directory / "table.npz", ordinary=True)


IN_MEMORY = {
    "numpy": lambda X, _: X,
    "csr": lambda X, _: scipy.sparse.csr_array(X),
    "csc matrix": lambda X, _: scipy.sparse.csc_matrix(X),
    "pandas": lambda X, _: as_frame(X),
}
LAZY = {
    "dask": lambda X, _: da.from_array(X, chunks=(35, 25)),
    "dask of csr": lambda X, _: da.from_array(X, (35, 25)).map_blocks(scipy.sparse.csr_array),
    "zarr": lambda X, directory: zarr.create_array(directory / "X.zarr", data=X, chunks=(50, 50)),
    "dask frame": lambda X, _: as_dask_frame(X),
}
CONTAINERS = {**IN_MEMORY, **LAZY, "opened": _opened}


def full_pca(X, n_components, **options):
    """scikit-learn's full solver, in double precision."""
    return PCA(n_components, svd_solver="full", **options).fit(np.asarray(X, float))


def values(x):
    """Any result as a NumPy array."""
    return np.asarray(dask.compute(x)[0])
