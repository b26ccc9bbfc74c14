"""The randomized dual SVD."""

from daskdual.blocked.plan import Plan
from daskdual.blocked.runner import open_runner
from daskdual.blocked.session import open_panels, plan_job
from daskdual.blocked.workspace import Workspace
from daskdual.decompose import algorithm
from daskdual.decompose.checks import assemble, warn_if_short
from daskdual.decompose.options import Method, Options
from daskdual.dense.lift import Lift
from daskdual.dual import DualArray, is_lazy, matrix_shape
from daskdual.location import Location, PathLike
from daskdual.result import DualSVD, Form


def rccdsvd(
    A: DualArray,
    rank: int,
    oversampling: int = 10,
    power_iterations: int = 2,
    method: Method = "projected",
    seed: int = 0,
    *,
    dual_omega: bool = False,
    scratch: PathLike | None = None,
) -> DualSVD:
    """The randomized concise dual SVD (RCCDSVD): A ≈ U diag(S) V* with S real.

    A lazy matrix is decomposed on the active Dask scheduler, in bounded memory, and its longer
    factor stays there. The same seed gives the same factors under any chunking.

    Parameters
    ----------
    A : DualArray
        The matrix, tall or wide.
    rank : int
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
    dual_omega : bool
        Draw a dual Ω, as RCCDSVD2 in [1]_ does. For "dual-qr" only.
    scratch : str or path, optional
        A directory that every worker sees, for what does not fit in their memory. The factors
        may be read from it, so their files stay until this process ends.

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
    options = Options(rank, oversampling, power_iterations, method, seed, dual_omega)
    return randomized(A, "concise", options, _workspace(scratch))


def rcdsvd(
    A: DualArray,
    rank: int,
    oversampling: int = 10,
    power_iterations: int = 2,
    method: Method = "projected",
    seed: int = 0,
    *,
    dual_omega: bool = False,
    scratch: PathLike | None = None,
) -> DualSVD:
    """The randomized compact dual SVD: A ≈ U diag(S) V* with S dual.

    It is the same approximation as `rccdsvd` gives, at the same cost, in other factors.

    Parameters
    ----------
    A, rank, oversampling, power_iterations, method, seed, dual_omega, scratch
        As for `rccdsvd`.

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
    options = Options(rank, oversampling, power_iterations, method, seed, dual_omega)
    return randomized(A, "compact", options, _workspace(scratch))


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
    job = Options(rank, oversampling, power_iterations, method).job(matrix_shape(A))
    with open_runner(is_lazy(A)) as runner:
        return plan_job(A, job, runner.resources, _workspace(scratch))[1]


def randomized(A: DualArray, form: Form, options: Options, workspace: Workspace | None) -> DualSVD:
    """Run either form of the randomized decomposition."""
    job = options.job(matrix_shape(A))
    with open_panels(A, job, workspace) as panels:
        omega = algorithm.draw(options.seed, min(A.shape), job.width, A.dtype, options.dual_omega)
        method = algorithm.dual_qr if job.dual else algorithm.projected
        factors = method(panels, omega, options.power_iterations, job.rank, Lift(form, panels.wide))
    f = assemble(panels, factors, form, options.to_dict())
    warn_if_short(f, job.rank, depth=3)
    return f


def _workspace(scratch: PathLike | None) -> Workspace | None:
    return None if scratch is None else Workspace(Location.of(scratch))
