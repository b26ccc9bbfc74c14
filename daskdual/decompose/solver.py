"""True derivatives of the kept vectors, which include the pull of the discarded modes.

With A⊥ = A_s (I − V V*), and t and c the parts of A_i v and A_i* u outside U and V,

    (σ² I − A⊥* A⊥) y = σ c + A⊥* t

for each mode. The lift then takes t + A⊥ y in place of t, and σ y in place of c. The systems
differ only by a shift, so one block Krylov space serves them all, and every direction A_i too.
"""

import math
import operator
from dataclasses import replace
from typing import Any

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.decompose.basis import Basis, LiftProducts
from daskdual.decompose.routes.pricing import SWEEPS_FROM_NOTHING
from daskdual.engine.operator import Operator, Tall
from daskdual.engine.passes.products import Products
from daskdual.engine.passes.sweep import Sweep
from daskdual.engine.planning.client import krylov_blocks
from daskdual.engine.planning.step import BLOCKS_FOR_AN_SVD, Step
from daskdual.errors import ExistenceError
from daskdual.linalg.krylov import Krylov, ritz
from daskdual.linalg.modes import FLOOR, Modes, attainable_residual, relative_to_largest
from daskdual.linalg.norms import frobenius
from daskdual.linalg.products import (
    adjoint,
    divide,
    double_precision,
    orthogonal_part,
    project,
    to_double_precision,
)
from daskdual.linalg.rank import require_finite

# With A* A at hand a step reads nothing, so the solver takes many and aims far under the accuracy.
GRAM_STEPS = 200
GRAM_ACCURACY = 1e-10
# In units of eps σ_1², under which A* A holds nothing: its rounding error, with a margin.
GRAM_ROUNDING = 16
ARRAYS_PER_BLOCK = 3  # of the Krylov space: the block, its image, and a copy of either


def solver_steps(
    *, right_sides: int, spares: int, max_sweeps: int, n: int, dtype: np.dtype[Any]
) -> list[Step]:
    """The steps of a `Solver`, on n columns. Each mode has a right side for each direction."""
    width = right_sides + spares
    arrays = ARRAYS_PER_BLOCK * _blocks(n, width=width, dtype=dtype)
    in_double = double_precision(dtype).itemsize // dtype.itemsize
    sweep = Sweep(
        name="derivative, sweep",
        columns=width,
        optional=True,
        client_blocks=BLOCKS_FOR_AN_SVD + arrays * in_double,
    )
    return [
        Products(name="derivative, short side", columns=right_sides),
        *(replace(sweep, likely=number < SWEEPS_FROM_NOTHING) for number in range(max_sweeps)),
        Products(name="derivative, long side", columns=right_sides, kept_columns=right_sides),
    ]


def _blocks(n: int, *, width: int, dtype: np.dtype[Any]) -> int:
    """How many blocks the solver's Krylov space may have."""
    return krylov_blocks(ARRAYS_PER_BLOCK * n * width * double_precision(dtype).itemsize)


