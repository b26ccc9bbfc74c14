"""Run a randomized route once for a rank, or on ever larger sketches for a tolerance."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from daskdual.decompose.accuracy import relative_errors
from daskdual.decompose.basis import Basis
from daskdual.decompose.finish import finish, lift_steps
from daskdual.decompose.options import Options
from daskdual.decompose.routes.converging import Converging
from daskdual.decompose.routes.dual_qr import DualQR
from daskdual.decompose.routes.power_iterations import PowerIterations
from daskdual.decompose.routes.sketching import Sketching
from daskdual.decompose.shortfalls import fall_short, warn_of_cut_cluster
from daskdual.decompose.solver import Solver, require_gap, solver_steps
from daskdual.decompose.tolerance import Target, certifiable
from daskdual.dual import DualArray, is_ordinary
from daskdual.dual.description import Description
from daskdual.engine.operator import Operator
from daskdual.engine.passes.opening import open_operator
from daskdual.engine.passes.scratch import Scratch
from daskdual.engine.planning.step import Step
from daskdual.linalg.error_estimates import Errors
from daskdual.linalg.lift import Form
from daskdual.linalg.modes import Modes
from daskdual.result import DualSVD
from daskdual.result.quality import Quality
from daskdual.result.summary import naming_variables

log = logging.getLogger("daskdual")


class Sketch(NamedTuple):
    """One try at a result: the modes to seek, the route to them, and the steps of its finish."""

    target: Target
    route: Sketching
    finishing: Sequence[Step]


def sketches(A: DualArray, options: Options) -> list[Sketch]:
    """What some options ask of a matrix: one sketch or, for a tolerance, ever larger ones."""
    found = []
    for target in options.targets(A):
        route = _route(A, options, target)
        reads_A_i = not (is_ordinary(A) or route.carries_A_i)
        finishing = lift_steps(rank=target.rank, directions=1) if reads_A_i else []
        if reads_A_i and options.derivative:
            finishing += solver_steps(
                right_sides=target.rank,
                spares=route.width - target.rank,
                max_sweeps=options.sweeps,
                n=min(A.shape),
                dtype=A.dtype,
            )
        if not target.is_last:  # if this sketch proves too small, it is not finished
            finishing = [replace(step, optional=True) for step in finishing]
        found.append(Sketch(target=target, route=route, finishing=finishing))
    return found


def _route(A: DualArray, options: Options, target: Target) -> Sketching:
    """The route that the options name."""
    n = min(A.shape)
    q = options.power_iterations
    oversampling = options.oversampling
    if q is None or options.derivative:
        # Only the next singular value shows whether the last mode stands alone.
        oversampling = max(oversampling, 1)
    width = min(target.rank + oversampling, n)
    if q is None:
        return Converging(
            width=width,
            seed=options.seed,
            target=target,
            accuracy=options.accuracy,
            max_sweeps=options.sweeps if width < n else 1,  # a sketch of everything is exact
            gram_solves=options.derivative and not is_ordinary(A),
        )
    if options.method == "dual-qr" and not is_ordinary(A):  # both find the same standard part
        return DualQR(width=width, seed=options.seed, q=q, dual_omega=options.dual_omega)
    return PowerIterations(width=width, seed=options.seed, q=q)


def randomized(A: DualArray, form: Form, options: Options, scratch: Scratch | None) -> DualSVD:
    """Compute the randomized dual SVD of A, in the concise or the compact form."""
    known_vectors = None  # each sketch starts from the V of the one before
    sweeps = 0
    for target, route, finishing in sketches(A, options):
        route = replace(route, known_vectors=known_vectors)
        with open_operator(A, finishing, route=route, scratch=scratch) as A_s:
            basis = route.as_planned(A_s.layout).find(A_s)
            sweeps += basis.sweeps
            rank = target.rank_for(basis.modes.S, A_s)
            if rank is not None:
                f = _result(
                    A_s,
                    basis._replace(sweeps=sweeps),
                    rank=rank,
                    form=form,
                    options=options,
                    converges=route.converges,
                    field=A._field,
                )
                break
        log.info(
            "rank %d is not shown to meet tol = %g: trying a higher one", target.rank, target.tol
        )
        known_vectors = basis.modes.V
        del basis  # which frees its Q and its Gram matrix
    f = naming_variables(f, A)
    if options.tol is None or certifiable(options.tol, A.dtype):
        return f
    measured = relative_errors(A, f)
    return replace(f, errors=Errors(re1=measured.re1, re2=measured.re2, floor=0.0))


def _result(
    A: Operator,
    basis: Basis,
    *,
    rank: int,
    form: Form,
    options: Options,
    converges: bool,
    field: Description | None,
) -> DualSVD:
    """Finish the leading modes of a basis, and record which of them did not converge."""
    modes = basis.modes
    differentiates = options.derivative and bool(A.directions)
    if differentiates and options.max_rank is not None:
        # The rank is ours to choose, so choose one that has a derivative.
        rank = _rank_with_whole_cluster(modes, rank, max_rank=options.max_rank)
    rank = min(rank, modes.rank)

    quality = Quality.of(modes, rank=rank, sweeps=basis.sweeps, hidden=basis.hidden)
    if converges or differentiates:  # a fixed number of iterations promises nothing
        quality = quality.with_unconverged(fall_short(basis, rank=rank, accuracy=options.accuracy))
    solver = None
    if differentiates:
        require_gap(modes, rank=rank)
        solver = Solver(
            A,
            basis,
            rank=rank,
            spare=modes.V[:, rank:],
            accuracy=options.accuracy,
            max_sweeps=options.sweeps,
        )
    (f,) = finish(
        A,
        basis,
        rank=rank,
        form=form,
        quality=quality,
        parameters=options.to_dict(),
        field=field,
        solver=solver,
    )
    warn_of_cut_cluster(f, modes)
    return f


def _rank_with_whole_cluster(modes: Modes, rank: int, max_rank: int) -> int:
    """Raise a rank that cuts through a repeated singular value to its end, if that is in reach."""
    cluster = modes.repeated_value_at(rank)
    if cluster is not None and cluster.stop <= max_rank and modes.is_whole(cluster):
        rank = cluster.stop
    return rank
