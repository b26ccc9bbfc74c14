"""The passes that bring the factors of a result that exists to the panels of its matrix."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskdual.arrays.parts import Array, Part
from daskdual.engine.execution.graph import Node, identity, reduce, task, value
from daskdual.engine.passes.comparison import squared_misfit
from daskdual.engine.passes.kernels import Sums, add_sums, hypot, tall_product
from daskdual.engine.passes.panels import Panels
from daskdual.engine.planning.plan import STANDARD
from daskdual.engine.sources.dask_arrays import sources_of
from daskdual.linalg.norms import column_norms
from daskdual.linalg.products import adjoint, project, to_double_precision


class Overlap(NamedTuple):
    """What some panels show of a tall matrix X."""

    with_U: Array  # U* X
    norms: Array  # of the columns of X


def panels_of(A: Panels, X: Part) -> list[Node]:
    """Cut a tall matrix with the rows of A, lazy or not, into its panels."""
    (source,) = sources_of(X)
    columns = slice(0, source.shape[1])
    return [task(identity, source.astype(A.dtype).tile((rows, columns))) for rows in A.panels]


def measure_residuals(A: Panels, *, U: list[Node], S: Array, V: Array) -> Array:
    """For each mode, max(‖A_s v − σ u‖, ‖A_s* u − σ v‖) / σ, from one read of A_s."""
    shared_V = value(V)
    shares = [
        task(_with_misfit, A.multiply(STANDARD, rows, W=shared_V, Q=U_k), U_k, S)
        for rows, U_k in zip(A.panels, U, strict=True)
    ]
    total = Sums(*A.run_pass("check", reduce(add_sums, shares, fan_in=A.layout.fan_in)))
    A.norms[STANDARD] = total.norm
    assert total.left is not None
    short_side = squared_misfit(adjoint(total.left), V, S)
    return np.asarray(np.sqrt(np.maximum(tall_product(total), short_side)))


def _with_misfit(panel: Sums, U_k: Array, S: Array) -> Sums:
    """Replace a panel's tall A_s V with its squared misfit, which adds up over panels."""
    return panel._replace(right=squared_misfit(tall_product(panel), U_k, S))


def keep_and_project(A: Panels, X: list[Node], *, U: list[Node], name: str) -> Overlap:
    """Compute a tall matrix once and keep it, without reading A."""
    shares = [task(_overlap, U_k, X_k) for U_k, X_k in zip(U, X, strict=True)]
    gather = reduce(_add_overlaps, shares, fan_in=A.layout.fan_in)
    return Overlap(*A.run_pass(name, gather, keep=X, pin=True))


def _overlap(U_k: Array, X_k: Array) -> Overlap:
    with np.errstate(over="ignore", invalid="ignore"):  # the client names what is not finite
        with_U = project(to_double_precision(U_k), to_double_precision(X_k))
    return Overlap(with_U=with_U, norms=column_norms(X_k))


def _add_overlaps(terms: Sequence[Overlap]) -> Overlap:
    return Overlap(
        with_U=np.sum([term.with_U for term in terms], axis=0),
        norms=hypot([term.norms for term in terms]),
    )
