"""The mean and the standard deviation of each point's prepared series, for its correlations."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from daskdual.arrays.parts import Array, Part
from daskdual.linalg.products import to_double_precision


class RowMoments(NamedTuple):
    """The moments of each row of X P over the columns, as rows × 1 in the field's own units.

    Unlike the deviations by which a field is standardised, they follow its updates.
    """

    spreads: Part  # the standard deviations
    means: Part | None = None  # unless the field is centred, which makes them 0


def batch_moments(columns: Array) -> Array:
    """The mean and the standard deviation of each row, as two columns in double precision."""
    columns = to_double_precision(columns)
    return np.column_stack([columns.mean(axis=1), columns.std(axis=1)])


def with_batch(
    old: RowMoments, batch: Part, *, counts: tuple[int, int], change: Part, functions: Array
) -> RowMoments:
    """The moments of a record to which a batch of columns has been added.

    Parameters
    ----------
    old : RowMoments
    batch : array
        The `batch_moments` of the new columns, under the old fit and in the field's units.
    counts : (int, int)
        How many columns are old, and how many are new.
    change : array
        How far the coefficients of the fit have then moved, as rows × functions.
    functions : ndarray
        Rows that have the inner products of the functions of time, over all the columns.
    """
    share = counts[1] / sum(counts)
    if old.means is None:
        gram = functions @ functions.conj().T / sum(counts)
        refitted = partial(_spreads_after_refit, share=share, gram=gram)
        return RowMoments(spreads=map_rows(refitted, batch, old.spreads, change))
    pooled = partial(_pooled_spreads, share=share)
    moved = partial(_pooled_means, share=share)
    return RowMoments(
        spreads=map_rows(pooled, batch, old.spreads, old.means),
        means=map_rows(moved, batch, old.means, dtype=batch.dtype),
    )


def _spreads_after_refit(
    batch: Array, spreads: Array, change: Array, *, share: float, gram: Array
) -> Array:
    """The old columns are orthogonal to the functions, so the refit only takes its own part off."""
    of_batch = np.sum(abs(batch) ** 2, axis=1, keepdims=True)
    explained = np.sum((change @ gram) * change.conj(), axis=1, keepdims=True).real
    variances = (1 - share) * spreads**2 + share * of_batch - explained
    return np.asarray(np.sqrt(np.maximum(variances, 0)))


def _pooled_means(batch: Array, means: Array, *, share: float) -> Array:
    return np.asarray(means + share * (batch[:, :1] - means))


def _pooled_spreads(batch: Array, spreads: Array, means: Array, *, share: float) -> Array:
    within = (1 - share) * spreads**2 + share * abs(batch[:, 1:]) ** 2
    between = share * (1 - share) * abs(batch[:, :1] - means) ** 2
    return np.asarray(np.sqrt(within + between))


def map_rows(
    function: Callable[..., Array],
    *matrices: Part,
    shared: Part | None = None,
    columns: int = 1,
    dtype: Any = float,
) -> Part:
    """Apply a function of whole rows to matrices of one height. It is lazy if the first one is.

    Any small `shared` matrix is passed whole, and last. What overflows gives no warning.
    """
    first = matrices[0]
    whole = [] if shared is None else [shared]
    if not isinstance(first, da.Array):
        return _quietly(function, *map(np.asarray, [*matrices, *whole]))
    blocks = [da.asarray(matrix).rechunk((first.chunks[0], -1)) for matrix in matrices]
    blocks += [da.asarray(matrix).rechunk(-1) for matrix in whole]
    mapped: Part = da.map_blocks(
        partial(_quietly, function),
        *blocks,
        chunks=(first.chunks[0], (columns,)),
        meta=np.empty((0, 0), dtype),
    )
    return mapped


def _quietly(function: Callable[..., Array], *blocks: Array) -> Array:
    with np.errstate(all="ignore"):
        return function(*blocks)
