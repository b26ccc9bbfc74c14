"""The decomposition behind a fit, under scikit-learn's conventions."""

import math
import numbers
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
from sklearn.utils import check_random_state

from daskdual.arrays.parts import Array
from daskdual.decompose.accuracy import relative_errors
from daskdual.decompose.arguments import checked_rank
from daskdual.decompose.options import LEAST_TOLERANCE, MAX_SWEEPS_IN_NOISE, Options, seed_number
from daskdual.dual import DualArray, is_lazy, is_ordinary, live_parts, matrix_shape, table_of
from daskdual.errors import ConvergenceWarning, InputError, RankWarning, warn
from daskdual.jobs.decomposition import Decomposition
from daskdual.jobs.inputs import Input
from daskdual.linalg.products import orthogonal_part
from daskdual.result import DualSVD
from daskdual.result.summary import mode_list

OVERSAMPLING = 10
MOST_PICKLED_BYTES = 2**20  # of U, which grows with the samples and is no part of the model


def checked_options(X: DualArray, *, n_components: Any, seed: Any) -> Options:
    """The options of `rcdsvd` that give a count of components, a share of the variance, or all."""
    shape = matrix_shape(X)
    size: dict[str, Any]
    if n_components is None:
        size = {"rank": min(shape)}
    elif isinstance(n_components, numbers.Integral):
        size = {"rank": checked_rank(n_components, shape, name="n_components")}
    elif isinstance(n_components, numbers.Real) and 0 < (share := float(n_components)) < 1:
        eps = float(np.finfo(X.dtype).eps)
        tol = min(max(math.sqrt(1 - share), LEAST_TOLERANCE * eps), 1 - eps)
        size = {"rank": None, "tol": tol, "max_rank": min(shape)}
    else:
        raise InputError(
            "n_components must be a whole number, a share of the variance between 0 and 1, or "
            f"None for all, but is {n_components!r}"
        )
    return Options(
        **size,
        oversampling=OVERSAMPLING,
        power_iterations=None,
        method="projected",
        seed=_seed(seed),
        max_sweeps=MAX_SWEEPS_IN_NOISE,
        derivative=not is_ordinary(X),
    )


def _seed(random_state: Any) -> int:
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int(check_random_state(random_state).randint(np.iinfo(np.int32).max))
    is_count = isinstance(random_state, numbers.Integral) and int(random_state) >= 0
    if not (is_count or isinstance(random_state, np.random.Generator)):
        raise InputError(
            "random_state must be a whole number from 0, a RandomState or a Generator of NumPy's, "
            f"or None, but is {random_state!r}"
        )
    return seed_number(random_state)


def principal_modes(A: DualArray, options: Options) -> DualSVD:
    """Decompose a centred matrix. V is in memory, and each mode's largest entry is positive."""
    f = Decomposition(input=Input.of(A), form="compact", options=options).compute()
    if missed := list(f._quality.unconverged):
        or_derivatives = ", or their derivatives," if options.derivative else ""
        in_double = ", or use float64" if A.dtype == np.float32 else ""
        fewer = f"keep at most {missed[0]} components" if missed[0] else "do not rely on them"
        warn(
            f"{mode_list(missed)}{or_derivatives} did not converge, with residuals up to "
            f"{f.residuals[missed].max():.1e}: {fewer}{in_double}, or call "
            f"rcdsvd(centered(X), rank) with max_sweeps above {options.max_sweeps}",
            ConvergenceWarning,
        )
    if A.dtype == np.float32 and f.rank < min(options.rank or 0, len(A.standard) - 1):
        warn(
            f"components from {f.rank} on are lost in the rounding of float32, and get no "
            "variance: if they have some, use float64 or standardize=True",
            RankWarning,
        )
    V = f.V.compute()
    signs = _signs(V.standard)
    return replace(f, U=f.U * signs, V=V * signs)


def left_out_norm(A: DualArray, f: DualSVD) -> float:
    """The norm of what the modes leave of A_s. It is measured if a difference would cancel."""
    has_half_its_digits = not f.errors.re1**2 < f.errors.floor
    re1 = f.errors.re1 if has_half_its_digits else relative_errors(A, f).re1
    return re1 * f.norms[0]


def _signs(V: Array) -> Array:
    """The sign of each column's entry of the largest magnitude, which scikit-learn makes +1."""
    largest = np.abs(V).argmax(axis=0)
    signs: Array = np.sign(V[largest, np.arange(V.shape[1])])
    return signs


def completed(V: Array, count: int) -> Array:
    """Add orthonormal columns, for components with no variance, until there are `count`."""
    n, rank = V.shape
    if rank == count:
        return V.copy()
    added = np.random.default_rng(0).standard_normal((n, count - rank), dtype=V.dtype)
    for _ in range(2):  # the first QR magnifies what rounding has left along V
        added, _ = np.linalg.qr(orthogonal_part(V, added))
    return np.hstack([V, added * _signs(added)])


def without_samples(f: DualSVD) -> DualSVD:
    """A result to pickle. A lazy or a large U gives way to one that says so if it is computed."""
    if not is_lazy(f.U) and f.U.standard.nbytes <= MOST_PICKLED_BYTES:
        return f
    missing = da.from_delayed(dask.delayed(_refuse_U, pure=True)(), f.U.shape, dtype=f.U.dtype)
    table = table_of(f)
    return replace(
        f,
        U=DualArray(*[missing] * len(live_parts(f.U))),
        _field=table and replace(table, rows=None),
        _reads_store=True,  # so that the pickle takes U as it is
    )


def _refuse_U() -> None:
    raise InputError(
        "the pickle of a PCA leaves out a lazy or a large U: call transform for the scores, or "
        "store the whole decomposition with pca.svd_.to_zarr(path) before pickling"
    )
