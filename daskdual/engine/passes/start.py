"""From a dual matrix and a demand to a plan, and to the panels that carry it out."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from daskdual.dual import DualArray, is_lazy
from daskdual.engine.execution.blas import blas_threads
from daskdual.engine.execution.executors import open_executor
from daskdual.engine.execution.placement import Resources
from daskdual.engine.passes.panels import Panels
from daskdual.engine.passes.scratch import Scratch
from daskdual.engine.passes.temporary import TemporaryDirectory, TemporarySpace
from daskdual.engine.passes.tiles import Tiles
from daskdual.engine.planning.plan import Demand, Plan
from daskdual.engine.planning.planner import make_plan, plan_in_memory
from daskdual.engine.planning.storage import DiskSpace
from daskdual.engine.sources.block_matrix import BlockMatrix
from daskdual.engine.sources.dask_arrays import block_matrices

# Below n ℓ² of this, BLAS threads gain the client nothing, and go on spinning into the next pass.
SMALL_SKETCH_FLOPS = 10**9

log = logging.getLogger("daskdual")


class Matrices(NamedTuple):
    """What a job reads: A_s, and then each matrix that stands for A_i."""

    parts: Sequence[BlockMatrix]
    lazy: bool  # whether the active scheduler runs the passes

    @classmethod
    def of(cls, A: "DualArray | Matrices", demand: Demand) -> "Matrices":
        """The parts of a dual matrix that a demand reads."""
        if isinstance(A, Matrices):
            return A
        arrays = (A.standard, A.infinitesimal)[: demand.parts]
        return cls(parts=block_matrices(*arrays), lazy=is_lazy(A))


def plan_passes(
    A: DualArray | Matrices, demand: Demand, resources: Resources, scratch: Scratch | None
) -> tuple[Sequence[BlockMatrix], Plan]:
    """The parts of A with their long side as rows, and the plan for them."""
    A = Matrices.of(A, demand)
    parts = [part.as_read_by(resources) for part in A.parts]
    m, n = parts[0].shape
    wide = m < n
    if wide:
        parts = [part.adjoint() for part in parts]
    if not A.lazy:
        return parts, plan_in_memory(parts, demand, resources, wide=wide)

    for_copy = TemporarySpace.of(scratch, resources).free if parts[0].slow_to_read else 0
    if scratch is None:
        earlier = None
        disk = DiskSpace(scratch=None, for_copy=for_copy, durable=False)
    else:
        earlier = scratch.layout(demand)
        disk = DiskSpace(scratch=scratch.free(), for_copy=for_copy, durable=scratch.durable)
    return parts, make_plan(parts, demand, resources, wide=wide, disk=disk, earlier=earlier)


@contextmanager
def open_panels(
    A: DualArray | Matrices, demand: Demand, scratch: Scratch | None = None
) -> Iterator[Panels]:
    """Plan a job on the active scheduler, and clear its decoded copy away afterwards."""
    A = Matrices.of(A, demand)
    with open_executor(A.lazy) as executor, ExitStack() as cleanup:
        parts, plan = plan_passes(A, demand, resources=executor.resources, scratch=scratch)
        log.debug("plan:\n%s", plan)
        if scratch and "scratch" in (plan.tall, plan.copy):
            scratch.create()
            scratch.adopt(demand, plan.layout)
        held_by_client = max(plan.shape) if plan.layout.of_adjoint else min(plan.shape)
        sketch_flops = held_by_client * demand.columns**2
        if executor.resources.cluster and sketch_flops < SMALL_SKETCH_FLOPS:
            cleanup.enter_context(blas_threads(1))
        copy = None
        if plan.copy == "scratch" and not parts[0].copy_bytes:
            space = TemporarySpace.of(scratch, executor.resources)
            copy = cleanup.enter_context(TemporaryDirectory(space))
        tiles = Tiles(parts, plan, copy)
        yield Panels(tiles, demand=demand, executor=executor, scratch=scratch)
