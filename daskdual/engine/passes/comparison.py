"""The pass that compares a dual matrix with a decomposition of it, or with zero."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.dual import DualArray
from daskdual.engine.execution.graph import Node, identity, reduce, task, value
from daskdual.engine.passes.kernels import (
    NO_SUMS,
    Sums,
    Tile,
    accumulate,
    add_sums,
    as_measured,
    measure,
)
from daskdual.engine.passes.panels import Panels
from daskdual.engine.planning.plan import INFINITESIMAL, STANDARD
from daskdual.engine.sources.dask_arrays import sources_of
from daskdual.engine.sources.source import Source
from daskdual.linalg.norms import Moments, moments, slabs, total_moments
from daskdual.linalg.products import adjoint, divide, to_double_precision

# The error is formed so many entries at a time. More would take fewer products, but more memory.
ERROR_SLAB_ENTRIES = 2**19


class Comparison(NamedTuple):
    """What some tiles show of A, and of E = A − U Σ V*."""

    error: Moments
    norms: tuple[float, float]  # of A_s and A_i
    sums: Sums  # A_s V_s and U_s* A_s; of whole panels, the first is its squared misfit by mode


class ShortFactors(NamedTuple):
    """The factors without a long side, which every task needs."""

    V_s: Array
    S: Array  # the standard parts of the singular values
    R_s: Array  # R = Σ V*
    R_i: Array


def compare(
    A: Panels, U: DualArray | None = None, S: DualArray | None = None, V: DualArray | None = None
) -> tuple[Comparison, Array]:
    """Compare A with U Σ V* in one pass or, given no factors, with zero.

    U is tall and may be lazy, and S and V are in memory. Returns the comparison, and the residual
    of each mode.
    """
    U_parts = [] if U is None else sources_of(U.standard, U.infinitesimal)
    factors = None
    if S is not None and V is not None:
        R = (V * S).H
        factors = ShortFactors(V_s=V.standard, S=S.standard, R_s=R.standard, R_i=R.infinitesimal)
    shared = value(factors)

    panels = [_compare_panel(A, rows, U_parts=U_parts, factors=shared) for rows in A.panels]
    gather = reduce(_add_comparisons, panels, fan_in=A.layout.fan_in)
    total: Comparison = A.executor.run("measuring", gather, width=len(panels) * A.layout.lanes)

    if factors is None or total.sums.left is None or total.sums.right is None:
        return total, np.empty(0)
    long_side_misfit = total.sums.right
    short_side_misfit = squared_misfit(adjoint(total.sums.left), factors.V_s, factors.S)
    return total, np.sqrt(np.maximum(long_side_misfit, short_side_misfit))


def _compare_panel(A: Panels, rows: slice, *, U_parts: Sequence[Source], factors: Node) -> Node:
    """The node that compares one panel, tile by tile."""
    U_k = [task(identity, source.tile((rows, slice(0, source.shape[1])))) for source in U_parts]
    steps = []
    for box in A.tiles.boxes(STANDARD, rows):
        tiles = [A.read_tile(part, box, panel=rows) for part in (STANDARD, INFINITESIMAL)]
        steps.append((tiles, U_k, factors))
    panel = A.sum_over_tiles(rows, step=_compare_tile, steps=steps, add=_add_comparisons)
    return task(_finish_panel, panel, U_k[:1], factors)


def _compare_tile(
    before: Comparison | None,
    parts: Sequence[Tile],
    U_k: Sequence[Array],
    factors: ShortFactors | None,
) -> Comparison:
    """Add one tile of both parts to a comparison. U_k holds both parts of its panel of U."""
    A_s, place = parts[STANDARD]
    A_i, place_of_A_i = parts[INFINITESIMAL]
    norms = (measure(A_s, place), measure(A_i, place_of_A_i))
    if factors is None:
        sums = NO_SUMS
        errors = [moments(A_s[slab], A_i[slab]) for slab in slabs(A_s, ERROR_SLAB_ENTRIES)]
    else:
        tiles = as_measured([(A_s, place)])
        sums = accumulate(sums=None, tiles=tiles, W=factors.V_s, Q=U_k[STANDARD])
        errors = _errors_by_slab(parts, U_k, factors)
    comparison = Comparison(error=total_moments(errors), norms=norms, sums=sums)
    return comparison if before is None else _add_comparisons([before, comparison])


def _errors_by_slab(
    parts: Sequence[Tile], U_k: Sequence[Array], factors: ShortFactors
) -> list[Moments]:
    """The moments of E = A − U R in each slab of one tile."""
    A_s, place = parts[STANDARD]
    A_i, _ = parts[INFINITESIMAL]
    _, columns = place.box
    U_s = U_k[STANDARD][place.rows_in_panel]
    U_i = U_k[INFINITESIMAL][place.rows_in_panel]
    R_s = factors.R_s[:, columns]
    R_i = factors.R_i[:, columns]
    return [
        moments(
            A_s[slab] - U_s[slab] @ R_s,
            A_i[slab] - U_i[slab] @ R_s - U_s[slab] @ R_i,
        )
        for slab in slabs(A_s, ERROR_SLAB_ENTRIES)
    ]


def _finish_panel(
    panel: Comparison, U_k: Sequence[Array], factors: ShortFactors | None
) -> Comparison:
    """Replace a whole panel's tall A_s V_s with its squared misfit, which adds up over panels."""
    if factors is None or panel.sums.right is None:
        return panel
    misfit = squared_misfit(panel.sums.right, U_k[STANDARD], factors.S)
    return panel._replace(sums=panel.sums._replace(right=misfit))


def squared_misfit(product: Array, vectors: Array, S: Array) -> Array:
    """For each mode, ‖A v / σ − u‖², where `product` holds the A v and `vectors` the u."""
    with np.errstate(all="ignore"):  # for the factors of some other matrix
        distances = np.abs(divide(to_double_precision(product), S) - vectors)
        squares: Array = np.sum(distances**2, axis=0)
    return squares


def _add_comparisons(terms: Sequence[Comparison]) -> Comparison:
    A_s_norm = math.hypot(*(term.norms[STANDARD] for term in terms))
    A_i_norm = math.hypot(*(term.norms[INFINITESIMAL] for term in terms))
    return Comparison(
        error=total_moments([term.error for term in terms]),
        norms=(A_s_norm, A_i_norm),
        sums=add_sums([term.sums for term in terms]),
    )
