"""From a dual matrix and a demand to a plan, and to the panels that carry it out."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from daskdual.dual import DualArray, is_lazy
from daskdual.execution.blas import blas_threads
from daskdual.execution.executors import open_executor
from daskdual.execution.placement import Resources
from daskdual.passes.panels import Panels
from daskdual.passes.scratch import Scratch
from daskdual.passes.temporary import Temporary, copy_space
from daskdual.passes.tiles import Tiles
from daskdual.planning.plan import Demand, Plan
from daskdual.planning.planner import make_plan, plan_in_memory
from daskdual.sources.dask_arrays import sources_of
from daskdual.sources.source import Source

log = logging.getLogger("daskdual")


def plan_passes(
    A: DualArray, demand: Demand, resources: Resources, scratch: Scratch | None
) -> tuple[Sequence[Source], Plan]:
    """The parts of A with their long side as rows, and the plan for them."""
    parts = [x.near(resources) if x.near else x for x in sources_of(A.standard, A.infinitesimal)]
    if wide := A.shape[0] < A.shape[1]:
        parts = [part.adjoint() for part in parts]
    if not is_lazy(A):
        return parts, plan_in_memory(parts, wide, demand, resources)
    for_copy = copy_space(scratch, resources).free if parts[0].costly else 0
    if scratch is None:
        return parts, make_plan(parts, wide, demand, resources, for_copy=for_copy)
    kept = scratch.durable, scratch.layout(demand)
    return parts, make_plan(parts, wide, demand, resources, scratch.free(), for_copy, *kept)


@contextmanager
def open_panels(A: DualArray, demand: Demand, scratch: Scratch | None = None) -> Iterator[Panels]:
    """Plan a job on the active scheduler, and clear its decoded copy away afterwards."""
    with open_executor(is_lazy(A)) as executor, ExitStack() as cleanup:
        parts, plan = plan_passes(A, demand, executor.resources, scratch)
        log.debug("plan:\n%s", plan)
        if scratch and "scratch" in (plan.tall, plan.copy):
            scratch.create()
            scratch.adopt(demand, plan.layout)
        if executor.resources.cluster and min(A.shape) * demand.columns**2 < 10**9:
            # Threads gain nothing on so small a sketch, and go on spinning into the next pass.
            cleanup.enter_context(blas_threads(1))
        copy = None
        if plan.copy == "scratch" and not parts[0].copied:
            copy = Temporary(copy_space(scratch, executor.resources))
            cleanup.callback(copy.remove)
        yield Panels(Tiles(parts, plan, copy), demand, executor, scratch)
