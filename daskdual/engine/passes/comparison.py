"""The pass that compares a dual matrix with a decomposition of it, or with zero."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.dual import DualArray
from daskdual.engine.execution.graph import Node, identity, reduce, task, value
from daskdual.engine.passes.panels import Panels
from daskdual.engine.passes.tiles import (
    NO_SUMS,
    Sums,
    Tile,
    accumulate,
    add_sums,
    as_measured,
    measure,
)
from daskdual.engine.planning.cut import INFINITESIMAL, STANDARD, Cut
from daskdual.engine.planning.step import Step
from daskdual.engine.sources.dask_arrays import sources_of
from daskdual.engine.sources.source import Source
from daskdual.linalg.modes import measured_residuals
from daskdual.linalg.norms import (
    Moments,
    column_norms,
    frobenius_of_blocks,
    moments,
    slabs,
    total_moments,
)
from daskdual.linalg.products import to_double_precision

# The error is formed so many entries at a time. More would take fewer products, but more memory.
ERROR_SLAB_ENTRIES = 2**19


@dataclass(frozen=True, kw_only=True)
class Compare(Step):
    """A call of `compare`. It needs the entries themselves, so it is no product of an operator."""

    name: str = "measuring"
    parts: tuple[int, ...] = (STANDARD, INFINITESIMAL)

    def tasks(self, cut: Cut) -> list[int]:
        """One for each tile and each panel, and those that add them up."""
        return [cut.tile_count(STANDARD) + cut.panel_count + cut.merge_count]

    def task_memory(self, cut: Cut) -> int:
        """A tile of each part, and the thin matrices."""
        sizes = {part: cut.tile_size(part) for part in self.parts}
        reading = max(cut.parts[part].footprint(size) for part, size in sizes.items())
        return reading + max(sizes.values()) + cut.thin_memory(self.columns)


class Comparison(NamedTuple):
    """What some tiles show of A, and of E = A − U Σ V*."""

    error: Moments
    norms: tuple[float, float]  # of A_s and A_i
    sums: Sums  # A_s V_s, until a panel is whole, and U_s* A_s
    misfits: Array | float = 0.0  # of whole panels: for each mode, ‖A_s v − σ u‖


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

    panels = [_compare_panel(A, rows, U_parts=U_parts, factors=shared) for rows in A.rows]
    gather = reduce(_add_comparisons, panels, fan_in=A.layout.fan_in)
    total: Comparison = A.run_pass(Compare.name, gather)

    if factors is None or total.sums.left is None:
        return total, np.empty(0)
    residuals = measured_residuals(
        factors.S, factors.V_s, long_misfits=np.asarray(total.misfits), U_A=total.sums.left
    )
    return total, residuals


def _compare_panel(A: Panels, rows: slice, *, U_parts: Sequence[Source], factors: Node) -> Node:
    """The node that compares one panel, tile by tile."""
    U_k = [task(identity, source.tile((rows, slice(0, source.shape[1])))) for source in U_parts]
    steps = []
    for box in A.boxes(STANDARD, rows):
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
    A_i, _ = parts[INFINITESIMAL]
    norms = (_true_norm(parts[STANDARD]), _true_norm(parts[INFINITESIMAL]))
    if factors is None:
        sums = NO_SUMS
        errors = [moments(A_s[slab], A_i[slab]) for slab in slabs(A_s, ERROR_SLAB_ENTRIES)]
    else:
        tiles = as_measured([(A_s, place)])
        sums = accumulate(sums=None, tiles=tiles, W=factors.V_s, Q=U_k[STANDARD])
        errors = _errors_by_slab(parts, U_k, factors)
    comparison = Comparison(error=total_moments(errors), norms=norms, sums=sums)
    return comparison if before is None else _add_comparisons([before, comparison])


def _true_norm(tile: Tile) -> float:
    """The norm of a tile. That of a linear operator is only a guess, until its slabs are formed."""
    A_k, place = tile
    norm = measure(A_k, place)
    if place.is_sparse:
        return frobenius_of_blocks(A_k[slab] for slab in slabs(A_k, ERROR_SLAB_ENTRIES))
    return norm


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
    """Measure a whole panel's tall A_s V_s, so that it need not travel."""
    if factors is None or panel.sums.right is None:
        return panel
    with np.errstate(over="ignore", invalid="ignore"):  # for the factors of some other matrix
        misfits = column_norms(panel.sums.right - U_k[STANDARD] * to_double_precision(factors.S))
    return panel._replace(sums=panel.sums._replace(right=None), misfits=misfits)


def _add_comparisons(terms: Sequence[Comparison]) -> Comparison:
    A_s_norm = math.hypot(*(term.norms[STANDARD] for term in terms))
    A_i_norm = math.hypot(*(term.norms[INFINITESIMAL] for term in terms))
    return Comparison(
        error=total_moments([term.error for term in terms]),
        norms=(A_s_norm, A_i_norm),
        sums=add_sums([term.sums for term in terms]),
        misfits=np.hypot.reduce(np.array([term.misfits for term in terms])),
    )