class Solver:
    """Corrects the lift's products for the kept modes, so that it gives true derivatives.

    Attributes
    ----------
    V, spare : ndarray
        The right singular vectors that are kept, and a guess at some that follow.
    sigma_1 : float
        The largest singular value.
    S : ndarray
        The singular values that are kept, in units of σ_1.
    gram : Gram or None
        A* A, if it is at hand and precise enough to take the place of the sweeps.
    sought, allowed : ndarray
        For each mode, the residual at which the solver stops, and the one that still counts as
        converged.
    unconverged : ndarray of bool
        For each direction and each mode, whether the last call failed to find its derivative.
    """

    def __init__(
        self,
        A: Operator,
        basis: Basis,
        *,
        rank: int,
        spare: Array,
        accuracy: float,
        max_sweeps: int,
    ) -> None:
        """Prepare to solve for the first `rank` modes of a basis."""
        S = basis.modes.S
        self.A = A
        self.V = basis.modes.V[:, :rank]
        self.spare = spare
        self.max_sweeps = max_sweeps
        self.sigma_1 = float(S[0])
        relative_S = relative_to_largest(S)
        self.S = relative_S[:rank]
        self.allowed = attainable_residual(S, accuracy)[:rank]

        gap = self.S[-1] ** 2 - np.max(relative_S[rank:], initial=0) ** 2
        gram_is_precise = GRAM_ROUNDING * np.finfo(float).eps < self.allowed[-1] * gap
        self.gram = basis.gram if gram_is_precise else None
        if self.gram is not None:
            accuracy = min(accuracy, GRAM_ACCURACY)
        self.sought = attainable_residual(S, accuracy, floor=FLOOR)[:rank]
        self.unconverged = np.zeros((0, rank), bool)

    def __call__(self, nearest: list[LiftProducts]) -> list[LiftProducts]:
        """Turn each direction's products for the nearest approximation into those for derivatives.

        All the directions share each read of A_s.
        """
        n, rank = self.V.shape
        self.unconverged = np.zeros((len(nearest), rank), bool)
        if rank == n or not any(each.scale for each in nearest):
            return nearest  # nothing was discarded, or nothing moves

        # The directions lie side by side, each in units of σ_1 and of its ‖A_i‖, so that no
        # product overflows.
        norms = np.repeat([each.scale or 1.0 for each in nearest], rank)
        S = np.tile(self.S, len(nearest))
        T = Tall.beside(*(each.T for each in nearest))
        C = np.vstack([each.C for each in nearest])
        V = to_double_precision(self.V)
        C_adjoint = divide(to_double_precision(adjoint(C)), norms)
        c = orthogonal_part(V, C_adjoint)
        right_sides = S * c + orthogonal_part(V, adjoint(self._pull(T, norms)))
        y = self._solve(right_sides, S=S, least_sizes=S * np.linalg.norm(C_adjoint, axis=0))

        # Back in the units and the dtype of A.
        with np.errstate(over="ignore", invalid="ignore"):
            Y = require_finite((y * (norms / self.sigma_1)).astype(self.A.dtype))
            c_change = require_finite(((S * y - c) * norms).astype(self.A.dtype))
        T_change, T_changes, _ = self.A.products(right=Y, name="derivative, long side")
        corrected = []
        for number, products in enumerate(nearest):
            own = slice(number * rank, (number + 1) * rank)
            corrected.append(
                products._replace(
                    T=products.T.map(operator.add, T_change.map(_columns, own)),
                    C=products.C + adjoint(c_change[:, own]),
                    excess=math.hypot(*T_changes[own], frobenius(c_change[:, own])),
                )
            )
        return corrected

    def _pull(self, T: Tall, norms: Array) -> Array:
        """T* A_s in units of σ_1 and of each column's ‖A_i‖, from one read."""
        product = self.A.products(left=T.map(_scaled, norms), name="derivative, short side").left
        return divide(to_double_precision(product), np.float64(self.sigma_1))

    def _solve(self, right_sides: Array, *, S: Array, least_sizes: Array) -> Array:
        """Solve for the y of each right side and its σ, and note which are `unconverged`.

        A residual is relative to the norm of its right side, or to its least size if that is more.
        """
        spares = self.spare.shape[1]
        width = len(S) + spares
        max_steps = self.max_sweeps if self.gram is None else GRAM_STEPS
        least_sizes = np.maximum(least_sizes, np.finfo(float).tiny)
        sizes = np.maximum(np.linalg.norm(right_sides, axis=0), least_sizes)

        blocks = self.A.record_choice(_blocks(len(self.V), width=width, dtype=self.A.dtype))
        space = Krylov(locked=self.V, max_columns=blocks * width)
        W = space.next_block(np.hstack([right_sides, self.spare]))
        note = ""
        for step in range(1, max_steps + 1):
            self._extend(space, W, name=f"derivative, sweep {step}{note}")
            ritz_values, ritz_coordinates = ritz(space.H)
            coordinates = _galerkin(
                project(space.basis, right_sides), S, ritz_values, ritz_coordinates
            )
            y = space.basis @ coordinates
            residual_vectors = space.part_outside(right_sides + space.image @ coordinates)
            residuals = np.linalg.norm(residual_vectors, axis=0) / sizes
            residuals = residuals.reshape(self.unconverged.shape)
            if space.free_dimensions == 0:  # the solutions are exact, but for rounding
                residuals *= 0
            # A discarded value above a kept one shows that the modes themselves are wrong.
            overtaken = ritz_values[0] > self.S**2
            self.unconverged = (residuals > self.allowed) | overtaken
            if self._is_solved(residuals):
                break

            note = f", from a residual of {residuals.max():.0e}"
            W = space.next_block(
                _next_directions(space, residual_vectors, discarded=ritz_coordinates[:, :spares])
            )
            space.make_room(width, np.hstack([coordinates, ritz_coordinates]))
        return np.asarray(y)

    def _extend(self, space: Krylov, W: Array, name: str) -> None:
        """Add a block to the space, with its image from the Gram matrix or else from a sweep."""
        if self.gram is not None:
            image = self.gram.matrix @ W
        else:
            W = self.A.record_choice(W)
            image = to_double_precision(self.A.normal(W, name=name))
        space.add(W, image * (self.A.scale / self.sigma_1) ** 2)

    def _is_solved(self, residuals: Array) -> bool:
        solved = bool(np.all(residuals <= self.sought))
        if self.gram is None:  # it decides which pass comes next
            solved = self.A.record_choice(solved)
        return solved


def _galerkin(right_sides: Array, S: Array, ritz_values: Array, ritz_coordinates: Array) -> Array:
    """Solve (σ² I − H) y = b for each b and its σ, in the coordinates of the Krylov space."""
    shifted = S**2 - ritz_values[:, None]
    shifted[shifted == 0] = np.finfo(float).eps
    solutions: Array = ritz_coordinates @ (project(ritz_coordinates, right_sides) / shifted)
    return solutions


def _next_directions(space: Krylov, residual_vectors: Array, discarded: Array) -> Array:
    """The residuals of the solutions, beside those of the leading discarded modes.

    Those modes slow the solver most. `discarded` gives their coordinates in the space.
    """
    return np.hstack([residual_vectors, space.part_outside(space.image @ discarded)])


def _columns(panel: Array, columns: slice) -> Array:
    return panel[:, columns]


def _scaled(T: Array, norms: Array) -> Array:
    return divide(T, norms).astype(T.dtype, copy=False)


def require_gap(modes: Modes, rank: int) -> None:
    """Refuse a rank that cuts through a repeated singular value, and name ranks that do not."""
    cluster = modes.repeated_value_at(rank)
    if cluster is None:
        return
    good_ranks = []
    if cluster.start > 0:
        good_ranks.append(cluster.start)
    if modes.is_whole(cluster):
        good_ranks.append(cluster.stop)
    if good_ranks:
        remedy = f"use rank {' or '.join(map(str, good_ranks))}"
    else:
        full_rank = len(modes.V)
        remedy = f"use rank {full_rank}, or raise the oversampling to find a lower one that works"
    raise ExistenceError(
        f"the truncated SVD has no derivative at rank {rank}, because the last singular value kept "
        f"and the first one left out are equal ({modes.S[rank - 1]:.6g}): {remedy}"
    )
