"""Algorithm 2 of Wang, Zhou and Li as they have it: every product and every QR is dual.

The comments give the paper's lines.
"""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.decompose.basis import Basis, LiftProducts
from daskdual.decompose.routes.power_iterations import sweep_name
from daskdual.decompose.routes.sketching import Sketching, draw
from daskdual.dual import DualArray
from daskdual.engine.operator import Operator, Swept
from daskdual.engine.passes.sweep import Sweep
from daskdual.engine.planning.cut import INFINITESIMAL, STANDARD
from daskdual.engine.planning.step import Step
from daskdual.errors import InputError
from daskdual.linalg.modes import Modes
from daskdual.linalg.products import multiply, project
from daskdual.linalg.qr import as_dual_triangle, dual_range, orthonormal
from daskdual.linalg.svd import require_nonzero


@dataclass(frozen=True, kw_only=True)
class DualQR(Sketching):
    """A dual sketch and q dual power iterations, from an ordinary Ω or from a dual one."""

    carries_A_i: ClassVar[bool] = True

    q: int
    dual_omega: bool = False

    def steps(self) -> list[Step]:
        """A sweep of both parts for each, of which the last keeps its basis."""
        columns = 2 * self.width
        return [
            Sweep(
                name=sweep_name(j),
                columns=columns,
                parts=(STANDARD, INFINITESIMAL),
                kept_columns=columns if j == self.q else 0,
            )
            for j in range(self.q + 1)
        ]

    def find(self, A: Operator) -> Basis:
        """Carry out lines 1 to 9. The dual basis is Z Q, for the sweep's Z and a small dual Q."""
        (A_i,) = A.directions
        n = A.shape[1]
        W = self._first_test_matrix(A)  # line 1
        swept = A.sweep(W, dual=True, keep=self.q == 0, name=sweep_name(0))  # line 2: Y = A Ω
        if self.dual_omega:
            _require_like_sizes(A, A_i)
        Q, B = _dual_root(swept, n, last=self.q == 0)
        for j in range(1, self.q + 1):  # line 3
            W = orthonormal(B.H)  # line 4: the dual QR of A* Q
            swept = A.sweep(W, dual=True, keep=j == self.q, name=sweep_name(j))  # line 5: Y = A W
            Q, B = _dual_root(swept, n, last=j == self.q)  # lines 7 and 8: Q, and B = Q* A
        W_s = W.standard if isinstance(W, DualArray) else W
        return Basis(
            Q_times=lambda M: swept.Q_times(multiply(Q.standard, M)),
            modes=Modes.of(B.standard, W_s, norm=A.norm, random=self.q == 0),  # line 9
            norm=A.norm,
            sweeps=self.q + 1,
            carried=partial(_lift_products, swept=swept, Q=Q, B=B, A_i_norm=A_i.norm),
        )

    def _first_test_matrix(self, A: Operator) -> Array | DualArray:
        omega = self.omega(A, self.width)
        if not self.dual_omega:
            return omega
        omega_i = draw(self.seed, n=len(omega), width=self.width, dtype=A.dtype, part=INFINITESIMAL)
        return DualArray(omega, omega_i)


def _require_like_sizes(A_s: Operator, A_i: Operator) -> None:
    """Refuse a dual Ω if A_i Ω_s would not survive the rounding of the A_s Ω_i added to it."""
    if A_i.scale < float(np.finfo(A_s.dtype).eps) ** 0.5 * A_s.scale:
        ratio = A_i.scale / A_s.scale
        raise InputError(
            f"a dual Ω would drown A_i, whose norm is {ratio:.2g} of that of "
            "A_s: rescale A_i, or use an ordinary Ω"
        )


def _dual_root(swept: Swept, n: int, *, last: bool) -> tuple[DualArray, DualArray]:
    """The small Q for which Z Q spans the dual Y, and B = (Z Q)* A."""
    assert swept.B_i is not None
    R = as_dual_triangle(swept.R)
    require_nonzero(R.standard)
    Q = dual_range(R, n=n, drop_negligible=last)
    # The sweep has only those rows of Z* A_i that Q_s meets.
    B_i = project(Q.standard[: len(swept.B_i)], swept.B_i) + project(Q.infinitesimal, swept.B)
    B_s = project(Q.standard, swept.B)
    return Q, DualArray(B_s, B_i)


def _lift_products(
    kept: Modes, *, swept: Swept, Q: DualArray, B: DualArray, A_i_norm: float
) -> LiftProducts:
    """The products whose lift is line 10: U = Z Q Ū, where Ū Σ V* is the dual SVD of B.

    The lift divides T by Σ, so the second term of T adds the Q_i Ū_s of that dual product.
    """
    T = Q.standard @ multiply(B.infinitesimal, kept.V) + Q.infinitesimal @ (kept.U * kept.S)
    return LiftProducts(T=swept.Q_times(T), C=project(kept.U, B.infinitesimal), A_i_norm=A_i_norm)
