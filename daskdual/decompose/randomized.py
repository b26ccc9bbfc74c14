"""Run the randomized algorithm once for a rank, or on ever larger sketches for a tolerance."""

import logging
from dataclasses import replace

from daskdual.arrays.parts import Array
from daskdual.decompose.accuracy import relative_errors
from daskdual.decompose.algorithm import draw, sketch_dual, sketch_projected
from daskdual.decompose.checks import assemble, warn_of_cut
from daskdual.decompose.options import Options
from daskdual.decompose.tolerance import certifiable, settled_rank
from daskdual.dense.lift import Lift
from daskdual.dense.rank import svd
from daskdual.dual import DualArray
from daskdual.passes.scratch import Scratch
from daskdual.passes.start import open_panels
from daskdual.result import DualSVD, Errors, Form

log = logging.getLogger("daskdual")


def randomized(A: DualArray, form: Form, options: Options, scratch: Scratch | None) -> DualSVD:
    """Either form of the randomized decomposition."""
    demands, n, tol = options.demands(A), min(A.shape), options.tol
    found: Array | None = None
    for demand in demands:
        with open_panels(A, demand, scratch) as panels:
            omega = draw(options.seed, n, demand.width, A.dtype, options.dual_omega)
            if found is not None:
                omega_s = omega.standard if isinstance(omega, DualArray) else omega
                omega_s[:, : found.shape[1]] = found
            sweeps = sketch_dual if demand.dual else sketch_projected
            sketch, rank = sweeps(panels, omega, options.power_iterations), options.rank
            if tol is not None:
                _, S, found = svd(sketch.B_s)
                rank = settled_rank(
                    S, panels.norms[0], tol, demand.rank, n, last=demand is demands[-1]
                )
            if rank is not None:
                factors = sketch.finish(rank, Lift(form, panels.wide))
                break
            log.info("%d components do not settle tol = %g: growing the sketch", demand.rank, tol)
    warn_of_cut(factors, form)
    f = assemble(panels, factors, form, options.to_dict(), A._labels)
    if tol is None or certifiable(tol, A.dtype):
        return f
    return replace(f, errors=Errors(*relative_errors(A, f), floor=0.0))
