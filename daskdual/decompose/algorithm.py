"""Algorithm 2 of Wang, Zhou and Li in its two variants. The comments give the paper's lines.

`A` has its long side as rows. A sweep is two of the paper's steps in one read: the QR of A W,
and B = Q* A, whose adjoint is the A* Q that the next power iteration starts from.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.dense.householder import householder
from daskdual.dense.lift import Lift
from daskdual.dense.norms import estimate_errors, frobenius
from daskdual.dense.products import adjoint, project, times
from daskdual.dense.qr import dual_range, orthonormal, split
from daskdual.dense.svd import require_nonzero, truncated_svd
from daskdual.dual import DualArray
from daskdual.errors import InputError
from daskdual.execution.graph import inline
from daskdual.passes.panels import Panels
from daskdual.passes.tsqr import Summary, Tree
from daskdual.result import Errors


class Factors(NamedTuple):
    """The decomposition of the matrix as it was swept."""

    long: DualArray
    S: DualArray
    short: DualArray
    errors: Errors
    cut_off: int  # components whose singular value repeats the last one kept


class Sketch(NamedTuple):
    """The state after line 8, from which the rank can still be chosen."""

    B_s: Array
    finish: Callable[[int | None, Lift], Factors]  # lines 9 and 10, at a rank


def draw(seed: int, n: int, width: int, dtype: np.dtype[Any], dual: bool) -> Array | DualArray:
    """Line 1: the Gaussian Ω, which depends on nothing but these arguments."""

    def gaussian(stream: int) -> Array:
        generator = np.random.default_rng([seed, stream])
        values = generator.standard_normal((width, n, 2 if dtype.kind == "c" else 1))
        values /= np.sqrt(values[0].size)  # unit columns: A Ω overflows only if A's norm does
        return (values.view(complex) if dtype.kind == "c" else values)[..., 0].T.astype(dtype)

    return DualArray(gaussian(0), gaussian(1)) if dual else gaussian(0)


def sketch_dual(A: Panels, omega: Array | DualArray, q: int) -> Sketch:
    """Lines 2 to 8 as the paper has them: every product and every QR is dual."""
    Z, root = A.sweep(omega, keep=q == 0)  # line 2: Y = A Ω
    if isinstance(omega, DualArray):
        _require_like_sizes(A)
    Q, B = _dual_root(root, A.shape[1], last=q == 0)
    for j in range(1, q + 1):  # line 3
        W = orthonormal(B.H)  # line 4: the dual QR of A* Q
        Z, root = A.sweep(W, keep=j == q)  # line 5: Y = A W
        Q, B = _dual_root(root, A.shape[1], last=j == q)  # lines 7 and 8: Q, and B = Q* A
    return Sketch(B.standard, partial(_finish_dual, A, Z, Q, B))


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
    A: Panels, Z: Tree, Q: DualArray, B: DualArray, rank: int | None, lift: Lift
) -> Factors:
    U_s, S, V_s, cut_off = truncated_svd(B.standard, rank)  # line 9: B = Ū Σ V*
    C = project(U_s, B.infinitesimal)
    long, Sigma, short = lift(S, V_s, C @ V_s)
    U = Q @ long(U_s, times(B.infinitesimal, V_s))  # line 10: U = Q Ū
    parts = (
        A.tall("U-standard", Z.times(U.standard), len(S)),
        A.tall("U-infinitesimal", Z.times(U.infinitesimal), len(S)),
    )
    errors = estimate_errors(S, (A.norms[0], A.norms[1]))
    return Factors(DualArray(*parts), Sigma, short(V_s, adjoint(C)), errors, cut_off)


def sketch_projected(A: Panels, omega: Array | DualArray | None, q: int) -> Sketch:
    """The same steps on A_s alone. With no Ω the sweep factors A_s itself, for Algorithm 1."""
    Q, root = A.sweep(omega, keep=q == 0)  # line 2: Y = A Ω
    for j in range(1, q + 1):  # line 3
        W, _ = householder(adjoint(root.carried[0]))  # line 4: the QR of A* Q
        Q, root = A.sweep(W, keep=j == q)  # lines 5, 7 and 8: A W = Q R, and B = Q* A
    B = root.R if omega is None else root.carried[0]
    require_nonzero(B)
    return Sketch(B, partial(_finish_projected, A, Q, B))


def _finish_projected(A: Panels, Q: Tree, B: Array, rank: int | None, lift: Lift) -> Factors:
    U_bar, S, V_s, cut_off = truncated_svd(B, rank)  # line 9: B = Ū Σ V*
    U_s = Q.times(U_bar)  # line 10: U = Q Ū

    T, C, T_norm = A.lift_products(U_s, V_s)  # and the best ε parts for these vectors
    R = C @ V_s
    long, Sigma, short = lift(S, V_s, R)
    U_i = [inline(long.infinitesimal, *panel) for panel in zip(U_s, T, strict=True)]
    parts = (
        A.tall("U-standard", [inline(long.standard, panel) for panel in U_s], len(S)),
        A.tall("U-infinitesimal", U_i, len(S)),
    )
    errors = estimate_errors(S, (A.norms[0], A.norms[1]), (T_norm, frobenius(C), frobenius(R)))
    return Factors(DualArray(*parts), Sigma, short(V_s, adjoint(C)), errors, cut_off)
