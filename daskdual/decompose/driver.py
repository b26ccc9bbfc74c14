"""Run the randomized algorithm once for a rank, or on ever larger sketches for a tolerance."""

import logging
from dataclasses import replace

from daskdual.blocked.session import open_panels
from daskdual.blocked.workspace import Workspace
from daskdual.decompose.accuracy import relative_errors
from daskdual.decompose.algorithm import draw, sketch_dual, sketch_projected
from daskdual.decompose.checks import assemble, warn_of_cut
from daskdual.decompose.options import Options
from daskdual.decompose.tolerance import certifiable, settled_rank
from daskdual.dense.lift import Lift
from daskdual.dense.rank import svd
from daskdual.dual import DualArray, labels_of
from daskdual.parts import Array
from daskdual.result import DualSVD, Errors, Form

log = logging.getLogger("daskdual")


def randomized(A: DualArray, form: Form, options: Options, workspace: Workspace | None) -> DualSVD:
    """Either form of the randomized decomposition."""
    jobs, n, tol = options.jobs(A), min(A.shape), options.tol
    found: Array | None = None
    for job in jobs:
        with open_panels(A, job, workspace) as panels:
            omega = draw(options.seed, n, job.width, A.dtype, options.dual_omega)
            if found is not None:
                omega_s = omega.standard if isinstance(omega, DualArray) else omega
                omega_s[:, : found.shape[1]] = found
            sweeps = sketch_dual if job.dual else sketch_projected
            sketch, rank = sweeps(panels, omega, options.power_iterations), options.rank
            if tol is not None:
                _, S, found = svd(sketch.B_s)
                rank = settled_rank(S, panels.norms[0], tol, job.rank, n, last=job is jobs[-1])
            if rank is not None:
                factors = sketch.finish(rank, Lift(form, panels.wide))
                break
            log.info("%d components do not settle tol = %g: growing the sketch", job.rank, tol)
    warn_of_cut(factors, form, depth=4)
    f = assemble(panels, factors, form, options.to_dict(), labels_of(A))
    if tol is None or certifiable(tol, A.dtype):
        return f
    return replace(f, errors=Errors(*relative_errors(A, f), floor=0.0))
