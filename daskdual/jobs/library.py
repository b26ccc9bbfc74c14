"""The randomized dual SVD, as the library offers it."""

from typing import Any

import numpy as np

from daskdual.decompose.options import Method, Options, seed_number
from daskdual.dual import as_matrix
from daskdual.engine.planning.plan import Plan
from daskdual.files.location import PathLike
from daskdual.jobs.decomposition import Decomposition
from daskdual.jobs.inputs import Input
from daskdual.jobs.workspace import Workspace
from daskdual.linalg.lift import Form
from daskdual.result import DualSVD


def rccdsvd(
    A: Any,
    rank: int | None = None,
    oversampling: int = 10,
    power_iterations: int | None = None,
    method: Method = "projected",
    seed: int | np.random.Generator = 0,
    *,
    tol: float | None = None,
    max_rank: int | None = None,
    accuracy: float = 1e-4,
    max_sweeps: int | None = None,
    derivative: bool = False,
    dual_omega: bool = False,
    scratch: PathLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> DualSVD:
    """The leading modes of a dual matrix in the concise form: A ≈ U diag(S) V* with S real.

    This is the randomized concise dual SVD (RCCDSVD) of Wang, Zhou and Li. It gives the same
    approximation of A as `rcdsvd`, at the same cost, but moves the ε part of S into V.

    Parameters
    ----------
    A, rank, oversampling, power_iterations, method, seed, tol, max_rank, accuracy, max_sweeps
        As for `rcdsvd`.
    derivative : bool
        Make the ε part of the product U diag(S) V* the derivative of the truncated SVD along A_i.
        By default it is the one nearest to A_i, which has the lower RE2. For the derivatives of
        U, S and V themselves, use `rcdsvd`.
    dual_omega, scratch, checkpoint, progress
        As for `rcdsvd`.

    Returns
    -------
    DualSVD
        U is dual-unitary, and V is unitary in its standard part only.

    Examples
    --------
    >>> import numpy as np
    >>> U, S, V = rccdsvd((np.diag([3.0, 2.0, 1.0]), np.ones((3, 3))), rank=2)
    >>> S.standard, S.infinitesimal
    (array([3., 2.]), array([0., 0.]))
    """
    options = Options(
        rank=rank,
        oversampling=oversampling,
        power_iterations=power_iterations,
        method=method,
        seed=seed_number(seed),
        dual_omega=dual_omega,
        tol=tol,
        max_rank=max_rank,
        accuracy=accuracy,
        max_sweeps=max_sweeps,
        derivative=derivative,
    )
    job = _job(A, form="concise", options=options, scratch=scratch, checkpoint=checkpoint)
    return job.run(progress=progress)


def rcdsvd(
    A: Any,
    rank: int | None = None,
    oversampling: int = 10,
    power_iterations: int | None = None,
    method: Method = "projected",
    seed: int | np.random.Generator = 0,
    *,
    tol: float | None = None,
    max_rank: int | None = None,
    accuracy: float = 1e-4,
    max_sweeps: int | None = None,
    derivative: bool = False,
    dual_omega: bool = False,
    scratch: PathLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> DualSVD:
    """The leading modes of a matrix, and how they change along its ε part: A ≈ U diag(S) V*.

    The name stands for the randomized compact dual SVD. A lazy matrix is decomposed on the active
    Dask scheduler, in bounded memory, and its longer factor stays there. Any chunking gives the
    same factors, to the accuracy asked for.

    Parameters
    ----------
    A : DualArray, array or (array, array)
        The matrix, tall or wide. One array is an ordinary matrix, and a pair is A_s and A_i.
        Either part may be sparse, and is then never formed. It may also be SciPy's
        `LinearOperator`. That has no norm, so its entry in `norms`, its relative error and the
        `variance_fraction` are NaN, and `tol` is refused.
    rank : int, optional
        The number of modes. If A_s has fewer, so has the result, with a `RankWarning`.
    oversampling : int
        How many vectors to carry beyond the rank. More need fewer reads, each with more
        arithmetic.
    power_iterations : int, optional
        By default A_s is read until every mode has converged. A number fixes the sweeps instead,
        at one more than that, as in the paper below. No warning then names the modes that have
        not converged, so see `DualSVD.residuals`.
    method : {"projected", "dual-qr"}
        "projected" decomposes A_s, and reads A_i once for the best ε parts of those vectors.
        "dual-qr" is the paper's Algorithm 2, which carries ε through every step, by default with
        two power iterations. For the same number both find the same standard part; "projected"
        is faster, and its RE2 is never the larger.
    seed : int or numpy.random.Generator
        The seed of the Gaussian test matrix Ω. From a generator one number is drawn, which the
        result records as ``parameters["seed"]``. To resume from a checkpoint, pass a generator in
        the same state.
    tol : float, optional
        Instead of a rank: find the smallest one whose relative error in A_s, RE1, is at most
        `tol`. The search doubles the rank from 32, each time from the directions that it has
        found. A `RankWarning` says if the tolerance was not met.
    max_rank : int, optional
        Where that search stops: 512 by default.
    accuracy : float
        The relative residual at which a mode has converged. For a singular value σ the dtype
        allows no less than a few eps σ_1 / σ.
    max_sweeps : int, optional
        The most sweeps to spend on that, and as many again on derivatives: by default 12, or 60
        of a sparse matrix. A sweep reads A_s once, or twice if the chunks span its long side;
        `plan` says which. A `ConvergenceWarning` names the modes for which they were too few.
    derivative : bool
        Make U_i and V_i the derivatives of the singular vectors along A_i, at the cost of more
        reads. By default they are those of the best approximation of A, and leave out the pull of
        the discarded modes, which may be most of the derivative.
    dual_omega : bool
        Draw a dual Ω, as the paper's RCCDSVD2 does. For "dual-qr" only, and parts of like size.
    scratch : str or path, optional
        A directory that every worker sees, for what does not fit in their memory. The factors
        may be read from it, so their files stay for as long as the result does.
    checkpoint : str or path, optional
        A scratch directory for this job alone, in which each pass is also recorded. The same
        call resumes from there after a failure, unless the input or the options have changed.
    progress : bool
        Draw a bar for each pass, in a terminal or in Jupyter.

    Returns
    -------
    DualSVD
        It unpacks as ``U, S, V``. ``S.standard`` holds the singular values of A_s, and
        ``S.infinitesimal`` their derivatives along A_i. U and V are both dual-unitary.

    Raises
    ------
    InputError
        For an option out of range, an entry that is not finite, or A_s = 0.
    ExistenceError
        For a derivative at a rank that cuts through a repeated singular value.
    TooLargeError
        Before any work, if the job cannot fit in the workers.

    References
    ----------
    M. Wang, J. Zhou and H. Li, "Randomized dual singular value decomposition".

    Examples
    --------
    >>> import numpy as np
    >>> A_s = np.diag([3.0, 2.0, 1.0])
    >>> A_i = np.diag([0.5, -1.0, 7.0])
    >>> U, S, V = rcdsvd((A_s, A_i), rank=2)
    >>> S.standard, S.infinitesimal
    (array([3., 2.]), array([ 0.5, -1. ]))
    """
    options = Options(
        rank=rank,
        oversampling=oversampling,
        power_iterations=power_iterations,
        method=method,
        seed=seed_number(seed),
        dual_omega=dual_omega,
        tol=tol,
        max_rank=max_rank,
        accuracy=accuracy,
        max_sweeps=max_sweeps,
        derivative=derivative,
    )
    job = _job(A, form="compact", options=options, scratch=scratch, checkpoint=checkpoint)
    return job.run(progress=progress)


def plan(
    A: Any,
    rank: int,
    oversampling: int = 10,
    power_iterations: int | None = None,
    method: Method = "projected",
    *,
    accuracy: float = 1e-4,
    max_sweeps: int | None = None,
    derivative: bool = False,
    scratch: PathLike | None = None,
) -> Plan:
    """How `rcdsvd` or `rccdsvd` would run on the active scheduler. No data is read.

    Parameters
    ----------
    A, rank, oversampling, power_iterations, method, accuracy, max_sweeps, derivative, scratch
        As for `rcdsvd`.

    Returns
    -------
    Plan
        The passes, the bytes read, the tasks, and the projected memory and scratch space.

    Raises
    ------
    TooLargeError
        If the job cannot fit in the workers.
    """
    options = Options(
        rank=rank,
        oversampling=oversampling,
        power_iterations=power_iterations,
        method=method,
        accuracy=accuracy,
        max_sweeps=max_sweeps,
        derivative=derivative,
    )
    return _job(A, form="concise", options=options, scratch=scratch, checkpoint=None).plan()


def _job(
    A: Any,
    *,
    form: Form,
    options: Options,
    scratch: PathLike | None,
    checkpoint: PathLike | None,
) -> Decomposition:
    matrix = Input.of(as_matrix(A))
    workspace = Workspace.of(scratch, checkpoint, lazy=matrix.is_lazy)
    return Decomposition(input=matrix, form=form, options=options, workspace=workspace)
