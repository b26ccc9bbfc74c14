"""The leading modes of a result, with the ε parts and the errors that belong to their rank.

With P = U_s* U_i and Q = V_s* V_i, the factors hold R = U_s* A_i V_s = P Σ + Σ_i + Σ Q*. A lower
rank changes only how far the kept vectors move towards the dropped ones, which R decides.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import dask
import numpy as np

from daskdual.arrays.held import awaiting_tasks
from daskdual.arrays.parts import Array
from daskdual.dual import DualArray, is_ordinary
from daskdual.errors import ExistenceError, RankWarning, warn
from daskdual.linalg.error_estimates import Errors
from daskdual.linalg.lift import compact_parameters
from daskdual.linalg.modes import repeated_value_at
from daskdual.linalg.norms import frobenius
from daskdual.linalg.products import adjoint, double_precision
from daskdual.result.exactness import has_all_modes, has_derivatives, is_moved
from daskdual.result.quality import Quality

if TYPE_CHECKING:
    from daskdual.result.svd import DualSVD


class _Motion(NamedTuple):
    """The ε part of a factor X, split into what lies along its modes and what does not."""

    inside: Array  # X_s* X_i
    outside: float  # ‖(I − X_s X_s*) X_i Σ‖ / ‖A_i‖, over the modes that are to be dropped


def truncated(f: DualSVD, rank: int) -> DualSVD:
    """The first modes of a result that has more."""
    keeps_derivatives = is_moved(f) and _keeps_derivatives(f, rank)
    parameters = {**f.parameters, "rank": rank}
    if parameters.get("tol"):
        parameters |= {"tol": None, "max_rank": None}
    if keeps_derivatives:
        parameters["derivative"] = True

    U, V, re2 = f.U[:, :rank], f.V[:, :rank], f.errors.re2
    if not is_ordinary(f.U):
        U, V, re2 = _lifted_again(f, rank, as_derivatives=keeps_derivatives)
    dropped = math.hypot(*f.S.standard[rank:]) / f.norms[0]
    re1 = _grown(f.errors.re1, dropped, floor=f.errors.floor, is_rounding=has_all_modes(f))
    return replace(
        f,
        U=U,
        S=f.S[:rank],
        V=V,
        errors=Errors(re1=re1, re2=re2, floor=f.errors.floor),
        parameters=parameters,
        _grams=None,
        _quality=_quality(f, rank),
    )


def _keeps_derivatives(f: DualSVD, rank: int) -> bool:
    """Whether the ε parts are derivatives, and have any at a lower rank. If not, this says so."""
    cluster = repeated_value_at(f.S.standard, np.nan_to_num(f.residuals), rank=rank)
    if cluster is None:
        return has_derivatives(f)
    ranks = " or ".join(str(each) for each in (cluster.start, cluster.stop) if each)
    message = (
        f"rank {rank} cuts through a repeated singular value, where the truncated SVD has no "
        f"derivative: use rank {ranks}"
    )
    if f.parameters.get("derivative"):
        raise ExistenceError(message)
    if f.form == "compact" or has_derivatives(f):
        warn(message, RankWarning)
    return False


def _lifted_again(
    f: DualSVD, rank: int, *, as_derivatives: bool
) -> tuple[DualArray, DualArray, float | None]:
    """U, V and RE2 at a lower rank: of the derivative, or else of the best approximation."""
    S = f.S.standard.astype(float)
    A_i_norm = f.norms[1] or 1.0
    kept, dropped = slice(rank), slice(rank, None)
    of_U, of_V = (_motion(X, rank, weights=S[dropped] / A_i_norm) for X in (f.U, f.V))
    R = of_U.inside * S + np.diag(f.S.infinitesimal) + S[:, None] * adjoint(of_V.inside)

    nearest_P = R[dropped, kept] / S[kept]
    nearest_Q = adjoint(R)[dropped, kept] / S[kept]
    P, Q = nearest_P, nearest_Q
    if as_derivatives:
        derivatives = compact_parameters(f.S.standard, R)
        P, Q = derivatives.P[dropped, kept], derivatives.Q[dropped, kept]
    if as_derivatives and f.form == "compact":  # each column is a derivative already
        U, V = f.U[:, kept], f.V[:, kept]
    else:
        U = _turned(f.U, towards_dropped=P - of_U.inside[dropped, kept])
        V = _turned(f.V, towards_dropped=Q - of_V.inside[dropped, kept])

    if not is_moved(f):
        return U, V, f.errors.re2
    # The pull of modes that were never found hides how much of A_i the dropped ones stood for.
    if f.errors.re2 is None or (f.parameters.get("derivative") and not has_all_modes(f)):
        return U, V, None
    misfits = [R[dropped, dropped], (P - nearest_P) * S[kept], (Q - nearest_Q) * S[kept]]
    lost = math.hypot(*(frobenius(each) / A_i_norm for each in misfits), of_U.outside, of_V.outside)
    is_rounding = f.rank == min(f.shape)
    return U, V, _grown(f.errors.re2, lost, floor=f.errors.floor, is_rounding=is_rounding)


def _motion(X: DualArray, rank: int, weights: Array) -> _Motion:
    """Measure a factor in two passes, since one would subtract squares that may be large."""
    X_s, X_i = (part.astype(double_precision(X.dtype)) for part in (X.standard, X.infinitesimal))
    with awaiting_tasks():
        (inside,) = dask.compute(X_s.conj().T @ X_i)
        outside = (X_i[:, rank:] - X_s @ inside[:, rank:]) * weights
        (squares,) = dask.compute((abs(outside) ** 2).sum())
    return _Motion(inside=inside, outside=math.sqrt(squares))


def _turned(X: DualArray, towards_dropped: Array) -> DualArray:
    """The first columns of a factor, whose ε parts gain a combination of the other columns."""
    rank = towards_dropped.shape[1]
    gain = X.standard[:, rank:] @ towards_dropped.astype(X.dtype)
    return DualArray(X.standard[:, :rank], X.infinitesimal[:, :rank] + gain)


def _grown(error: float, lost: float, *, floor: float, is_rounding: bool) -> float:
    """A relative error, once a part that is orthogonal to it is lost too."""
    return max(math.hypot(0 if is_rounding else error, lost), floor)


def _quality(f: DualSVD, rank: int) -> Quality:
    quality = f._quality
    S = f.S.standard
    unconverged = tuple(mode for mode in quality.unconverged if mode < rank)
    if f.parameters.get("derivative") and len(unconverged) < len(quality.unconverged):
        unconverged = tuple(range(rank))  # a rough mode has pulled at all the others
    return quality._replace(
        residuals=None if quality.residuals is None else quality.residuals[:rank],
        following=float(S[rank]),
        unconverged=unconverged,
        neglected=None if quality.updates else float(f._unseen.singular_bounds(S)[rank]),
        unseen=f._unseen.truncated(S, rank) if quality.updates else None,
    )
