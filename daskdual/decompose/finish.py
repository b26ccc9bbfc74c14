"""The finish: from any route's basis to the result. This is line 10 of Algorithm 2, and the lift.

The ε parts are the best for the vectors that were found, unless a solver makes them derivatives.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.decompose.basis import Basis, LiftProducts
from daskdual.decompose.solver import Solver
from daskdual.dual import DualArray
from daskdual.dual.description import Description
from daskdual.engine.operator import Operator, Tall
from daskdual.engine.passes.products import Products
from daskdual.engine.planning.cut import INFINITESIMAL
from daskdual.engine.planning.step import Step
from daskdual.linalg.error_estimates import LiftNorms, estimate_errors
from daskdual.linalg.lift import Form, Lift
from daskdual.linalg.modes import Modes
from daskdual.linalg.norms import frobenius
from daskdual.linalg.products import adjoint, multiply
from daskdual.linalg.svd import repeated_values, signed_squares
from daskdual.result import DualSVD
from daskdual.result.quality import Quality


class _Factors(NamedTuple):
    """The decomposition of the matrix as its operator has it, and what that shows of A_i."""

    long: DualArray
    S: DualArray
    short: DualArray
    A_i_norm: float = 0.0
    lift_norms: LiftNorms | None = None


def lift_steps(*, rank: int, directions: int) -> list[Step]:
    """The steps of `finish` for so many matrices that stand for A_i, without those of a solver."""
    return [
        Products(
            name="lift",
            columns=rank,
            parts=(part,),
            kept_columns=2 * rank if part == INFINITESIMAL else rank,  # T, and at first U_s too
        )
        for part in range(INFINITESIMAL, INFINITESIMAL + directions)
    ]


def finish(
    A: Operator,
    basis: Basis,
    *,
    rank: int,
    form: Form,
    quality: Quality,
    parameters: Mapping[str, Any],
    field: Description | None = None,
    solver: Solver | None = None,
    P: Array | None = None,
) -> list[DualSVD]:
    """Make a result of the leading modes of a basis, for each direction of A or else just one.

    Parameters
    ----------
    A : Operator
        The matrix that the basis was found for. Each of its directions is read once.
    basis : Basis
    rank : int
        How many of its modes to keep.
    form : {"concise", "compact"}
    quality, parameters, field
        What the result records. The lift and the solver add to its quality what only they know.
        The maps of a field decide the signs of its modes.
    solver : Solver, optional
        Makes the ε parts true derivatives.
    P : ndarray, optional
        The skew-Hermitian matrix that the concise form leaves free.
    """
    kept = basis.modes.first(rank)
    U_s = basis.Q_times(kept.U)  # line 10: U = Q Ū
    if form == "compact":
        quality = _with_mixed_clusters(quality, kept.S)

    nearest = [basis.carried(kept)] if basis.carried else _read_directions(A, U_s, kept.V)
    sign_rule = None
    # An update takes the signs of the result that it continues.
    if field and not quality.updates and (weights := field.sign_weights()) is not None:
        sign_rule = partial(_signs_of_maps, A, U_s=U_s, V_s=kept.V, weights=weights)
    lift = Lift(form=form, wide=A.transposed, P=P, sign_rule=sign_rule)
    by_direction = [
        _lifted(A, lift, kept, U_s=U_s, nearest=before, used=after)
        for before, after in zip(nearest, solver(nearest) if solver else nearest, strict=True)
    ]

    results = []
    for number, factors in enumerate(by_direction or [_ordinary(A, lift, kept, U_s=U_s)]):
        U, V = (factors.short, factors.long) if A.transposed else (factors.long, factors.short)
        errors = estimate_errors(
            kept.S,
            standard_norm=basis.norm,
            infinitesimal_norm=factors.A_i_norm,
            lifted=factors.lift_norms,
        )
        f = DualSVD(
            U=U,
            S=factors.S,
            V=V,
            form=form,
            errors=errors,
            norms=(basis.norm, factors.A_i_norm),
            parameters=parameters,
            source={"shape": [U.shape[0], V.shape[0]], "dtype": str(A.dtype)},
            _field=field,
            _quality=quality.with_unconverged(solver.unconverged[number]) if solver else quality,
        )
        results.append(f)
    return results


def _read_directions(A: Operator, U_s: Tall, V_s: Array) -> list[LiftProducts]:
    """The products of each matrix that stands for A_i, from one read of it."""
    by_direction = []
    for number, A_i in enumerate(A.directions):
        T, T_norms, C = A_i.products(right=V_s, left=U_s, keep_left=number == 0, name="lift")
        by_direction.append(LiftProducts(T=T, C=C, A_i_norm=A_i.norm, T_norm=math.hypot(*T_norms)))
    return by_direction


def _signs_of_maps(A: Operator, rotation: Array, *, U_s: Tall, V_s: Array, weights: Array) -> Array:
    """The factors that make each map of a field positive where most weighted variance lies."""
    if A.transposed:
        sums = signed_squares(multiply(V_s, rotation), weights)
    else:
        sums = A.sum_over_rows(signed_squares, U_s.map(multiply, rotation), by_row=weights)
    return np.where(sums == 0, 1, np.sign(sums).conj()).astype(rotation.dtype)


def _ordinary(A: Operator, lift: Lift, kept: Modes, *, U_s: Tall) -> _Factors:
    """The factors of a matrix with no ε part, which have none either."""
    if lift.sign_rule:
        signs = np.diag(lift.sign_rule(np.eye(len(kept.S), dtype=kept.V.dtype)))
        U_s = U_s.map(multiply, signs)
        kept = kept._replace(V=multiply(kept.V, signs))
    long = DualArray(A.array(U_s, name="U-standard", columns=len(kept.S)))
    return _Factors(long=long, S=DualArray(kept.S), short=DualArray(kept.V))


def _lifted(
    A: Operator, lift: Lift, kept: Modes, *, U_s: Tall, nearest: LiftProducts, used: LiftProducts
) -> _Factors:
    """Give a standard SVD its ε parts, from the `nearest` products or from a correction of them."""
    rank = len(kept.S)
    R = nearest.C @ kept.V
    lift_long, Sigma, lift_short = lift(kept.S, kept.V, R)
    long = DualArray(
        A.array(U_s.map(lift_long.standard), name="U-standard", columns=rank),
        A.array(U_s.map(lift_long.infinitesimal, used.T), name="U-infinitesimal", columns=rank),
    )
    lift_norms = None
    if nearest.T_norm is not None:
        # The square of the excess adds to ‖E_i‖², as that of ‖R‖ does.
        R_norm = math.hypot(frobenius(R), used.excess)
        lift_norms = LiftNorms(T=nearest.T_norm, C=frobenius(nearest.C), R=R_norm)
    return _Factors(
        long=long,
        S=Sigma,
        short=lift_short(kept.V, adjoint(used.C)),
        A_i_norm=nearest.A_i_norm,
        lift_norms=lift_norms,
    )


def _with_mixed_clusters(quality: Quality, S: Array) -> Quality:
    """Allow for the compact form's mixing of the modes of each repeated singular value."""
    if quality.residuals is None:
        return quality
    residuals = quality.residuals.copy()
    for cluster in repeated_values(S):
        spread = S[cluster.start] / S[cluster.stop - 1] - 1
        residuals[cluster] = residuals[cluster].max() + spread
    return quality._replace(residuals=residuals)
