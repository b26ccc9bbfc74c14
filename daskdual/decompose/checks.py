"""Checks of arguments and outcomes that the public functions share."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from daskdual.decompose.algorithm import Factors
from daskdual.dense.modes import Modes, attainable
from daskdual.dense.svd import repeated
from daskdual.dual import DualArray
from daskdual.errors import ConvergenceWarning, InputError, InputTypeError, RankWarning, warn
from daskdual.fields.labels import labels_of
from daskdual.passes.panels import Panels
from daskdual.result import DualSVD, Form, Quality, mode_list


def whole_number(name: str, number: Any, least: int) -> int:
    """An argument that must be an integer, and at least `least`."""
    if isinstance(number, bool) or not hasattr(number, "__index__"):
        raise InputTypeError(f"{name} must be a whole number, but is {number!r}")
    if number < least:
        raise InputError(f"{name} must be at least {least}, but is {number}")
    return operator.index(number)


def checked_rank(rank: Any, shape: tuple[int, int], name: str = "rank") -> int:
    """A rank that a matrix of this shape can have."""
    if not 1 <= (rank := whole_number(name, rank, -(2**63))) <= min(shape):
        raise InputError(
            f"{name} {rank} is out of range for a {shape[0]} × {shape[1]} matrix: "
            f"choose one from 1 to {min(shape)}"
        )
    return int(rank)


def most_modes(A: DualArray) -> int:
    """A field has none along the functions that were taken off it.

    Rounding of a large mean leaves one there, which stands above that of the rest.
    """
    labels, (m, n) = labels_of(A), A.shape
    fitted = np.linalg.matrix_rank(labels.functions()) if labels and labels.centered else 0
    return min(m, max(n - int(fitted), 1))


def one_of(name: str, choice: Any, choices: Sequence[str]) -> None:
    """Refuse an argument that is none of the choices."""
    if choice not in choices:
        raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, but is {choice!r}")


def assemble(
    A: Panels, factors: Factors, modes: Modes, form: Form, parameters: Mapping[str, Any]
) -> DualSVD:
    """The result for the leading of some modes, in the orientation of the user's matrix."""
    long, S, short, errors = factors
    rank = S.shape[0]
    # The derivatives of a repeated singular value need all its vectors.
    if form == "compact" and (tie := modes.cut(rank)):
        warn(
            f"rank {rank} cuts through a repeated singular value, so its entries in "
            f"S.infinitesimal are not derivatives: use a rank of at least {tie.stop}",
            RankWarning,
        )
    U, V = (short, long) if A.wide else (long, short)
    source = {"shape": list(A.plan.shape), "dtype": str(A.dtype)}
    residuals = modes.residuals[:rank].copy()
    for run in repeated(S.standard) if form == "compact" else ():  # the lift mixes these
        residuals[run] = residuals[run].max() + (modes.S[run.start] / modes.S[run.stop - 1] - 1)
    quality = Quality(residuals, float(modes.S[rank]) if rank < modes.rank else None)
    norms = A.norms[0], A.norms[1]
    return DualSVD(U, S, V, form, errors, norms, parameters, source, _quality=quality)


def warn_of_convergence(f: DualSVD) -> None:
    """Name the modes that missed their accuracy."""
    if not (missed := list(f._quality.unconverged)):
        return
    accuracy, residuals = f.parameters["accuracy"], f.residuals[missed]
    what = f"{mode_list(missed)} did not converge, with residuals up to {residuals.max():.1e}"
    remedy = f"raise max_sweeps above {f.parameters['max_sweeps']}, or the oversampling"
    if residuals.max() <= accuracy:
        what = f"the derivatives of {mode_list(missed)} did not converge"
    elif (residuals <= attainable(f.S.standard, accuracy)[missed]).all():
        remedy = f"{f.U.dtype} blurs what is so far under σ_1, so centre the data or lower the rank"
        remedy += ", or use double precision" * (f.S.dtype == np.float32)
    elif f.parameters["power_iterations"] is not None:
        remedy = "derivatives need converged modes, so leave out power_iterations"
    warn(f"{what} where {accuracy:.1e} was asked for: {remedy}", ConvergenceWarning)


def warn_of_rank(f: DualSVD) -> None:
    """Say if the result has fewer components than were asked for, or misses its tolerance."""
    rank, tol, most = (f.parameters.get(name) for name in ("rank", "tol", "max_rank"))
    if rank is not None and f.rank < rank:
        message = (
            f"the standard part has numerical rank {f.rank}, so the result has {f.rank} "
            f"components instead of {rank}"
        )
    elif tol is not None and f.errors.re1 > tol:
        unsure = f"an error so small cannot be certified in {f.U.dtype} while searching"
        remedy = "raise max_rank" if f.rank == most else f"{unsure}, so pass a rank"
        if f._quality.updates:
            remedy = "an update keeps the rank, so compute afresh"
        found = f"RE1 is {f.errors.re1:.3g} at rank {f.rank}"
        message = f"the tolerance {tol:g} was not met: {found}; {remedy}"
    else:
        return
    warn(message, RankWarning)
