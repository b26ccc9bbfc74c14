"""Derivatives and gradients of a decomposition, as the library offers them."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import dask
import numpy as np
from dask.base import tokenize

from daskdual.arrays.parts import Part
from daskdual.decompose.accuracy import require_same_shape
from daskdual.decompose.checks import checked_fraction, checked_integer
from daskdual.decompose.sensitivity import Sensitivity, demand_of_check, demand_of_solver
from daskdual.dual import DualArray, as_matrix
from daskdual.engine.execution.in_task import current_worker
from daskdual.engine.execution.progress import bars
from daskdual.engine.passes.scratch import Scratch
from daskdual.engine.passes.start import Matrices, open_panels
from daskdual.engine.planning.plan import Demand
from daskdual.engine.sources.dask_arrays import sources_of
from daskdual.files.identity import Origin
from daskdual.files.location import PathLike
from daskdual.jobs.guards import require_shared, require_unchanged
from daskdual.jobs.operands import (
    Direction,
    checked_cotangents,
    checked_direction,
    is_several,
    matrices_of,
    standard_part,
)
from daskdual.jobs.workspace import Workspace
from daskdual.result import DualSVD

Outcome = TypeVar("Outcome")


def jvp(
    f: DualSVD,
    A_s: Any,
    direction: Any,
    accuracy: float = 1e-4,
    *,
    max_sweeps: int = 12,
    scratch: PathLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> Any:
    """The derivatives of a truncated SVD that exists, along one or more directions.

    The result is what ``rcdsvd((A_s, direction), rank, derivative=True)`` gives, without
    decomposing again. Each direction is read once, and all share the sweeps of A_s.

    For a field, A_s is the matrix of `from_timeseries`: valid points by time steps, after weights,
    centring and scaling. A direction is a change to that matrix, and the preparation stays fixed.
    The derivatives are those of a plain matrix, with no maps or times.

    Parameters
    ----------
    f : DualSVD
        A decomposition of A_s in either form, in memory or stored. Its ε parts play no part.
    A_s : array, DualArray, str or path
        The matrix. Of a `DualArray` or a stored pair, the standard part is taken.
    direction : array, str, path, (X, Y), or a list of those
        A matrix of the shape of A_s, or a tuple of two thin factors that stands for X Y*.
    accuracy : float
        The relative residual at which a derivative has converged. `f` needs the same accuracy.
    max_sweeps : int
        The most sweeps of A_s for the solver. Three more reads come around those.
    scratch : str or path, optional
        A directory that every worker sees, for what does not fit in their memory.
    checkpoint : str or path, optional
        A scratch directory for this job alone, from which the same call resumes after a failure.
    progress : bool
        Draw a bar for each pass, in a terminal or in Jupyter.

    Returns
    -------
    DualSVD, or a list of them for a list of directions
        In the compact form. The ε parts of U, S and V are their derivatives.

    Raises
    ------
    InputError
        If `f` is not a decomposition of A_s, or a direction does not fit it.
    ExistenceError
        If the rank of `f` cuts through a repeated singular value.

    Warns
    -----
    ConvergenceWarning
        For the modes of `f`, or the derivatives, that miss the accuracy.

    Examples
    --------
    >>> import numpy as np
    >>> from daskdual import rcdsvd
    >>> A = np.diag([3.0, 2.0, 1.0])
    >>> jvp(rcdsvd(A, rank=2), A, np.diag([0.5, -1.0, 7.0])).S.infinitesimal
    array([ 0.5, -1. ])
    """
    job = _Job.of(f, A_s, accuracy, scratch=scratch, checkpoint=checkpoint, progress=progress)
    max_sweeps = checked_integer("max_sweeps", max_sweeps, least=1)
    several = is_several(direction)
    directions = [checked_direction(each, f) for each in (direction if several else [direction])]
    if not directions:
        return []
    demand = demand_of_solver(f, directions=len(directions), max_sweeps=max_sweeps)
    results = job.run(Sensitivity.derivatives, demand, directions=directions)
    if current_worker():  # a task cannot return what other tasks still hold
        results = [each.compute() if each._fits_in_memory else each for each in results]
    return results if several else results[0]


def vjp(
    f: DualSVD,
    A_s: Any,
    U: Any = None,
    S: Any = None,
    V: Any = None,
    accuracy: float = 1e-4,
    *,
    max_sweeps: int = 12,
    scratch: PathLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> tuple[Part, Part]:
    """The gradient with respect to A_s of a real scalar of its truncated SVD, as two thin factors.

    For a field, A_s is the matrix of `from_timeseries`: valid points by time steps, after weights,
    centring and scaling. The gradient is with respect to that matrix, and not to the raw values.

    Parameters
    ----------
    f : DualSVD
        A decomposition of A_s in either form, in memory or stored. Its ε parts play no part.
    A_s : array, DualArray, str or path
        The matrix. Of a `DualArray` or a stored pair, the standard part is taken.
    U, S, V : array, optional
        The gradients Ū, S̄ and V̄ of the scalar with respect to the standard parts of the factors,
        in their shapes, so that it changes by Re ⟨Ū, dU⟩ + ⟨S̄, dS⟩ + Re ⟨V̄, dV⟩. One that is
        left out is zero. With `S` alone, A_s is read only once, to check that `f` belongs to it.
    accuracy : float
        The relative residual at which the solver has converged. `f` needs the same accuracy.
    max_sweeps : int
        The most sweeps of A_s for the solver. Three more reads come around those.
    scratch : str or path, optional
        A directory that every worker sees, for what does not fit in their memory.
    checkpoint : str or path, optional
        A scratch directory for this job alone, from which the same call resumes after a failure.
    progress : bool
        Draw a bar for each pass, in a terminal or in Jupyter.

    Returns
    -------
    X, Y : array
        The gradient is X Y*, so the scalar changes by Re ⟨X Y*, dA⟩. They have twice as many
        columns as `f` has modes, or as many with `S` alone. Of a lazy matrix, the longer is lazy.

    Raises
    ------
    InputError
        If `f` is not a decomposition of A_s, or a gradient does not fit its factor.
    ExistenceError
        If the scalar depends on the phase of a complex mode, or tells apart the modes of a
        repeated singular value.

    Warns
    -----
    ConvergenceWarning
        For the modes of `f`, or their shares of the gradient, that miss the accuracy.

    Examples
    --------
    >>> import numpy as np
    >>> from daskdual import rcdsvd
    >>> A = np.diag([3.0, 2.0, 1.0])
    >>> X, Y = vjp(rcdsvd(A, rank=2), A, S=[0, 1])
    >>> np.allclose(X @ Y.T, np.diag([0, 1, 0]))
    True
    """
    job = _Job.of(f, A_s, accuracy, scratch=scratch, checkpoint=checkpoint, progress=progress)
    max_sweeps = checked_integer("max_sweeps", max_sweeps, least=1)
    cotangents = checked_cotangents(f, U=U, S=S, V=V, lazy=dask.is_dask_collection(job.A_s))
    if cotangents.of_values_alone:
        demand = demand_of_check(f)
    else:
        demand = demand_of_solver(f, directions=0, max_sweeps=max_sweeps)
    long, short = job.run(lambda modes: modes.gradient(cotangents), demand, operands=cotangents)
    if current_worker() and f._fits_in_memory:
        long = np.asarray(long)
    m, n = f.shape
    return (short, long) if m < n else (long, short)


@dataclass(frozen=True, kw_only=True)
class _Job:
    """What a derivative and a gradient share: the checks, the plan and the place to work."""

    f: DualSVD
    A_s: Part
    accuracy: float
    workspace: Workspace
    progress: bool

    @classmethod
    def of(
        cls,
        f: DualSVD,
        A_s: Any,
        accuracy: float,
        *,
        scratch: PathLike | None,
        checkpoint: PathLike | None,
        progress: bool,
    ) -> "_Job":
        matrix = standard_part(as_matrix(A_s) if isinstance(A_s, tuple) else A_s)
        require_same_shape(DualArray(matrix), f)
        return cls(
            f=f,
            A_s=matrix,
            accuracy=checked_fraction("accuracy", accuracy, meaning="a relative residual"),
            workspace=Workspace.of(scratch, checkpoint, lazy=dask.is_dask_collection(matrix)),
            progress=progress,
        )

    def run(
        self,
        work: Callable[[Sensitivity], Outcome],
        demand: Demand,
        *,
        directions: Sequence[Direction] = (),
        operands: Sequence[Part | None] = (),
    ) -> Outcome:
        """Check the modes against the matrix, and work with them and with any further operands."""
        matrices = matrices_of(self.A_s, directions, dtype=self.f.U.dtype)
        origin = self._origin(matrices, operands)
        snapshot = origin.snapshot()

        def attempt(scratch: Scratch | None) -> Outcome:
            if matrices.lazy:
                require_shared(origin.files, scratch=scratch)
            with open_panels(matrices, demand, scratch) as panels:
                outcome = work(Sensitivity.checked(self.f, panels, self.accuracy))
            require_unchanged(origin, snapshot)
            return outcome

        with bars() if self.progress else nullcontext():
            return self.workspace.run(
                attempt, origin=origin, snapshot=snapshot, parameters=(demand, self.accuracy)
            )

    def _origin(self, matrices: Matrices, operands: Sequence[Part | None]) -> Origin:
        """All that decides the outcome. Only a checkpoint needs the operands and the modes."""
        origins = [part.origin() for part in matrices.parts] if matrices.lazy else []
        if not self.workspace.checkpoint:
            return Origin.joined(origins)
        lazy = [each for each in operands if dask.is_dask_collection(each)]
        in_memory = [each for each in operands if not dask.is_dask_collection(each)]
        short = min(self.f.U, self.f.V, key=lambda factor: factor.shape[0])
        values = tokenize(self.f.S.standard, np.asarray(short.standard), in_memory)
        return Origin.joined([*origins, *(each.origin() for each in sources_of(*lazy))], how=values)
