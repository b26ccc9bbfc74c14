"""The route to modes that exist: one read checks that they belong to the matrix."""

import math
from dataclasses import dataclass

import dask
import numpy as np

from daskdual.arrays.parts import Array
from daskdual.decompose.accuracy import residual_limits
from daskdual.decompose.basis import Basis, Route
from daskdual.decompose.routes.pricing import Need, ways_to_steer
from daskdual.engine.operator import Operator
from daskdual.engine.passes.gram import GramMatrix
from daskdual.engine.passes.products import Products
from daskdual.engine.planning.cut import Cut
from daskdual.engine.planning.steering import ReadCost, Steering
from daskdual.engine.planning.step import Step
from daskdual.errors import InputError
from daskdual.linalg.modes import Modes, measured_residuals
from daskdual.linalg.products import double_precision, multiply
from daskdual.result import DualSVD

# Where a result has recorded no residuals. Vectors that have nothing to do with a matrix have this.
UNRELATED_RESIDUAL = 1.0


@dataclass(frozen=True, kw_only=True)
class GivenModes(Route):
    """The modes of a result. For a solver with some `need`, it also forms A* A where that pays."""

    f: DualSVD
    need: Need | None = None

    def steps(self) -> list[Step]:
        """The check, and any Gram matrix."""
        check = Products(name="check", columns=self.f.rank)
        return [check, GramMatrix()] if self.steering.gram else [check]

    def ways_to_steer(self, cut: Cut, *, cost: ReadCost) -> list[Steering]:
        """The ways that the solver could take, if any mode was discarded for it to work on."""
        if self.need is None or self.f.rank == min(cut.A_s.shape):
            return [self.steering]
        return ways_to_steer(cut, self.need, cost=cost)

    def find(self, A: Operator) -> Basis:
        """Measure the modes, and refuse those of another matrix. Q is their long factor.

        If the result has seen the next singular value, the basis has it too, but not its vectors.
        """
        f = self.f
        long, short = (f.V, f.U) if A.transposed else (f.U, f.V)
        U = A.tall(long.standard)
        S = np.asarray(f.S.standard)
        (V,) = dask.compute(short.standard)
        _, misfits, U_A = A.products(right=V, left=U, less=U.map(np.multiply, S), name="check")
        residuals = measured_residuals(S, V, long_misfits=misfits, U_A=U_A)
        _require_own_matrix(f, norm=A.norm, residuals=residuals)

        following = [] if f._quality.following is None else [f._quality.following]
        modes = Modes(
            U=np.eye(f.rank, dtype=A.dtype),
            S=np.append(S, following).astype(S.dtype),
            V=V,
            residuals=np.pad(residuals, (0, len(following)), mode="edge"),
        )
        gram = None
        if self.steering.gram:
            gram = A.gram(double_precision(A.dtype), name=GramMatrix.name)
        return Basis(Q_times=lambda M: U.map(multiply, M), modes=modes, norm=A.norm, gram=gram)


def _require_own_matrix(f: DualSVD, *, norm: float, residuals: Array) -> None:
    """Refuse a result whose norm or whose modes, as they were measured, are not the matrix's."""
    limits = np.nan_to_num(residual_limits(f), nan=UNRELATED_RESIDUAL)
    strangers = np.flatnonzero(~(residuals <= limits))
    tolerance = math.sqrt(np.finfo(f.U.dtype).eps) * max(norm, f.norms[0])
    if abs(norm - f.norms[0]) > tolerance:  # which a norm that is not known passes
        evidence = f"its norm is {norm:.9g}, and not {f.norms[0]:.9g}"
    elif strangers.size:
        evidence = f"mode {strangers[0]} has a residual of {residuals[strangers[0]]:.2g} in it"
    else:
        return
    remedy = (
        "pass the A_s that it was computed from, which may be the matrix of centered or "
        "from_timeseries with the same options"
    )
    if f._quality.updates:
        remedy += (
            ". An update keeps the first run's deviations, so you may have to decompose afresh"
        )
    raise InputError(f"the result is not a decomposition of this matrix, as {evidence}: {remedy}")
