"""The pass that compares a dual matrix with a decomposition of it, or with zero."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.dense.norms import Moments, moments, slabs, total_moments
from daskdual.dense.products import adjoint, divided, doubled
from daskdual.dual import DualArray
from daskdual.execution.graph import hold, reduce, task, value
from daskdual.passes.kernels import Sums, Tile, accumulate, add_sums, measure
from daskdual.passes.panels import Panels
from daskdual.sources.dask_arrays import sources_of


class Comparison(NamedTuple):
    """What some tiles show of A, and of E = A − U Σ V*."""

    error: Moments
    norms: tuple[float, float]
    sums: Sums  # A_s V_s and U_s* A_s; of whole panels, the first is its squared misfit by mode


class Short(NamedTuple):
    """The factors that every task needs."""

    V_s: Array
    S: Array
    R: tuple[Array, Array]  # the parts of Σ V*


def compare(
    A: Panels, U: DualArray | None = None, S: DualArray | None = None, V: DualArray | None = None
) -> tuple[Comparison, Array]:
    """The comparison with a tall U and an S and a V in memory, and the residual of each mode."""
    left, short = [] if U is None else sources_of(U.standard, U.infinitesimal), None
    if S is not None and V is not None:
        R = (V * S).H
        short = Short(V.standard, S.standard, (R.standard, R.infinitesimal))
    shared, terms = value(short), []
    for rows in A.panels:
        U_k = [task(hold, x.tile((rows, slice(0, x.shape[1])))) for x in left]
        steps = [
            ([A.read(part, box, rows) for part in range(2)], U_k, shared)
            for box in A.tiles.boxes(0, rows)
        ]
        terms.append(task(_misfit, A.chained(rows, _tile, steps, _add), U_k[:1], shared))
    width = len(terms) * A.layout.lanes
    total: Comparison = A.executor.run("measuring", reduce(_add, terms, A.layout.fan_in), (), width)
    if short is None or total.sums.left is None or total.sums.right is None:
        return total, np.empty(0)
    other = _squared_misfit(adjoint(total.sums.left), short.V_s, short.S)
    return total, np.sqrt(np.maximum(total.sums.right, other))


def _tile(
    before: Comparison | None, parts: Sequence[Tile], U: Sequence[Array], short: Short | None
) -> Comparison:
    (A_s, place), (A_i, _) = parts
    rows, columns = place.box
    norms, sums = (measure(*parts[0]), measure(*parts[1])), Sums(None, None, 0.0)
    if short:
        offset = rows.start - place.panel.start
        U_s, U_i = (x[offset : offset + len(A_s)] for x in U)
        R_s, R_i = (x[:, columns] for x in short.R)
        sums = accumulate(None, [(A_s, place._replace(first_read=False))], short.V_s, U[0])
    blocks = []
    for span in slabs(A_s, 2**19):
        E_s, E_i = A_s[span], A_i[span]
        if short:
            E_s, E_i = E_s - U_s[span] @ R_s, E_i - U_i[span] @ R_s - U_s[span] @ R_i
        blocks.append(moments(E_s, E_i))
    here = Comparison(total_moments(blocks), norms, sums)
    return _add([before, here]) if before else here


def _misfit(panel: Comparison, U_s: Sequence[Array], short: Short | None) -> Comparison:
    if short is None or panel.sums.right is None:
        return panel
    misfit = _squared_misfit(panel.sums.right, U_s[0], short.S)
    return panel._replace(sums=panel.sums._replace(right=misfit))


def _squared_misfit(product: Array, X: Array, S: Array) -> Array:
    with np.errstate(all="ignore"):  # for the factors of some other matrix
        squares: Array = np.sum(np.abs(divided(doubled(product), S) - X) ** 2, axis=0)
    return squares


def _add(terms: Sequence[Comparison]) -> Comparison:
    errors, norms, sums = zip(*terms, strict=True)
    standard, infinitesimal = (math.hypot(*part) for part in zip(*norms, strict=True))
    return Comparison(total_moments(errors), (standard, infinitesimal), add_sums(sums))
