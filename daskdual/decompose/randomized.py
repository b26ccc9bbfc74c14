"""Run the randomized algorithm once for a rank, or on ever larger sketches for a tolerance."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.decompose.accuracy import relative_errors
from daskdual.decompose.algorithm import Sketch, draw, sketch_dual, sketch_projected
from daskdual.decompose.checks import allowed_residuals, assemble
from daskdual.decompose.convergence import sketch_converged
from daskdual.decompose.derivative import Derivative, require_gap
from daskdual.decompose.frames import frames_converged, frames_projected
from daskdual.decompose.goal import Goal
from daskdual.decompose.options import Options
from daskdual.decompose.tolerance import certifiable, settled_rank
from daskdual.dual import DualArray, highest_rank
from daskdual.engine.passes.panels import Panels
from daskdual.engine.passes.scratch import Scratch
from daskdual.engine.passes.start import open_panels
from daskdual.engine.planning.plan import INFINITESIMAL
from daskdual.linalg.error_estimates import Errors
from daskdual.linalg.krylov import Gram
from daskdual.linalg.lift import Form, Lift
from daskdual.linalg.modes import Modes
from daskdual.result import DualSVD

log = logging.getLogger("daskdual")


def randomized(A: DualArray, form: Form, options: Options, scratch: Scratch | None) -> DualSVD:
    """Compute the randomized dual SVD of A, in the concise or the compact form."""
    demands = options.demands(A)
    n = min(A.shape)
    tol = options.tol
    rank_limit = highest_rank(A)
    known_vectors = np.empty((n, 0))  # each sketch starts from the V of the one before
    total_sweeps = 0
    for demand in demands:
        with open_panels(A, demand, scratch) as panels:
            rank_for = partial(
                _choose_rank, A=panels, tol=tol, limit=rank_limit, is_last=demand is demands[-1]
            )
            goal = Goal(rank_for=rank_for, accuracy=options.accuracy, n=n)
            gram = None  # frees that of the sketch before
            sketch, sweeps, gram = _sketch(panels, options, goal=goal, known_vectors=known_vectors)
            known_vectors = sketch.modes.V
            total_sweeps += sweeps
            rank = rank_for(sketch.modes.S)
            if rank is not None:
                f = _finish(panels, sketch, rank=rank, form=form, options=options, gram=gram)
                break
            log.info("rank %d is not shown to meet tol = %g: trying a higher one", demand.rank, tol)
    f = replace(f, _field=A._field, _quality=f._quality._replace(sweeps=total_sweeps))
    if tol is None or certifiable(tol, A.dtype):
        return f
    measured = relative_errors(A, f)
    return replace(f, errors=Errors(re1=measured.re1, re2=measured.re2, floor=0.0))


def _sketch(
    A: Panels, options: Options, *, goal: Goal, known_vectors: Array
) -> tuple[Sketch, int, Gram | None]:
    """Run lines 1 to 9 of Algorithm 2, in the variant that suits the options and the layout.

    The known vectors take the place of the first columns of Ω. Returns the sketch, the number of
    its sweeps, and A* A if a pass formed it.
    """
    demand = A.demand
    sweeps_adjoint = A.layout.of_adjoint is not None

    def draw_omega(n: int, width: int) -> Array:
        omega = draw(options.seed, n=n, width=width, dtype=A.dtype)
        if n == len(known_vectors):
            omega[:, : known_vectors.shape[1]] = known_vectors
        return omega

    if demand.converging and sweeps_adjoint:
        sketch, sweeps = frames_converged(A, draw_omega, goal)
        return sketch, sweeps, None
    if demand.converging:
        return sketch_converged(A, draw_omega, goal)

    n = A.shape[1]
    omega = draw_omega(n, demand.width)
    q = demand.sweeps - 1
    if options.dual_omega:
        omega_i = draw(options.seed, n=n, width=demand.width, dtype=A.dtype, part=INFINITESIMAL)
        sketch = sketch_dual(A, DualArray(omega, omega_i), q)
    elif demand.dual:
        sketch = sketch_dual(A, omega, q)
    elif sweeps_adjoint:
        sketch = frames_projected(A, omega, q)
    else:
        sketch = sketch_projected(A, omega, q)
    return sketch, demand.sweeps, None


def _choose_rank(
    S: Array, *, A: Panels, tol: float | None, limit: int, is_last: bool
) -> int | None:
    """The rank to return for a sketch with singular values S, or None if a larger must follow."""
    if tol is None:
        return min(A.demand.rank, limit)
    rank = settled_rank(
        S, norm=A.norms[0], tol=tol, sought=A.demand.rank, n=A.shape[1], is_last=is_last
    )
    return None if rank is None else min(rank, limit)


def _finish(
    A: Panels, sketch: Sketch, *, rank: int, form: Form, options: Options, gram: Gram | None
) -> DualSVD:
    """Lift the leading modes of a sketch, and record which of them did not converge."""
    differentiates = bool(A.demand.derivative_sweeps)
    if differentiates and options.max_rank is not None:
        # The rank is ours to choose, so choose one that has a derivative.
        rank = _rank_with_whole_cluster(sketch.modes, rank, max_rank=options.max_rank)
    kept = sketch.modes.leading(rank)
    lift = Lift(form=form, wide=A.wide)
    unconverged = kept.residuals > allowed_residuals(kept.S, options.accuracy)
    if differentiates:
        require_gap(sketch.modes, rank=len(kept.S))
        derivative = Derivative(
            A,
            S=sketch.modes.S,
            V=kept.V,
            spare=sketch.modes.V[:, len(kept.S) :],
            accuracy=options.accuracy,
            gram=gram,
        )
        factors = sketch.finish(kept, lift, correct=derivative)
        unconverged |= derivative.unconverged[0]
    else:
        A.tiles.last_read_done()
        factors = sketch.finish(kept, lift)
        if not A.demand.converging:  # a fixed number of iterations promises nothing
            unconverged[:] = False
    f = assemble(A, factors, modes=sketch.modes, form=form, parameters=options.to_dict())
    missed = tuple(np.flatnonzero(unconverged).tolist())
    return replace(f, _quality=f._quality._replace(unconverged=missed))


def _rank_with_whole_cluster(modes: Modes, rank: int, max_rank: int) -> int:
    """Raise a rank that cuts through a repeated singular value to its end, if that is in reach."""
    cluster = modes.repeated_value_at(rank)
    if cluster is not None and cluster.stop <= max_rank and modes.is_whole(cluster):
        rank = cluster.stop
    return rank
