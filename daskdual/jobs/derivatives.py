"""Derivatives and gradients of a decomposition, as the library offers them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask
import numpy as np
from dask.base import tokenize

from daskdual.arrays.parts import Part
from daskdual.decompose.arguments import checked_fraction
from daskdual.decompose.gradient import Gradient
from daskdual.decompose.options import sweep_limit
from daskdual.decompose.sensitivity import Sensitivity
from daskdual.engine.passes.opening import Matrices, open_operator
from daskdual.engine.passes.scratch import Scratch
from daskdual.engine.sources.dask_arrays import needs_scheduler, sources_of
from daskdual.engine.sources.source import origin_of
from daskdual.files.identity import Origin
from daskdual.files.location import PathLike
from daskdual.jobs.job import Job
from daskdual.jobs.operands import (
    as_change,
    checked_cotangents,
    checked_direction,
    described_like,
    is_several,
    matrices_of,
    matrix_and_result,
)
from daskdual.jobs.workspace import Workspace
from daskdual.result import DualSVD


def jvp(
    f: DualSVD,
    A_s: Any,
    direction: Any,
    accuracy: float = 1e-4,
    *,
    max_sweeps: int | None = None,
    scratch: PathLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> Any:
    """The derivatives of a truncated SVD that exists, along one or more directions.

    The result is what ``rcdsvd((A_s, direction), rank, derivative=True)`` gives, without
    decomposing again. Each direction is read once, and all share the sweeps of A_s.

    For a field, A_s is the matrix of `from_timeseries`: valid points by time steps, after weights,
    centring and scaling. A direction that is itself a field is a *change* to the raw values, as in
    ``from_timeseries(x, infinitesimal=change)``. It goes through that preparation, and its result
    has maps. A plain matrix is a change to A_s, and its result has no maps or times.

    For a centred table too, a direction is a change to the matrix that was decomposed. For a change
    dX to the raw table X, pass the ε part of ``centered((X, dX))``, with the same options.

    Parameters
    ----------
    f : DualSVD
        A decomposition of A_s in either form, in memory or stored. Its ε parts play no part.
    A_s : array, DualArray, str or path
        The matrix. Of a `DualArray` or a stored pair, the standard part is taken.
    direction : array, str, path, (X, Y), or a list of those
        A matrix of the shape of A_s, or a tuple of two thin factors that stands for X Y*. The
        labels of a table are matched with those of `f`, or else of `A_s`. For a field, a change
        is what names one of its dimensions, has more than two axes, or is a labelled frame as the
        field was. For a slice in time, pass the matrix that `from_timeseries` makes of it and its
        change.
    accuracy : float
        The relative residual at which a derivative has converged. `f` needs the same accuracy.
    max_sweeps : int, optional
        The most sweeps of A_s for the solver: by default 12, or 60 of a sparse matrix. Three more
        reads come around those.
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
    A, f = matrix_and_result(A_s, f)
    matrix = A.standard
    workspace = Workspace.of(scratch, checkpoint, lazy=needs_scheduler(matrix))
    sensitivity = _checked_sensitivity(f, accuracy, max_sweeps=sweep_limit(max_sweeps, matrix))
    several = is_several(direction)
    given = direction if several else [direction]
    changes = [as_change(each, A, f) for each in given]
    directions = [
        checked_direction(each if change is None else change.infinitesimal, f)
        for each, change in zip(given, changes, strict=True)
    ]
    if not directions:
        return []
    results = _differentiate(
        replace(sensitivity, directions=len(directions)),
        matrices_of(matrix, directions, dtype=f.U.dtype),
        accuracy=sensitivity.accuracy,
        workspace=workspace,
        progress=progress,
    )
    results = [
        described_like(f, result, change=change)
        for result, change in zip(results, changes, strict=True)
    ]
    return results if several else results[0]


def vjp(
    f: DualSVD,
    A_s: Any,
    U: Any = None,
    S: Any = None,
    V: Any = None,
    accuracy: float = 1e-4,
    *,
    max_sweeps: int | None = None,
    scratch: PathLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> tuple[Part, Part]:
    """The gradient with respect to A_s of a real scalar of its truncated SVD, as two thin factors.

    For a field, A_s is the matrix of `from_timeseries`: valid points by time steps, after weights,
    centring and scaling. For a centred table it is that of `centered`. The gradient is with respect
    to that matrix, and not to the raw values.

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
    max_sweeps : int, optional
        The most sweeps of A_s for the solver: by default 12, or 60 of a sparse matrix. Three more
        reads come around those.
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
    A, f = matrix_and_result(A_s, f)
    matrix = A.standard
    lazy = needs_scheduler(matrix)
    workspace = Workspace.of(scratch, checkpoint, lazy=lazy)
    sensitivity = _checked_sensitivity(f, accuracy, max_sweeps=sweep_limit(max_sweeps, matrix))
    cotangents = checked_cotangents(f, U=U, S=S, V=V, lazy=lazy)
    long, short = _differentiate(
        Gradient(sensitivity=sensitivity, cotangents=cotangents),
        matrices_of(matrix, directions=[], dtype=f.U.dtype),
        accuracy=sensitivity.accuracy,
        operands=cotangents,
        workspace=workspace,
        progress=progress,
    )
    m, n = f.shape
    return (short, long) if m < n else (long, short)


def _checked_sensitivity(f: DualSVD, accuracy: float, *, max_sweeps: int) -> Sensitivity:
    return Sensitivity(
        f=f,
        accuracy=checked_fraction("accuracy", accuracy, meaning="a relative residual"),
        max_sweeps=max_sweeps,
    )


def _differentiate(
    algorithm: Sensitivity | Gradient,
    matrices: Matrices,
    *,
    accuracy: float,
    operands: Sequence[Part | None] = (),
    workspace: Workspace,
    progress: bool,
) -> list[Any]:
    """Check the modes against the matrix, and then run an algorithm on them, as one job."""
    steps = algorithm.later_steps()

    def work(scratch: Scratch | None) -> list[Any]:
        with open_operator(matrices, steps, route=algorithm.route, scratch=scratch) as A:
            basis = algorithm.route.as_planned(A.layout).find(A)
            return list(algorithm.run(A, basis))

    lazy_operands = sources_of(*filter(dask.is_dask_collection, operands))
    origin = origin_of(*matrices.parts, *lazy_operands) if matrices.lazy else Origin()
    if workspace.checkpoint:  # which must not be resumed with other modes or operands
        origin = Origin.joined([origin], how=_token_of_values(algorithm.route.f, operands))
    job = Job(origin, lazy=matrices.lazy, workspace=workspace)
    return job.run(work, parameters=(steps, accuracy), progress=progress)


def _token_of_values(f: DualSVD, operands: Sequence[Part | None]) -> object:
    """A hash of the modes of a result, and of those further arrays that are in memory."""
    in_memory = [each for each in operands if not dask.is_dask_collection(each)]
    short = min(f.U, f.V, key=lambda factor: factor.shape[0])
    return tokenize(f.S.standard, np.asarray(short.standard), in_memory)
