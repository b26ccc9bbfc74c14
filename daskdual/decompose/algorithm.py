"""Algorithm 2 of Wang, Zhou and Li in its two variants. The comments give the paper's lines.

`A` has its long side as rows. A sweep is two of the paper's steps in one read: the QR of A W,
and B = Q* A, whose adjoint is the A* Q that the next power iteration starts from.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.dual import DualArray
from daskdual.engine.execution.graph import Node, inline
from daskdual.engine.passes.panels import Panels
from daskdual.engine.passes.tsqr import Summary, Tree
from daskdual.engine.planning.plan import INFINITESIMAL, STANDARD
from daskdual.errors import InputError
from daskdual.linalg.error_estimates import Errors, LiftNorms, estimate_errors
from daskdual.linalg.householder import householder
from daskdual.linalg.lift import Lift
from daskdual.linalg.modes import Modes
from daskdual.linalg.norms import frobenius
from daskdual.linalg.products import adjoint, multiply, project
from daskdual.linalg.qr import as_dual_triangle, dual_range, orthonormal
from daskdual.linalg.svd import require_nonzero


class Factors(NamedTuple):
    """The decomposition of the matrix as it was swept."""

    long: DualArray
    S: DualArray
    short: DualArray
    errors: Errors


class Sketch(NamedTuple):
    """The state after line 9, from which the rank can still be chosen."""

    modes: Modes
    finish: Callable[..., Factors]  # line 10, for the modes to keep and a lift


class Products(NamedTuple):
    """What the lift needs of A_i."""

    T: list[Node]  # A_i V_s
    C: Array  # U_s* A_i
    T_norm: float
    A_i_norm: float
    excess: float = 0  # how far a change to T and C has moved the result from the nearest one

    @classmethod
    def read(cls, A: Panels, U_s: list[Node], V_s: Array, part: int = INFINITESIMAL) -> "Products":
        """Form them in one read of the part that stands for A_i."""
        T, C, T_norm = A.lift_products(U_s, V_s, part)
        return cls(T=T, C=C, T_norm=T_norm, A_i_norm=A.norms[part])


def draw(seed: int, *, n: int, width: int, dtype: np.dtype[Any], part: int = STANDARD) -> Array:
    """Line 1: a part of the Gaussian Ω, of shape n × width. It depends on nothing else."""
    is_complex = dtype.kind == "c"
    reals_per_entry = 2 if is_complex else 1
    generator = np.random.default_rng([seed, part])
    omega = np.empty((n, width), dtype, order="F")
    for column in omega.T:
        values = generator.standard_normal(n * reals_per_entry)
        values /= np.sqrt(n * reals_per_entry)  # unit columns: A Ω overflows only if A's norm does
        column[:] = values.view(complex) if is_complex else values
    return omega


def sketch_dual(A: Panels, omega: Array | DualArray, q: int) -> Sketch:
    """Lines 2 to 9 as the paper has them: every product and every QR is dual."""
    n = A.shape[1]
    W = omega
    Z, root = A.sweep(W, keep=q == 0, name="sketch")  # line 2: Y = A Ω
    if isinstance(omega, DualArray):
        _require_like_sizes(A)
    Q, B = _dual_root(root, n, last=q == 0)
    for j in range(1, q + 1):  # line 3
        W = orthonormal(B.H)  # line 4: the dual QR of A* Q
        Z, root = A.sweep(W, keep=j == q, name=f"power iteration {j}")  # line 5: Y = A W
        Q, B = _dual_root(root, n, last=j == q)  # lines 7 and 8: Q, and B = Q* A
    W_s = W.standard if isinstance(W, DualArray) else W
    modes = Modes.of(B.standard, W_s, norm=A.norms[0], random=q == 0)  # line 9: B = Ū Σ V*
    return Sketch(modes, finish=partial(_finish_dual, A=A, Z=Z, Q=Q, B=B))


def _require_like_sizes(A: Panels) -> None:
    """Refuse a dual Ω if A_i Ω_s would not survive the rounding of the A_s Ω_i added to it."""
    standard_norm = A.norms[0]
    infinitesimal_norm = A.norms[1]
    if infinitesimal_norm < float(np.finfo(A.dtype).eps) ** 0.5 * standard_norm:
        ratio = infinitesimal_norm / standard_norm
        raise InputError(
            f"a dual Ω would drown A_i, whose norm is {ratio:.2g} of that of "
            "A_s: rescale A_i, or use an ordinary Ω"
        )


def _dual_root(root: Summary, n: int, *, last: bool) -> tuple[DualArray, DualArray]:
    """The small Q for which Z Q spans the dual Y, and B = (Z Q)* A."""
    R = as_dual_triangle(root.R)
    Z_A_s, Z_A_i = root.carried  # Z* A_s, and the rows of Z* A_i that Q_s meets
    require_nonzero(R.standard)
    Q = dual_range(R, n=n, drop_negligible=last)
    B_i = project(Q.standard[: len(Z_A_i)], Z_A_i) + project(Q.infinitesimal, Z_A_s)
    B_s = project(Q.standard, Z_A_s)
    return Q, DualArray(B_s, B_i)


def _finish_dual(
    modes: Modes, lift: Lift, *, A: Panels, Z: Tree, Q: DualArray, B: DualArray
) -> Factors:
    """Lift the SVD of B_s to the dual SVD of B, and carry out line 10 with the dual basis Z Q."""
    C = project(modes.U, B.infinitesimal)
    lift_long, Sigma, lift_short = lift(modes.S, modes.V, C @ modes.V)
    U = Q @ lift_long(modes.U, multiply(B.infinitesimal, modes.V))  # line 10: U = Q Ū
    rank = len(modes.S)
    long = DualArray(
        A.to_array("U-standard", Z.multiply(U.standard), columns=rank),
        A.to_array("U-infinitesimal", Z.multiply(U.infinitesimal), columns=rank),
    )
    errors = estimate_errors(modes.S, standard_norm=A.norms[0], infinitesimal_norm=A.norms[1])
    return Factors(long=long, S=Sigma, short=lift_short(modes.V, adjoint(C)), errors=errors)


def sketch_projected(A: Panels, omega: Array | None, q: int) -> Sketch:
    """Lines 2 to 9 on A_s alone. With no Ω the sweep factors A_s itself, for Algorithm 1."""
    W = omega
    name = "TSQR" if omega is None else "sketch"
    Q, root = A.sweep(W, keep=q == 0, name=name)  # line 2: Y = A Ω
    for j in range(1, q + 1):  # line 3
        W, _ = householder(adjoint(root.carried[0]))  # line 4: the QR of A* Q
        name = f"power iteration {j}"
        Q, root = A.sweep(W, keep=j == q, name=name)  # lines 5, 7 and 8: Q, and B = Q* A
    B = root.R if omega is None else root.carried[0]
    modes = Modes.of(B, W, norm=A.norms[0], random=q == 0)  # line 9: B = Ū Σ V*
    return Sketch(modes, finish=partial(finish_projected, A=A, Q_times=Q.multiply))


def finish_projected(
    modes: Modes,
    lift: Lift,
    *,
    A: Panels,
    Q_times: Callable[[Array], list[Node]],
    correct: Callable[[list[Products]], list[Products]] | None = None,
) -> Factors:
    """Carry out line 10, and lift its vectors with one read of A_i.

    `Q_times` gives the panels of Q times a small matrix. The ε parts are the best for these
    vectors, unless `correct` changes the products that they are made from.
    """
    U_s = Q_times(modes.U)  # line 10: U = Q Ū
    if not A.demand.directions:
        return _ordinary_factors(A, U_s=U_s, S=modes.S, V_s=modes.V)
    nearest = Products.read(A, U_s, modes.V)
    (products,) = [nearest] if correct is None else correct([nearest])
    return lifted_factors(A, lift, U_s=U_s, S=modes.S, V_s=modes.V, nearest=nearest, used=products)


def _ordinary_factors(A: Panels, *, U_s: list[Node], S: Array, V_s: Array) -> Factors:
    """The factors of a matrix with no ε part, which have none either."""
    return Factors(
        long=DualArray(A.to_array("U-standard", U_s, columns=len(S))),
        S=DualArray(S),
        short=DualArray(V_s),
        errors=estimate_errors(S, standard_norm=A.norms[0], infinitesimal_norm=0),
    )


def lifted_factors(
    A: Panels,
    lift: Lift,
    *,
    U_s: list[Node],
    S: Array,
    V_s: Array,
    nearest: Products,
    used: Products,
) -> Factors:
    """Give a standard SVD its ε parts, from the `nearest` products or from a correction of them."""
    R = nearest.C @ V_s
    lift_long, Sigma, lift_short = lift(S, V_s, R)
    standard_panels = [inline(lift_long.standard, U_k) for U_k in U_s]
    infinitesimal_panels = [
        inline(lift_long.infinitesimal, U_k, T_k) for U_k, T_k in zip(U_s, used.T, strict=True)
    ]
    long = DualArray(
        A.to_array("U-standard", standard_panels, columns=len(S)),
        A.to_array("U-infinitesimal", infinitesimal_panels, columns=len(S)),
    )

    # The square of the excess adds to ‖E_i‖², as that of ‖R‖ does.
    lifted = LiftNorms(
        T=nearest.T_norm, C=frobenius(nearest.C), R=math.hypot(frobenius(R), used.excess)
    )
    errors = estimate_errors(
        S, standard_norm=A.norms[0], infinitesimal_norm=nearest.A_i_norm, lifted=lifted
    )
    return Factors(long=long, S=Sigma, short=lift_short(V_s, adjoint(used.C)), errors=errors)
