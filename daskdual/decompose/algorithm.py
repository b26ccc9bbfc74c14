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
from daskdual.dense.householder import householder
from daskdual.dense.lift import Lift
from daskdual.dense.modes import Modes
from daskdual.dense.norms import estimate_errors, frobenius
from daskdual.dense.products import adjoint, project, times
from daskdual.dense.qr import dual_range, orthonormal, split
from daskdual.dense.svd import require_nonzero
from daskdual.dual import DualArray
from daskdual.errors import InputError
from daskdual.execution.graph import Node, inline
from daskdual.passes.panels import Panels
from daskdual.passes.tsqr import Summary, Tree
from daskdual.result import Errors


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
    excess: float = 0  # how far a change to T and C has moved the result from the nearest one


def draw(seed: int, n: int, width: int, dtype: np.dtype[Any], dual: bool) -> Array | DualArray:
    """Line 1: the Gaussian Ω, which depends on nothing but these arguments."""

    def gaussian(stream: int) -> Array:
        generator = np.random.default_rng([seed, stream])
        values = generator.standard_normal((width, n, 2 if dtype.kind == "c" else 1))
        values /= np.sqrt(values[0].size)  # unit columns: A Ω overflows only if A's norm does
        return (values.view(complex) if dtype.kind == "c" else values)[..., 0].T.astype(dtype)

    return DualArray(gaussian(0), gaussian(1)) if dual else gaussian(0)


def sketch_dual(A: Panels, omega: Array | DualArray, q: int) -> Sketch:
    """Lines 2 to 9 as the paper has them: every product and every QR is dual."""
    Z, root = A.sweep(W := omega, q == 0, "sketch")  # line 2: Y = A Ω
    if isinstance(omega, DualArray):
        _require_like_sizes(A)
    Q, B = _dual_root(root, A.shape[1], last=q == 0)
    for j in range(1, q + 1):  # line 3
        W = orthonormal(B.H)  # line 4: the dual QR of A* Q
        Z, root = A.sweep(W, j == q, f"power iteration {j}")  # line 5: Y = A W
        Q, B = _dual_root(root, A.shape[1], last=j == q)  # lines 7 and 8: Q, and B = Q* A
    W_s = W.standard if isinstance(W, DualArray) else W
    modes = Modes.of(B.standard, W_s, A.norms[0], random=q == 0)  # line 9: B = Ū Σ V*
    return Sketch(modes, partial(_finish_dual, A, Z, Q, B))


def _require_like_sizes(A: Panels) -> None:
    """A dual Ω adds A_s Ω_i to A_i Ω_s, which must survive the rounding."""
    if A.norms[1] < float(np.finfo(A.dtype).eps) ** 0.5 * A.norms[0]:
        raise InputError(
            f"a dual Ω would drown A_i, whose norm is {A.norms[1] / A.norms[0]:.2g} of that of "
            "A_s: rescale A_i, or use an ordinary Ω"
        )


def _dual_root(root: Summary, n: int, last: bool) -> tuple[DualArray, DualArray]:
    """The small Q for which Z Q spans the dual Y, and B = (Z Q)* A."""
    R, (Z_A_s, Z_A_i) = split(root.R), root.carried
    require_nonzero(R.standard)
    Q = dual_range(R, n, last)
    B_i = project(Q.standard[: len(Z_A_i)], Z_A_i) + project(Q.infinitesimal, Z_A_s)
    return Q, DualArray(project(Q.standard, Z_A_s), B_i)


def _finish_dual(
    A: Panels, Z: Tree, Q: DualArray, B: DualArray, modes: Modes, lift: Lift
) -> Factors:
    U_s, S, V_s, _ = modes
    C = project(U_s, B.infinitesimal)
    long, Sigma, short = lift(S, V_s, C @ V_s)
    U = Q @ long(U_s, times(B.infinitesimal, V_s))  # line 10: U = Q Ū
    parts = (
        A.tall("U-standard", Z.times(U.standard), len(S)),
        A.tall("U-infinitesimal", Z.times(U.infinitesimal), len(S)),
    )
    errors = estimate_errors(S, (A.norms[0], A.norms[1]))
    return Factors(DualArray(*parts), Sigma, short(V_s, adjoint(C)), errors)


def sketch_projected(A: Panels, omega: Array | None, q: int) -> Sketch:
    """The same steps on A_s alone. With no Ω the sweep factors A_s itself, for Algorithm 1."""
    Q, root = A.sweep(W := omega, q == 0, "TSQR" if omega is None else "sketch")  # line 2: Y = A Ω
    for j in range(1, q + 1):  # line 3
        W, _ = householder(adjoint(root.carried[0]))  # line 4: the QR of A* Q
        Q, root = A.sweep(W, j == q, f"power iteration {j}")  # lines 5, 7 and 8: Q, and B = Q* A
    B = root.R if omega is None else root.carried[0]
    modes = Modes.of(B, W, A.norms[0], random=q == 0)  # line 9: B = Ū Σ V*
    return Sketch(modes, partial(finish_projected, A, Q.times))


def finish_projected(
    A: Panels,
    Q_times: Callable[[Array], list[Node]],
    modes: Modes,
    lift: Lift,
    correct: Callable[[Products], Products] | None = None,
) -> Factors:
    """Line 10, and the best ε parts for its vectors, unless their products are to be corrected."""
    U_bar, S, V_s, _ = modes
    U_s = Q_times(U_bar)  # line 10: U = Q Ū
    nearest = Products(*A.lift_products(U_s, V_s))
    R = nearest.C @ V_s
    T, C, _, excess = correct(nearest) if correct else nearest
    long, Sigma, short = lift(S, V_s, R)
    U_i = [inline(long.infinitesimal, *panel) for panel in zip(U_s, T, strict=True)]
    parts = (
        A.tall("U-standard", [inline(long.standard, panel) for panel in U_s], len(S)),
        A.tall("U-infinitesimal", U_i, len(S)),
    )
    lifted = nearest.T_norm, frobenius(nearest.C), math.hypot(frobenius(R), excess)
    errors = estimate_errors(S, (A.norms[0], A.norms[1]), lifted)
    return Factors(DualArray(*parts), Sigma, short(V_s, adjoint(C)), errors)
