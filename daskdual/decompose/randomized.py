"""Run the randomized algorithm once for a rank, or on ever larger sketches for a tolerance."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.decompose.accuracy import relative_errors
from daskdual.decompose.algorithm import Sketch, draw, sketch_dual, sketch_projected
from daskdual.decompose.checks import assemble, most_modes
from daskdual.decompose.convergence import Goal, sketch_converged
from daskdual.decompose.derivative import Derivative
from daskdual.decompose.frames import frames_converged, frames_projected
from daskdual.decompose.options import Options
from daskdual.decompose.tolerance import certifiable, settled_rank
from daskdual.dense.krylov import Gram
from daskdual.dense.lift import Lift
from daskdual.dense.modes import attainable
from daskdual.dual import DualArray
from daskdual.passes.panels import Panels
from daskdual.passes.scratch import Scratch
from daskdual.passes.start import open_panels
from daskdual.result import DualSVD, Errors, Form

log = logging.getLogger("daskdual")
HOPELESS = 0.01  # a residual that gets a warning even if the dtype allows no better


def randomized(A: DualArray, form: Form, options: Options, scratch: Scratch | None) -> DualSVD:
    """Either form of the randomized decomposition."""
    demands, n, tol = options.demands(A), min(A.shape), options.tol
    found, sweeps, most = np.empty((n, 0)), 0, most_modes(A)
    for demand in demands:
        with open_panels(A, demand, scratch) as panels:
            omega = draw(options.seed, n, demand.width, A.dtype, options.dual_omega)
            omega_s = omega.standard if isinstance(omega, DualArray) else omega
            omega_s[:, : found.shape[1]] = found
            wanted = partial(_rank, panels, tol, most, demand is demands[-1])
            goal = Goal(wanted, options.accuracy, n)
            count, gram, q, turned = demand.sweeps, None, demand.sweeps - 1, panels.layout.turned
            if demand.dual:
                sketch = sketch_dual(panels, omega, q)
            elif not demand.converging:
                sketch = (frames_projected if turned else sketch_projected)(panels, omega_s, q)
            elif turned:
                long = draw(options.seed, max(A.shape), demand.width, A.dtype, dual=False)
                sketch, count = frames_converged(panels, np.asarray(long), goal)
            else:
                sketch, count, gram = sketch_converged(panels, omega_s, goal)
            found, sweeps = sketch.modes.V, sweeps + count
            if (rank := wanted(sketch.modes.S)) is not None:
                f = _finish(panels, sketch, rank, form, options, gram, sweeps)
                break
            log.info("%d components do not settle tol = %g: growing the sketch", demand.rank, tol)
    f = replace(f, _labels=A._labels)
    if tol is None or certifiable(tol, A.dtype):
        return f
    return replace(f, errors=Errors(*relative_errors(A, f), floor=0.0))


def _rank(A: Panels, tol: float | None, most: int, largest: bool, S: Array) -> int | None:
    asked = A.demand.rank
    rank = asked if tol is None else settled_rank(S, A.norms[0], tol, asked, A.shape[1], largest)
    return rank and min(rank, most)


def _finish(
    A: Panels,
    sketch: Sketch,
    rank: int,
    form: Form,
    options: Options,
    gram: Gram | None,
    sweeps: int,
) -> DualSVD:
    tie = sketch.modes.cut(rank) if options.derivative and options.max_rank else None
    if tie and tie.stop <= (options.max_rank or 0) and sketch.modes.ends(tie):
        rank = tie.stop  # the rank is ours to choose, so choose one that has a derivative
    kept, lift = sketch.modes.leading(rank), Lift(form, A.wide)
    allowed = np.minimum(attainable(kept.S, options.accuracy), max(options.accuracy, HOPELESS))
    unconverged = kept.residuals > allowed
    if options.derivative:
        derivative = Derivative(A, sketch.modes, len(kept.S), options.accuracy, gram)
        factors = sketch.finish(kept, lift, derivative)
        unconverged |= derivative.unconverged
    else:
        A.tiles.last_read_done()
        factors = sketch.finish(kept, lift)
        unconverged &= A.demand.converging  # a fixed number of iterations promises nothing
    f = assemble(A, factors, sketch.modes, form, options.to_dict())
    missed = tuple(np.flatnonzero(unconverged).tolist())
    return replace(f, _quality=f._quality._replace(unconverged=missed, sweeps=sweeps))
