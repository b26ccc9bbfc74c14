"""The pseudo-inverse of a result, V (V* V)⁻¹ S⁻¹ U* in dual arithmetic, and its products.

U is dual-unitary in both forms, but V only in the compact one. The parts of U_i and V_i outside
the modes give the terms in I − U U* and I − V V* of the derivative, so no projector is formed.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np

from daskdual.arrays.limits import MEMORY_LIMIT
from daskdual.dual import DualArray, is_lazy, is_ordinary, live_parts
from daskdual.dual.array import with_labels
from daskdual.dual.labels import axis_labels, labelled, labels_of, matched
from daskdual.errors import InputError
from daskdual.result.exactness import warn_of_inexact

if TYPE_CHECKING:
    from daskdual.result.svd import DualSVD

BLOCK_ENTRIES = 2**22  # of a lazy product: 32 MiB a part in real double precision
PRODUCT_COPIES = 8  # in memory: two parts, two terms of the ε part, and as much again to use them


def pseudo_inverse(f: DualSVD) -> DualArray:
    """The n × m pseudo-inverse of U diag(S) V*."""
    warn_of_inexact(f, subject="the pseudo-inverse")
    with _many_blocks():
        inverse = _outer_product(f.V @ _core(f), f.U.H)
    return with_labels(inverse, labels_of(f)[::-1])


def solve(f: DualSVD, b: Any) -> DualArray:
    """The pseudo-inverse of U diag(S) V* times b, from thin products alone."""
    b = _right_side(b, f)
    if b.shape[:1] != f.shape[:1]:
        raise InputError(
            f"b has shape {b.shape}, and the matrix has {f.shape[0]} rows: pass a vector of that "
            "length, or a matrix with so many rows"
        )
    warn_of_inexact(f, subject="the solution")
    with _many_blocks():
        coordinates = _core(f) @ (f.U.H @ b)
        x = f.V @ coordinates if b.ndim == 1 else _outer_product(f.V, coordinates)
    return with_labels(x, (labels_of(f)[1], *axis_labels(b)[1:]))


def _right_side(b: Any, f: DualSVD) -> DualArray:
    """A dual array, a pair of parts or a plain array, with its rows in the order of a result's."""
    if not isinstance(b, DualArray):
        is_pair = isinstance(b, tuple) and len(b) == 2 and np.ndim(b[0]) > 0
        parts = b if is_pair else (b,)
        b = DualArray(*parts)
        if hasattr(parts[0], "dims"):  # a dual array does not keep xarray's labels by itself
            b = with_labels(b, labelled(parts[0]).labels)
    rows = f._field.labels_for(b) if f._field else None
    ordered: DualArray = matched(b, [rows], "b", from_first=True)
    return ordered


def _core(f: DualSVD) -> DualArray:
    """The r × r matrix (V* V)⁻¹ S⁻¹."""
    identity = np.eye(f.rank, dtype=f.V.dtype)
    if f.form == "compact" or is_ordinary(f.V):
        return DualArray(identity) / f.S
    if f._grams is None:
        Q = f.V.standard.conj().T @ f.V.infinitesimal
    else:
        Q = f._grams[2].astype(f.V.dtype)
    return DualArray(identity, -(Q + Q.conj().T)) / f.S


def _outer_product(left: DualArray, right: DualArray) -> DualArray:
    """A tall matrix times a flat one, in blocks of bounded size if either is lazy or it is huge."""
    size = left.shape[0] * right.shape[1] * left.dtype.itemsize
    if not (is_lazy(left) or is_lazy(right) or PRODUCT_COPIES * size > MEMORY_LIMIT):
        return left @ right
    side = math.isqrt(BLOCK_ENTRIES)
    height = max(side, BLOCK_ENTRIES // max(right.shape[1], 1))
    width = max(side, BLOCK_ENTRIES // left.shape[0])
    return _in_panels(left, height) @ _in_panels(right.T, width).T


def _in_panels(X: DualArray, most_rows: int) -> DualArray:
    """A thin matrix as a lazy one, whose blocks have all its columns and at most so many rows."""
    if not is_lazy(X):
        chunks = (most_rows, -1)
        return DualArray(*(da.from_array(part, chunks, name=False) for part in live_parts(X)))
    own = X.standard.chunks[0]
    heights = own if max(own) <= most_rows else most_rows
    return DualArray(*(part.rechunk((heights, -1)) for part in live_parts(X)))


@contextmanager
def _many_blocks() -> Iterator[None]:
    """Keep Dask from warning that a product has more blocks than its factors, as it must."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", da.PerformanceWarning)
        yield
