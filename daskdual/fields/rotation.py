"""Rotated EOFs: some modes of a result, mixed so that each is large in few places."""

from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from daskdual.arrays.parts import Array, Part
from daskdual.dual import DualArray, table_of
from daskdual.errors import ConvergenceWarning, InputError, TooLargeError, warn
from daskdual.fields.correlation import known_residuals, varying_rows
from daskdual.fields.field import field_of
from daskdual.fields.maps import chosen_modes, to_dataset
from daskdual.linalg.svd import phases, signed_squares
from daskdual.linalg.varimax import FourthMoments, Loadings, Rows, unit_rows, varimax
from daskdual.result import DualSVD
from daskdual.result.quality import Quality
from daskdual.result.svd import can_be_gathered

SUMS_AT_ONCE = 2  # blocks of fourth moments that one task adds up


def rotate(f: DualSVD, modes: Any) -> Any:
    """The varimax rotation of some modes, as an `xarray.Dataset`."""
    return to_dataset(rotated(f, modes))


def rotated(f: DualSVD, modes: Any) -> DualSVD:
    """Rotated modes in the shape of a result, to be laid out like one. Its U is not orthogonal."""
    table = table_of(f)
    if table and table.means is not None:
        raise InputError(
            "rotate mixes the maps in U, and the U of a centred table holds its scores: to rotate "
            "the components, decompose from_timeseries(X, time=0, center=True)"
        )
    chosen = np.sort(chosen_modes(modes, rank=f.rank))
    if not len(chosen):
        raise InputError(f"there is no mode to rotate: pass from 1 to {f.rank} of them")
    largest = float(f.S.standard[chosen[0]])
    S = f.S.standard[chosen] / largest  # so that no square overflows
    U, V = (_columns(factor.standard, chosen) for factor in (f.U, f.V))

    R, has_converged = varimax(_normalised(U * S, f))
    if not has_converged:
        warn(
            "varimax has not converged, since many rotations of these modes are about as simple: "
            "rotate fewer modes, or do not interpret them one by one",
            ConvergenceWarning,
        )
    norms = np.linalg.norm(S[:, None] * R, axis=0)
    order = np.argsort(-norms, kind="stable")
    R, norms = R[:, order], norms[order]
    U = U @ (S[:, None] * R / norms).astype(U.dtype)
    V = V @ R.astype(V.dtype)
    signs = _signs(U, V, f).astype(U.dtype)
    return replace(
        f,
        U=DualArray(U * signs),
        S=DualArray((largest * norms).astype(S.dtype)),
        V=DualArray(V * signs),
        parameters={"rotation": "varimax"},
        _grams=None,
        _quality=Quality(residuals=(known_residuals(f)[chosen] * S) @ abs(R) / norms),
    )


def _columns(factor: Part, chosen: Array) -> Part:
    columns = factor[:, chosen]
    return columns.rechunk({1: -1}) if isinstance(columns, da.Array) else columns


def _normalised(loadings: Part, f: DualSVD) -> Loadings:
    """Read the loadings once, into whichever is smaller: their rows, or their fourth moments."""
    m, k = loadings.shape
    field = field_of(f)
    # Centring leaves only rounding of a constant row, which normalising would inflate.
    if field and field.is_centered and field.preprocessor.moments:
        loadings = loadings * varying_rows(field.preprocessor, like=loadings)
    floor = float(np.finfo(loadings.dtype).eps) / m**0.5  # one rounding of a typical row
    dtype = np.result_type(loadings.dtype, float)
    if not can_be_gathered(SUMS_AT_ONCE * min(m, k**3) * k * dtype.itemsize):
        raise TooLargeError(f"{k} modes of {m:,} points do not fit in memory: rotate fewer")
    if m <= k**3:
        return Rows(unit_rows(np.asarray(loadings), floor))

    def sums(rows: Array) -> Array:
        return FourthMoments.of(unit_rows(rows, floor)).sums[None]

    if not isinstance(loadings, da.Array):
        return FourthMoments(sums(loadings)[0])
    shape = (1, k * k, k * k)
    by_block = loadings.map_blocks(sums, new_axis=2, chunks=shape, meta=np.empty((0, 0, 0), dtype))
    return FourthMoments(by_block.sum(axis=0, split_every=SUMS_AT_ONCE).compute())


def _signs(U: Part, V: Part, f: DualSVD) -> Array:
    """The signs or phases that a decomposition would give to modes with these vectors."""
    field = field_of(f)
    if field is None:
        return phases(np.asarray(U if len(U) < len(V) else V))
    sums = np.asarray(signed_squares(U, field.sign_weights()))
    return np.where(sums == 0, 1, np.sign(sums).conj())
