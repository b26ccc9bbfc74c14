"""The small products of a decomposition's factors, from which its waves are found."""

import numpy as np

from daskdual.arrays.boxes import spans
from daskdual.arrays.parts import Array
from daskdual.dense.products import doubled, project
from daskdual.dual import DualArray, is_lazy
from daskdual.execution.executors import open_executor
from daskdual.execution.graph import reduce, task
from daskdual.result import DualSVD
from daskdual.sources.dask_arrays import sources_of

BAND = 2**21  # entries of a factor that one task takes


def grams_of(f: DualSVD) -> Array:
    """U_s* U_i, U_i* U_i, V_s* V_i and V_i* V_i, stacked. A stored result has them ready."""
    return np.concatenate([_grams(f.U), _grams(f.V)]) if f._grams is None else f._grams


def _grams(X: DualArray) -> Array:
    parts, modes = sources_of(X.standard, X.infinitesimal), slice(0, X.shape[1])
    bands = spans(parts[0].cut(0, max(1, BAND // X.shape[1])))
    terms = [task(_products, *(part.tile((rows, modes)) for part in parts)) for rows in bands]
    with open_executor(is_lazy(X)) as executor:
        total: Array = executor.run("coupling the modes", reduce(sum, terms, 8), (), len(terms))
    return total


def _products(X_s: Array, X_i: Array) -> Array:
    X_s, X_i = doubled(X_s), doubled(X_i)
    with np.errstate(over="ignore", invalid="ignore"):  # only `find_waves` minds, and says so
        return np.stack([project(X_s, X_i), project(X_i, X_i)])
