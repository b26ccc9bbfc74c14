"""From a dual matrix and a job to a plan, and to the panels that carry it out."""

import logging
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from daskdual.blocked.blas import blas_threads
from daskdual.blocked.panels import Panels
from daskdual.blocked.plan import Job, Plan
from daskdual.blocked.planner import make_plan, plan_in_memory
from daskdual.blocked.resources import Resources
from daskdual.blocked.schedulers import open_runner
from daskdual.blocked.source import Source
from daskdual.blocked.stored import sources_of
from daskdual.blocked.tiles import Tiles
from daskdual.blocked.workspace import Workspace, temporary_directory, temporary_space
from daskdual.dual import DualArray, is_lazy
from daskdual.location import Location

log = logging.getLogger("daskdual")


def plan_job(
    A: DualArray, job: Job, resources: Resources, workspace: Workspace | None
) -> tuple[Sequence[Source], Plan]:
    """The parts of A with their long side as rows, and the plan for them."""
    parts = sources_of(A.standard, A.infinitesimal)
    if wide := A.shape[0] < A.shape[1]:
        parts = [part.adjoint() for part in parts]
    if not is_lazy(A):
        return parts, plan_in_memory(parts, wide, job, resources)
    if workspace and workspace.scratch.is_local:
        for_copy = workspace.free()
    else:
        for_copy = temporary_space() if resources.one_host and parts[0].costly else 0
    if workspace is None:
        return parts, make_plan(parts, wide, job, resources, for_copy=for_copy)
    kept = workspace.durable, workspace.layout(job)
    return parts, make_plan(parts, wide, job, resources, workspace.free(), for_copy, *kept)


@contextmanager
def open_panels(A: DualArray, job: Job, workspace: Workspace | None = None) -> Iterator[Panels]:
    """Plan a job on the active scheduler, and clear its decoded copy away afterwards."""
    with open_runner(is_lazy(A)) as runner, ExitStack() as cleanup:
        parts, plan = plan_job(A, job, runner.resources, workspace)
        log.debug("plan:\n%s", plan)
        if workspace and "scratch" in (plan.tall, plan.copy):
            workspace.create()
            workspace.adopt(job, plan.layout)
        if runner.resources.cluster and min(A.shape) * job.columns**2 < 10**9:
            # Threads gain nothing on so small a sketch, and go on spinning into the next pass.
            cleanup.enter_context(blas_threads(1))
        copy = None
        if plan.copy == "scratch":
            shared = workspace.directory.url if workspace and workspace.scratch.is_local else None
            directory = tempfile.TemporaryDirectory(
                prefix="daskdual-", dir=shared or temporary_directory(), ignore_cleanup_errors=True
            )
            copy = Location(cleanup.enter_context(directory))
        yield Panels(Tiles(parts, plan, copy), job, runner, workspace)
