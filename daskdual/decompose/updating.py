"""Add steps to the decomposition of a field, without the old ones.

With B the new steps under the stored fit, M = [U Σ V*, B] stands in for the whole field. Its
columns lie in the span of [U, B], so one TSQR of that leaves a small dual matrix to decompose.
The fit is made again on that small side. All that is discarded is orthogonal to what is kept and
to the functions of time, so the norm, the fit and RE1 stay exact.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np

from daskdual.arrays.parts import Array, Part
from daskdual.decompose.checks import warn_of_rank
from daskdual.dense.lift import Lift
from daskdual.dense.modes import Modes
from daskdual.dense.norms import error_floor, frobenius
from daskdual.dense.products import adjoint, doubled, project
from daskdual.dense.stencil import Stencil
from daskdual.dual import DualArray
from daskdual.errors import InputError
from daskdual.fields.labels import Labels, labels_of
from daskdual.fields.later import Later
from daskdual.fields.maps import require_fit
from daskdual.fields.series import pending_step
from daskdual.fields.weights import weights_of
from daskdual.passes.start import open_panels
from daskdual.planning.plan import Demand
from daskdual.readers.variables import Coordinate
from daskdual.result import DualSVD, Errors, Quality
from daskdual.sources.source import tile_bytes

BATCH = 64  # steps that are added at once


class Batch(NamedTuple):
    """Some new steps."""

    steps: slice  # of the input
    columns: int  # that they add; the stencil alone reads any others
    start: int  # the first new step of all
    elapsed: Array  # of the old steps and these
    breaks: list[int]
    stencil: Stencil | None


def updated(f: DualSVD, later: Later, start: int) -> DualSVD:
    """With the steps from `start` on, or `f` itself if they make no new column."""
    if f.parameters.get("derivative"):
        raise InputError("true derivatives need the old steps: compute afresh")
    labels, options = later.labels, later.labels.options
    if labels.time in labels.coordinates and not later.times:
        raise InputError(f"the result has the coordinate {labels.time!r}, and these steps lack it")
    if later.variables.X.dtype.kind == "c" != f.U.dtype.kind:
        raise InputError("these steps are complex, and the result is real: compute afresh")
    elapsed, breaks = later.continued(start)
    old = len(labels.elapsed) - start  # columns before the first step of the input
    forward, steps = labels.scheme == "forward", len(elapsed) - old
    if (end := steps - 2 * forward) <= start:
        return f

    g = f
    for first in range(start, end, BATCH):
        stop = min(first + BATCH, end)
        # Only the last batch's A_i is kept, and only its stencil may read steps beyond it.
        stencil = Stencil.on(elapsed, forward, breaks) if stop == end else None
        span = slice(first, steps if stop == end else stop)
        batch = Batch(span, stop - first, start, elapsed[: old + span.stop], breaks, stencil)
        g = _extended(g, replace(later, labels=_labels(g)), batch)
    pending = pending_step(_times(labels, later, slice(start, steps)), old + end)
    g = replace(
        g,
        norms=(g.norms[0], math.hypot(g.norms[1], _unseen_rate(f, labels))),
        source={k: x for k, x in f.source.items() if k in ("dtype", "paths", "reading")}
        | {"shape": list(g.shape)},
        _labels=replace(
            _labels(g), options=options._replace(breaks=tuple(breaks), pending=pending)
        ),
        _quality=g._quality._replace(updates=f._quality.updates + 1),
    )
    warn_of_rank(g)
    return g


def _unseen_rate(f: DualSVD, labels: Labels) -> float:
    """About the norm of the old A_i outside the old modes."""
    if f.errors.re1 <= f.errors.floor or len(labels.elapsed) < 3:
        return 0.0
    breaks = [j for j in labels.options.breaks if j + 3 <= len(labels.elapsed)]
    courses = adjoint(doubled(np.asarray(f.V.standard)) * f.S.standard)
    seen = frobenius(Stencil.on(labels.elapsed, False, breaks)(courses))
    return f.norms[1] * math.sqrt(max(1 - (seen / (f.norms[1] or 1)) ** 2, 0))


def _labels(f: DualSVD) -> Labels:
    labels = labels_of(f)
    assert labels
    return labels


def _new_steps(
    f: DualSVD, later: Later, batch: Batch, functions: Array
) -> tuple[Part, Part, Array | None, int]:
    """B and U in the same panels, the sampled rows of B, and how many values were filled."""
    labels, filled = later.labels, 0
    B = later.matrix(batch.steps, functions, batch.start).astype(f.U.dtype)
    B, U = _beside(B, f.U.standard)
    if labels.options.interpolate:
        filled = np.isnan(later.matrix(batch.steps, functions)[:, : batch.columns]).sum()
        # A point with no new value at all keeps its last one, as far as the modes know that.
        last = U @ (np.asarray(f.V.standard[-1]).conj() * f.S.standard)
        B = np.where(np.isnan(B), last[:, None], B)
    rows = None if labels.sampled is None else B[labels.sampled]
    faulty, sampled, filled = dask.compute(~np.isfinite(B).all(axis=1), rows, filled)
    if faulty.any():
        raise later.gap(int(faulty.argmax()), batch.steps.start)
    return B, U, sampled, int(filled)


def _extended(f: DualSVD, later: Later, batch: Batch) -> DualSVD:
    """With one batch."""
    labels, (n, r), (steps, added, _, elapsed, breaks, stencil) = later.labels, f.V.shape, batch
    times, k, columns = _times(labels, later, steps), steps.stop - steps.start, n + added
    removal = labels.removal.seeing(elapsed, times, breaks)
    functions = removal.functions(elapsed, times)
    B, U, sampled, filled = _new_steps(f, later, batch, functions[n:])

    T = np.concatenate([U, B], axis=1)
    T = T.rechunk({1: -1}) if isinstance(T, da.Array) else T
    V = doubled(np.asarray(f.V.standard))
    K = np.block([[adjoint(V * f.S.standard), np.zeros((r, k))], [np.zeros((k, n)), np.eye(k)]])
    fitted = np.linalg.pinv(functions[:columns]).T * labels.centered
    change = K[:, :columns] @ fitted  # of the fit's coefficients, as T times this
    times_Q, R = _factored(T)
    small = doubled(R) @ (K - change @ functions.T)
    A_s = small[:, :columns].astype(f.U.dtype)
    A_i = stencil(small).astype(f.U.dtype) if stencil else np.zeros_like(A_s)

    modes = Modes.of(A_s, None, frobenius(A_s), random=False)
    U_s, S, V_s, _ = modes.leading(max(r, f.parameters.get("rank") or 0))
    C = project(U_s, A_i)
    long, Sigma, short = Lift(f.form, wide=False)(S, V_s, C @ V_s)
    U_bar = long(U_s, A_i @ V_s)

    left_out, dropped = f.errors.re1 * f.norms[0], modes.S[len(S) :].astype(float)
    if f.errors.re1 <= f.errors.floor:
        left_out = 0.0
    norm = math.hypot(left_out, frobenius(A_s))
    floor = error_floor(f.U.dtype)
    errors = Errors(max(math.hypot(left_out, *dropped) / norm, floor), None, floor)
    known = f._quality.neglected if f._quality.updates else f._quality.following
    following = float(dropped[0]) if len(dropped) else 0.0
    neglected = min(math.hypot(left_out if known is None else known, following), errors.re1 * norm)
    quality = Quality(None, following or None, (), None, 1, neglected)

    coordinates = {name: c for name, c in labels.coordinates.items() if labels.time not in c.dims}
    if times:
        coordinates[labels.time] = times._replace(values=times.values[:columns])
    labels = replace(labels, coordinates=coordinates, elapsed=elapsed[:columns], removal=removal)
    labels = replace(labels, filled=labels.filled + filled)
    if labels.sample is not None and sampled is not None:
        rows = np.hstack([labels.sample, sampled[:, :added]])
        rows = rows - rows @ fitted @ functions[:columns].T
        labels = replace(labels, sample=rows.astype(f.U.dtype))
    if labels.centered:
        labels = replace(labels, fit=_refitted(labels, T @ change))
    U_new = DualArray(times_Q("U-standard", U_bar.standard), times_Q("U-rate", U_bar.infinitesimal))
    facts = f.form, errors, (norm, frobenius(A_i)), f.parameters, f.source
    return DualSVD(U_new, Sigma, short(V_s, adjoint(C)), *facts, labels, _quality=quality)


def _times(labels: Labels, later: Later, steps: slice) -> Coordinate | None:
    """The result's time coordinate, with some later steps."""
    if not later.times:
        return None
    stored, new = labels.coordinates[labels.time], later.times.values[steps]
    whole = stored.values.dtype.kind in "iu" and not (new % 1).any()
    return stored._replace(values=np.append(stored.values, new.astype(int) if whole else new))


