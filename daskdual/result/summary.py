"""A decomposition in words, for the command, a notebook and the report. Nothing is computed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.dual import DualArray, is_ordinary
from daskdual.text.words import counted

if TYPE_CHECKING:
    from daskdual.result.svd import DualSVD

MOST_LISTED = 8  # values in one line of text
UNBOUNDED = "no bound, nor are the norms and RE1 exact: an update has filled gaps from one side"


def naming_variables(f: DualSVD, A: DualArray) -> DualSVD:
    """Let a result say which variables of a file its matrix holds, if that is known."""
    return replace(f, source={**f.source, "variables": list(A._variables)}) if A._variables else f


def has_change(f: DualSVD) -> bool:
    """Whether A_i is a change that the user brought, as it is for any dual matrix but a field's."""
    return not is_ordinary(f.U) and getattr(f._field, "infinitesimal", "change") == "change"


def values_respond(f: DualSVD) -> bool:
    """Whether S's ε part is the response to a change.

    Along a time derivative it says nothing of a mode, since it depends only on the record's ends.
    """
    return has_change(f) and f.form == "compact"


def vectors_respond(f: DualSVD) -> bool:
    """Whether the ε parts of U and V are their derivatives along a change.

    They are if they were solved for, or if no mode is left out that they could couple with.
    """
    highest_rank = f._field.highest_rank(f.shape) if f._field else min(f.shape)
    is_whole = f.parameters.get("method") == "exact" and f.rank == highest_rank
    return values_respond(f) and (bool(f.parameters.get("derivative")) or is_whole)


def has_shares(f: DualSVD) -> bool:
    """Whether the modes' shares are known. A linear operator does not tell its norm."""
    return not np.isnan(f.norms[0])


def shared_quantity(f: DualSVD) -> str:
    """What the modes have shares of. It is the variance only if the means were taken off."""
    return "variance" if f._field and f._field.is_centered else "sum of squares"


def summary_rows(f: DualSVD) -> list[tuple[str, str]]:
    """Describe a result in labelled lines."""
    m, n = f.shape
    rows = [("matrix", f"{m:,} × {n:,} {f.U.dtype}")]
    if variables := f.source.get("variables"):
        rows.append(("variable", ", ".join(variables)))
    if f._field:
        rows += f._field.describe()
    rank = f"{f.rank}, {f.form} form"
    if is_ordinary(f.U):
        rank = f"{f.rank}, of an ordinary matrix"
    elif f.parameters.get("derivative"):
        rank += ", true derivatives" if f.form == "compact" else ", true derivative of the product"
    rows.append(("rank", rank))
    rows.append(("method", _method(f)))
    rows.append(("singular values", abridged(f.S.standard)))
    if values_respond(f):
        rows.append(("their ε parts", abridged(f.S.infinitesimal)))
    if has_shares(f):
        rows.append((f"share of {shared_quantity(f)}", abridged(f.variance_fraction, style=".2%")))
    rows += _quality_rows(f)

    re1 = f.errors.describe(f.errors.re1)
    if tol := f.parameters.get("tol"):
        verdict = "meets" if f.errors.re1 <= tol else "MISSES"
        re1 += f", which {verdict} tol = {tol:g}"
    rows.append(("error of A_s (RE1)", re1))
    if not is_ordinary(f.U):
        rows.append(("error of A_i (RE2)", f.errors.describe(f.errors.re2)))
    return rows


def _method(f: DualSVD) -> str:
    parameters = f.parameters
    method = str(parameters.get("method"))
    if "seed" not in parameters:  # a deterministic decomposition
        return method
    if parameters["power_iterations"] is not None:
        effort = counted(parameters["power_iterations"], "power iteration")
    elif f._quality.updates:
        effort = "updates"
    else:
        effort = f"{f._quality.sweeps} of up to {counted(parameters['max_sweeps'], 'sweep')}"
    oversampling = f"oversampling {parameters['oversampling']}"
    return f"{method}, {oversampling}, {effort}, seed {parameters['seed']}"


def _quality_rows(f: DualSVD) -> list[tuple[str, str]]:
    quality = f._quality
    rows = []
    if quality.updates:
        times = counted(quality.updates, "time")
        rows.append(("updated", f"{times}, from the kept modes of the old steps"))
        bound = f"σ too low by at most {abridged(f.drift, style='.2%')}"
        rows.append(("drift", UNBOUNDED if np.isinf(f.drift[0]) else bound))
        rows.append(("residuals", "unknown after an update"))
    elif np.isnan(f.residuals).all():
        rows.append(("residuals", "not recorded"))
    else:
        residuals = abridged(f.residuals, style=".0e")
        rows.append(("residuals", f"{residuals}, at most {f.residuals.max():.1e}"))
    if quality.unconverged:
        accuracy = f.parameters["accuracy"]
        rows.append(("NOT CONVERGED", f"{mode_list(quality.unconverged)}, to {accuracy:g}"))
    if close := np.flatnonzero(~f.separated).tolist():
        rows.append(("not separated", f"{mode_list(close)}: {_closeness(f)} to be read alone"))
    return rows


def mode_list(modes: Sequence[int]) -> str:
    """Put ascending modes in words, as in "modes 0, 3–7"."""
    ranges: list[list[int]] = []
    for mode in modes:
        if ranges and mode == ranges[-1][-1] + 1:
            ranges[-1].append(mode)
        else:
            ranges.append([mode])
    words = []
    for neighbours in ranges:
        if len(neighbours) > 2:
            words.append(f"{neighbours[0]}–{neighbours[-1]}")
        else:
            words += map(str, neighbours)
    noun = "modes" if len(modes) > 1 else "mode"
    return f"{noun} {', '.join(words)}"


def cautions(f: DualSVD) -> list[list[str]]:
    """For each mode, the reasons not to read it alone."""
    reasons: list[list[str]] = [[] for _ in range(f.rank)]
    for mode in f._quality.unconverged:
        reasons[mode].append("not converged")
    for mode in np.flatnonzero(~f.separated).tolist():
        reasons[mode].append(_closeness(f))
    return reasons


def _closeness(f: DualSVD) -> str:
    return "perhaps too far off" if np.isinf(f.drift[0]) else "too close to a neighbour"


def abridged(values: Array, style: str = ".6g") -> str:
    """Format one value for each mode in one line. Of many, only the first ones and the last."""
    texts = [format(value, style) for value in values]
    if len(texts) > MOST_LISTED:
        texts = [*texts[: MOST_LISTED - 2], "…", texts[-1]]
    return "  ".join(texts)
