"""Whether the ε parts of a result are derivatives, or only those of the best approximation."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from daskdual.dual import is_ordinary
from daskdual.errors import ConvergenceWarning, RankWarning, warn
from daskdual.result.summary import mode_list

if TYPE_CHECKING:
    from daskdual.result.svd import DualSVD


def has_all_modes(f: DualSVD) -> bool:
    """Whether a result leaves out no singular value of A_s, but for rounding."""
    quality = f._quality
    parameters = f.parameters
    if quality.updates:
        if f.errors.re1 > f.errors.floor or np.isinf(f.drift[0]):
            return False
        if f.rank == min(f.shape):
            return True
    elif f.rank >= (f._field.highest_rank(f.shape) if f._field else min(f.shape)):
        return True
    if quality.following is not None:
        return False
    is_bare_sketch = parameters.get("oversampling") == 0 and _has_fixed_iterations(f)
    if quality.residuals is not None and not is_bare_sketch:
        return True  # the run has looked at the next value, and found it negligible
    left_out = f.errors.re1 * f.norms[0]
    return bool(left_out <= parameters.get("accuracy", f.errors.floor**0.5) * f.S.standard[-1])


def is_moved(f: DualSVD) -> bool:
    """Whether the matrix of a result has an ε part other than zero."""
    return not is_ordinary(f.U) and f.norms[1] != 0


def has_derivatives(f: DualSVD) -> bool:
    """Whether the ε part of U diag(S) V* is the derivative of the truncated SVD along A_i."""
    if f.parameters.get("derivative"):
        return True
    # Until it has been steered, a dual sketch takes in what A_i has outside the spaces of A_s.
    is_unsteered = f.parameters.get("method") == "dual-qr" and not f.parameters["power_iterations"]
    return has_all_modes(f) and not (is_unsteered and f.rank < min(f.shape))


def warn_of_inexact(f: DualSVD, subject: str) -> None:
    """Say if something that is made of all the factors has no true derivative for its ε part."""
    if is_moved(f) and not has_derivatives(f):
        cause = f"rank {f.rank} leaves modes out, whose pull on the others is missing"
        remedy = "decompose with derivative=True"
        if f._quality.updates:
            cause = "an update has seen only the kept modes of the old steps"
            remedy = "decompose afresh with derivative=True"
        elif f.parameters.get("method") == "exact":
            remedy = "truncate the full decomposition, or use rcdsvd with derivative=True"
        elif f.parameters.get("method") == "dual-qr":
            cause = f'"dual-qr" only approximates A at rank {f.rank}'
            remedy += ', method="projected" and no power_iterations'
        elif _has_fixed_iterations(f):
            remedy += ", and without power_iterations"
        warn(f"the ε part of {subject} is not its derivative, as {cause}: {remedy}", RankWarning)
    elif missed := f._quality.unconverged:
        remedy = "without power_iterations" if _has_fixed_iterations(f) else "with more max_sweeps"
        warn(
            f"{mode_list(missed)} did not converge, so {subject} and its derivative are "
            f"inaccurate: decompose again {remedy}, or at a lower rank",
            ConvergenceWarning,
        )


def _has_fixed_iterations(f: DualSVD) -> bool:
    return f.parameters.get("power_iterations") is not None
