"""The randomized dual SVD, as the library offers it."""

from contextlib import nullcontext

from daskdual.decompose.options import Method, Options
from daskdual.dual import DualArray
from daskdual.errors import InputError
from daskdual.execution.progress import bars
from daskdual.files.location import Location, PathLike
from daskdual.jobs.inputs import Input
from daskdual.jobs.job import Job
from daskdual.planning.plan import Plan
from daskdual.result import DualSVD, Form


def rccdsvd(
    A: DualArray,
    rank: int | None = None,
    oversampling: int = 10,
    power_iterations: int = 2,
    method: Method = "projected",
    seed: int = 0,
    *,
    tol: float | None = None,
    max_rank: int | None = None,
    dual_omega: bool = False,
    scratch: PathLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> DualSVD:
    """The randomized concise dual SVD (RCCDSVD): A ≈ U diag(S) V* with S real.

    A lazy matrix is decomposed on the active Dask scheduler, in bounded memory, and its longer
    factor stays there. The same seed gives the same factors under any chunking.

    Parameters
    ----------
    A : DualArray
        The matrix, tall or wide.
    rank : int, optional
        The number of components. If A_s has fewer, so has the result, with a `RankWarning`.
    oversampling : int
        The columns that the sketch has beyond the rank.
    power_iterations : int
        Each costs one more read, and helps when the singular values decay slowly.
    method : {"projected", "dual-qr"}
        "projected" sketches A_s, and reads A_i once for the best ε parts of those vectors.
        "dual-qr" is Algorithm 2 of [1]_, which carries ε through every step. Both find the
        same standard part; "projected" is faster, and its RE2 is never the larger.
    seed : int
        The seed of the Gaussian test matrix Ω.
    tol : float, optional
        Instead of a rank: find the smallest one with RE1 ≤ `tol`. The sketch doubles from 32
        components, each time from the directions it has found. A `RankWarning` says if the
        tolerance was not met.
    max_rank : int, optional
        Where that search stops: 512 by default.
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
    TooLargeError
        Before any work, if the job cannot fit in the workers.

    References
    ----------
    .. [1] M. Wang, J. Zhou and H. Li, "Randomized dual singular value decomposition".

    Examples
    --------
    >>> import numpy as np
    >>> A = DualArray(np.diag([3.0, 2.0, 1.0]), np.ones((3, 3)))
    >>> U, S, V = rccdsvd(A, rank=2)
    >>> S.standard
    array([3., 2.])
    """
    options = Options(rank, oversampling, power_iterations, method, seed, dual_omega, tol, max_rank)
    return _run(_job(A, "concise", options, scratch, checkpoint), progress)


def rcdsvd(
    A: DualArray,
    rank: int | None = None,
    oversampling: int = 10,
    power_iterations: int = 2,
    method: Method = "projected",
    seed: int = 0,
    *,
    tol: float | None = None,
    max_rank: int | None = None,
    dual_omega: bool = False,
    scratch: PathLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> DualSVD:
    """The randomized compact dual SVD: A ≈ U diag(S) V* with S dual.

    It is the same approximation as `rccdsvd` gives, at the same cost, in other factors.

    Parameters
    ----------
    A, rank, oversampling, power_iterations, method, seed, tol, max_rank, dual_omega
        As for `rccdsvd`.
    scratch, checkpoint, progress
        Likewise.

    Returns
    -------
    DualSVD
        U and V are both dual-unitary, and ``S.infinitesimal`` is the derivative of the singular
        values along A_i.

    Examples
    --------
    >>> import numpy as np
    >>> A = DualArray(np.diag([3.0, 2.0, 1.0]), np.diag([0.5, -1.0, 7.0]))
    >>> rcdsvd(A, rank=2).S.infinitesimal
    array([ 0.5, -1. ])
    """
    options = Options(rank, oversampling, power_iterations, method, seed, dual_omega, tol, max_rank)
    return _run(_job(A, "compact", options, scratch, checkpoint), progress)


def plan(
    A: DualArray,
    rank: int,
    oversampling: int = 10,
    power_iterations: int = 2,
    method: Method = "projected",
    *,
    scratch: PathLike | None = None,
) -> Plan:
    """How `rccdsvd` or `rcdsvd` would run on the active scheduler. No data is read.

    Parameters
    ----------
    A, rank, oversampling, power_iterations, method, scratch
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
    options = Options(rank, oversampling, power_iterations, method)
    return _job(A, "concise", options, scratch, None).plan()


def _job(
    A: DualArray,
    form: Form,
    options: Options,
    scratch: PathLike | None,
    checkpoint: PathLike | None,
) -> Job:
    data = Input.of(A)
    if scratch is not None and checkpoint is not None:
        raise InputError(
            "the checkpoint directory is also the scratch space: pass only one of them"
        )
    durable = checkpoint is not None and data.lazy
    path = checkpoint if durable else scratch
    return Job(data, form, options, None if path is None else Location.of(path), durable)


def _run(job: Job, progress: bool) -> DualSVD:
    with bars() if progress else nullcontext():
        return job.run()
