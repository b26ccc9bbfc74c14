"""The randomized dual SVD, as the library offers it."""

from contextlib import nullcontext
from typing import Any

from daskdual.decompose.options import Method, Options
from daskdual.dual import as_matrix
from daskdual.engine.execution.progress import bars
from daskdual.engine.planning.plan import Plan
from daskdual.files.location import PathLike
from daskdual.jobs.inputs import Input
from daskdual.jobs.job import Job
from daskdual.jobs.workspace import Workspace
from daskdual.linalg.lift import Form
from daskdual.result import DualSVD


def rccdsvd(
    A: Any,
    rank: int | None = None,
    oversampling: int = 10,
    power_iterations: int | None = None,
    method: Method = "projected",
    seed: int = 0,
    *,
    tol: float | None = None,
    max_rank: int | None = None,
    accuracy: float = 1e-4,
    max_sweeps: int = 12,
    derivative: bool = False,
    dual_omega: bool = False,
    scratch: PathLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> DualSVD:
    """The randomized concise dual SVD (RCCDSVD): A ≈ U diag(S) V* with S real.

    A lazy matrix is decomposed on the active Dask scheduler, in bounded memory, and its longer
    factor stays there. Any chunking gives the same factors, to the accuracy asked for.

    Parameters
    ----------
    A : DualArray, array or (array, array)
        The matrix, tall or wide. One array is an ordinary matrix, and a pair is A_s and A_i.
    rank : int, optional
        The number of components. If A_s has fewer, so has the result, with a `RankWarning`.
    oversampling : int
        The columns that the sketch has beyond the rank.
    power_iterations : int, optional
        By default A_s is swept until every mode has converged. A number fixes the reads instead,
        at one more than that, as in [1]_; see `DualSVD.residuals` for what they achieved.
    method : {"projected", "dual-qr"}
        "projected" sketches A_s, and reads A_i once for the best ε parts of those vectors.
        "dual-qr" is Algorithm 2 of [1]_, which carries ε through every step, by default with
        two power iterations. For the same number both find the same standard part; "projected"
        is faster, and its RE2 is never the larger.
    seed : int
        The seed of the Gaussian test matrix Ω.
    tol : float, optional
        Instead of a rank: find the smallest one with RE1 ≤ `tol`. The sketch doubles from 32
        components, each time from the directions it has found. A `RankWarning` says if the
        tolerance was not met.
    max_rank : int, optional
        Where that search stops: 512 by default.
    accuracy : float
        The relative residual at which a mode has converged. For a singular value σ the dtype
        allows no less than a few eps σ_1 / σ.
    max_sweeps : int
        The most reads of A_s to spend on that, and as many again on derivatives. A
        `ConvergenceWarning` names the modes for which they were too few.
    derivative : bool
        Make the ε part the derivative of the truncated SVD along A_i. By default it is the one
        nearest to A_i, which has the lower RE2. For the derivatives of U, S and V themselves,
        use `rcdsvd`.
    dual_omega : bool
        Draw a dual Ω, as RCCDSVD2 in [1]_ does. For "dual-qr" only, and for parts of like size.
    scratch : str or path, optional
        A directory that every worker sees, for what does not fit in their memory. The factors
        may be read from it, so their files stay until this process ends.
    checkpoint : str or path, optional
        A scratch directory for this job alone, in which each pass is also recorded. The same
        call resumes from there after a failure, unless the input or the options have changed.
    progress : bool
        Draw a bar for each pass, in a terminal or in Jupyter.

    Returns
    -------
    DualSVD
        U is dual-unitary. V is unitary in its standard part only; see `rcdsvd`.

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
    .. [1] M. Wang, J. Zhou and H. Li, "Randomized dual singular value decomposition".

    Examples
    --------
    >>> import numpy as np
    >>> from daskdual import DualArray
    >>> A = DualArray(np.diag([3.0, 2.0, 1.0]), np.ones((3, 3)))
    >>> U, S, V = rccdsvd(A, rank=2)
    >>> S.standard
    array([3., 2.])
    """
    options = Options(
        rank=rank,
        oversampling=oversampling,
        power_iterations=power_iterations,
        method=method,
        seed=seed,
        dual_omega=dual_omega,
        tol=tol,
        max_rank=max_rank,
        accuracy=accuracy,
        max_sweeps=max_sweeps,
        derivative=derivative,
    )
    job = _job(A, form="concise", options=options, scratch=scratch, checkpoint=checkpoint)
    return _run(job, progress=progress)


def rcdsvd(
    A: Any,
    rank: int | None = None,
    oversampling: int = 10,
    power_iterations: int | None = None,
    method: Method = "projected",
    seed: int = 0,
    *,
    tol: float | None = None,
    max_rank: int | None = None,
    accuracy: float = 1e-4,
    max_sweeps: int = 12,
    derivative: bool = False,
    dual_omega: bool = False,
    scratch: PathLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> DualSVD:
    """The randomized compact dual SVD: A ≈ U diag(S) V* with S dual.

    It is the same approximation as `rccdsvd` gives, at the same cost, in other factors.

    Parameters
    ----------
    A, rank, oversampling, power_iterations, method, seed, tol, max_rank, accuracy, max_sweeps
        As for `rccdsvd`.
    derivative : bool
        Make U_i and V_i the derivatives of the singular vectors along A_i, at the cost of more
        reads. By default they leave out the pull of the discarded modes, which may be most of it.
    dual_omega, scratch, checkpoint, progress
        As for `rccdsvd`.

    Returns
    -------
    DualSVD
        U and V are both dual-unitary, and ``S.infinitesimal`` is the derivative of the singular
        values along A_i.

    Examples
    --------
    >>> import numpy as np
    >>> from daskdual import DualArray
    >>> A = DualArray(np.diag([3.0, 2.0, 1.0]), np.diag([0.5, -1.0, 7.0]))
    >>> rcdsvd(A, rank=2).S.infinitesimal
    array([ 0.5, -1. ])
    """
    options = Options(
        rank=rank,
        oversampling=oversampling,
        power_iterations=power_iterations,
        method=method,
        seed=seed,
        dual_omega=dual_omega,
        tol=tol,
        max_rank=max_rank,
        accuracy=accuracy,
        max_sweeps=max_sweeps,
        derivative=derivative,
    )
    job = _job(A, form="compact", options=options, scratch=scratch, checkpoint=checkpoint)
    return _run(job, progress=progress)


def plan(
    A: Any,
    rank: int,
    oversampling: int = 10,
    power_iterations: int | None = None,
    method: Method = "projected",
    *,
    accuracy: float = 1e-4,
    max_sweeps: int = 12,
    derivative: bool = False,
    scratch: PathLike | None = None,
) -> Plan:
    """How `rccdsvd` or `rcdsvd` would run on the active scheduler. No data is read.

    Parameters
    ----------
    A, rank, oversampling, power_iterations, method, accuracy, max_sweeps, derivative, scratch
        As for `rccdsvd`.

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
) -> Job:
    matrix = Input.of(as_matrix(A))
    workspace = Workspace.of(scratch, checkpoint, lazy=matrix.is_lazy)
    return Job(
        input=matrix,
        form=form,
        options=options,
        space=workspace.space,
        checkpoint=workspace.checkpoint,
    )


def _run(job: Job, progress: bool) -> DualSVD:
    with bars() if progress else nullcontext():
        return job.run()
