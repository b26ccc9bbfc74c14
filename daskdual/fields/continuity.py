"""What keeps an updated result comparable with the one before, and says when it is not."""

import math
from dataclasses import replace

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.dual import DualArray, is_ordinary
from daskdual.errors import DriftWarning, warn
from daskdual.fields.field import require_field
from daskdual.fields.projection import inner_products
from daskdual.fields.stencil import STENCIL_STEPS
from daskdual.fields.time_axis import TimeAxis
from daskdual.linalg.norms import frobenius
from daskdual.linalg.products import adjoint, to_double_precision
from daskdual.result import DualSVD
from daskdual.result.summary import mode_list

SAME_MODE = 0.5  # a mode that overlaps its former self by less has changed places with another


def with_phases_of(before: DualSVD, updated: DualSVD) -> DualSVD:
    """Give each mode the sign, or the phase, with which it best matches itself before an update."""
    overlaps = inner_products(before.U.standard, updated.U.standard)
    former = np.abs(overlaps).argmax(axis=0)
    stayed = np.flatnonzero(np.abs(np.diagonal(overlaps)) >= SAME_MODE)
    former[stayed] = stayed
    matches = overlaps[former, np.arange(updated.rank)]
    phases = np.where(matches == 0, 1, np.sign(matches).conj()).astype(updated.U.dtype)

    def turned(factor: DualArray) -> DualArray:
        if is_ordinary(factor):
            return DualArray(factor.standard * phases)
        return DualArray(factor.standard * phases, factor.infinitesimal * phases)

    quality = updated._quality._replace(unseen=updated._unseen.turned(phases))
    return replace(updated, U=turned(updated.U), V=turned(updated.V), _quality=quality)


def warn_of_drift(updated: DualSVD, before: DualSVD) -> None:
    """Say if an update has lost the bound on the drift, or else which modes are not separated."""
    if np.isinf(updated.drift[0]) and np.isfinite(before.drift[0]):
        warn(
            "the first new step or the last old one may have a gap, which an update cannot fill as "
            "a fresh run does. From now on the drift has no bound, the norms and RE1 are rough, "
            "and no mode counts as separated: before you publish a mode, compute afresh",
            DriftWarning,
        )
        return
    common = min(before.rank, updated.rank)
    lost = np.flatnonzero(before.separated[:common] & ~updated.separated[:common]).tolist()
    if lost:
        warn(
            f"after this update, {mode_list(lost)} can no longer be told from a neighbour, with a "
            f"drift of up to {100 * updated.drift[lost].max():.2g}%: if you read them alone, "
            "compute afresh, and at a higher rank",
            DriftWarning,
        )


def dropped_derivative_norm(updated: DualSVD, before: DualSVD) -> float:
    """Estimate the norm of the part of an updated result's A_i that lies outside its modes.

    That of A_s is known. The sampled rows, which are whole, show how fast it changes in time.
    """
    field = require_field(updated, purpose="an update")
    if field.sample is None:  # of format 1; what is dropped is taken to change as fast as before
        in_modes = _derivative_norm(
            courses_of(before), field.time_axis.take(slice(before.shape[1]))
        )
        whole = before.norms[1]
        derivative = whole * math.sqrt(max(1 - (in_modes / (whole or 1)) ** 2, 0))
        values = before._unseen.total
    else:
        U = np.asarray(updated.U.standard[field.sample.rows])
        dropped = field.sample.values - to_double_precision(U) @ courses_of(updated)
        derivative = _derivative_norm(dropped, field.time_axis)
        values = frobenius(dropped)
    return derivative / values * updated._unseen.total if values else 0.0


def courses_of(f: DualSVD) -> Array:
    """Σ V*, in double precision."""
    return adjoint(to_double_precision(np.asarray(f.V.standard)) * f.S.standard)


def _derivative_norm(rows: Array, time_axis: TimeAxis) -> float:
    if len(time_axis) < STENCIL_STEPS:
        return 0.0
    # The columns alone have no forward stencil.
    return frobenius(time_axis.stencil("central")(rows))