def _beside(B: Part, U: Part) -> tuple[Part, Part]:
    """Both in the same panels. The new steps are decoded once, and held."""
    if isinstance(B, np.ndarray) and isinstance(U, np.ndarray):
        return B, U
    rows = max(1, tile_bytes() // 4 // ((B.shape[1] + U.shape[1]) * U.dtype.itemsize))
    B, U = (da.asarray(x).rechunk((rows, -1)) for x in (B, U))
    return dask.persist(B, U)  # type: ignore[no-any-return]


def _factored(T: Part) -> tuple[Callable[[str, Array], Part], Array]:
    """T = Q R, and a way to multiply by Q."""
    if T.shape[0] < T.shape[1]:
        return lambda _, M: M, np.asarray(T)
    demand = Demand(T.shape[1], T.shape[1], sweeps=1, dual=False, sketched=False)
    with open_panels(DualArray(T, T), demand) as panels:
        Q, root = panels.sweep(None, True, "TSQR of the new steps")
    return lambda name, M: panels.tall(name, Q.times(M), M.shape[1]), root.R


def _refitted(labels: Labels, change: Part) -> Part:
    """The stored fit, plus a change that is in the units of A_s."""
    if labels.deviations is not None:
        change = change * labels.deviations
    if any(one.weights is not None for one in labels.variables()) and (
        weights := weights_of(labels)
    ):
        valid = labels.all_valid()
        change = change / np.sqrt(weights.of(slice(0, len(valid)))[valid])[:, None]
    fit = require_fit(labels)
    fit = np.pad(fit, ((0, 0), (0, change.shape[1] - fit.shape[1]))) + change
    return fit.rechunk({1: -1}).persist() if isinstance(fit, da.Array) else fit
