"""The decomposition of a stretch of a field's time, from that of the whole."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.decompose.exact import cdsvd
from daskdual.dual import DualArray
from daskdual.errors import InputError
from daskdual.fields.field import Field, require_field
from daskdual.fields.stencil import STENCIL_STEPS
from daskdual.linalg.norms import frobenius
from daskdual.linalg.products import adjoint, orthogonal_part
from daskdual.result import DualSVD
from daskdual.result.couplings import grams_of


def within(f: DualSVD, window: Any) -> DualSVD:
    """The modes that a result has between two times. They are combinations of its own."""
    field = require_field(f, purpose="a window")
    if field.why_no_waves:
        raise InputError(field.why_no_waves)
    steps = _steps_in(field, window)
    S = f.S.standard
    V = f.V.compute()
    # U_s* A of the whole record, whose ε part is (U_s* U_i Σ + Σ_i) V_s* + Σ V_i*.
    turning = (grams_of(f)[0] * S + np.diag(f.S.infinitesimal)).astype(V.dtype)
    standard = adjoint(V.standard * S)
    infinitesimal = turning @ adjoint(V.standard) + adjoint(V.infinitesimal * S)
    small = cdsvd(DualArray(standard[:, steps], infinitesimal[:, steps]))

    left_out = f.errors.re1 * f.norms[0] * _share_of_rest(field, V.standard, steps)
    norm = math.hypot(small.norms[0], left_out)
    return replace(
        small,
        U=DualArray(f.U.standard @ small.U.standard, f.U.standard @ small.U.infinitesimal),
        errors=replace(f.errors, re1=max(left_out / norm, f.errors.floor), re2=None),
        norms=(norm, small.norms[1]),
        _field=field.take_columns(steps),
    )


def _steps_in(field: Field, window: Any) -> Array:
    """The steps from one time to another, as xarray selects them. Either end may be None."""
    import xarray as xr

    time_axis = field.time_axis
    times = time_axis.to_xarray()[time_axis.dim]
    numbers = xr.DataArray(np.arange(len(time_axis)), {time_axis.dim: times}, time_axis.dim)
    try:
        start, end = window
        if times.dtype.kind in "iuf":
            start, end = (None if edge is None else float(edge) for edge in window)
        steps: Array = numbers.sel({time_axis.dim: slice(start, end)}).values
    except (TypeError, ValueError, KeyError):
        steps = np.empty(0, int)
    if len(steps) < STENCIL_STEPS:
        raise InputError(
            f"the window must be a start and an end that hold at least {STENCIL_STEPS} of the "
            f"times from {times.values[0]} to {times.values[-1]}, but is {window!r}"
        )
    return steps


def _share_of_rest(field: Field, V: Array, steps: Array) -> float:
    """The part of the norm of what the modes leave out that lies in some steps."""
    rest = orthogonal_part(V, adjoint(field.sample.values)) if field.sample else np.zeros((0, 0))
    if not rest.any():
        return math.sqrt(len(steps) / len(V))
    return frobenius(rest[steps]) / frobenius(rest)
