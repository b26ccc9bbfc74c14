"""From a matrix and the steps of an algorithm to a plan, and to the operator that follows it."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from daskdual.dual import DualArray, is_ordinary, live_parts
from daskdual.engine.execution.blas import blas_threads
from daskdual.engine.execution.executors import open_executor
from daskdual.engine.execution.placement import Resources
from daskdual.engine.passes.decoded_copy import open_copy
from daskdual.engine.passes.panel_operators import RowOperator
from daskdual.engine.passes.panels import Panels
from daskdual.engine.passes.scratch import Scratch
from daskdual.engine.passes.temporary import TemporarySpace
from daskdual.engine.planning.cut import STANDARD, Cut
from daskdual.engine.planning.plan import Plan
from daskdual.engine.planning.planner import Planner
from daskdual.engine.planning.step import Plannable, Step
from daskdual.engine.planning.storage import DiskSpace
from daskdual.engine.sources.block_matrix import BlockMatrix
from daskdual.engine.sources.dask_arrays import block_matrices, needs_scheduler
from daskdual.engine.sources.source import origin_of
from daskdual.engine.sources.sparse import sparse_zeros
from daskdual.files.changes import watched
from daskdual.files.identity import digest

# Below n ℓ² of this, BLAS threads gain the client nothing, and go on spinning into the next pass.
SMALL_SKETCH_FLOPS = 10**9
NO_ROUTE = Plannable()  # for steps that can be taken in only one way

log = logging.getLogger("daskdual")


class Matrices(NamedTuple):
    """What a job reads: A_s, and then each matrix that stands for A_i."""

    parts: Sequence[BlockMatrix]
    lazy: bool  # whether the active scheduler runs the passes
    upright: bool = False  # whether the panels are of rows even if the matrix is wide
    keep_alive: object = None  # the files that lazy results may need, if not all of the parts


def plan_job(
    A: DualArray | Matrices,
    steps: Sequence[Step] = (),
    *,
    route: Plannable = NO_ROUTE,
    resources: Resources,
    scratch: Scratch | None,
) -> Plan:
    """Plan the steps of a route, and then some others, for the given workers."""
    matrices = _matrices_for(A, [*route.steps(), *steps])
    planner = _planner(matrices, steps, route=route, resources=resources)
    return _plan(planner, lazy=matrices.lazy, scratch=scratch)


@contextmanager
def open_operator(
    A: DualArray | Matrices,
    steps: Sequence[Step] = (),
    *,
    route: Plannable = NO_ROUTE,
    scratch: Scratch | None = None,
) -> Iterator[RowOperator]:
    """Plan the steps of a route, and then some others, and yield the operator of A_s for them.

    It has the long side of the matrix as its rows. Any decoded copy is cleared away afterwards.
    The block fails if the files of the matrix change while it runs.
    """
    matrices = _matrices_for(A, [*route.steps(), *steps])
    with (
        watched(lambda: origin_of(*matrices.parts)),
        open_executor(matrices.lazy) as executor,
        ExitStack() as cleanup,
    ):
        planner = _planner(matrices, steps, route=route, resources=executor.resources)
        plan = _plan(planner, lazy=matrices.lazy, scratch=scratch)
        log.debug("plan:\n%s", plan)
        executor.ahead_bytes = Cut(planner.parts, plan.layout).lookahead_memory(executor.resources)
        if scratch and "scratch" in (plan.tall, plan.copy):
            scratch.create()
            scratch.adopt(_name_in_checkpoint(planner), plan.layout)
        if executor.resources.cluster and _sketch_flops(planner, plan) < SMALL_SKETCH_FLOPS:
            cleanup.enter_context(blas_threads(1))

        A_s, *directions = planner.parts
        copy = None
        if plan.copy and not A_s.copy_bytes:
            space = TemporarySpace.of(scratch, executor.resources)
            copy = cleanup.enter_context(open_copy(plan.copy, space=space, matrix=A_s))
            A_s = copy.behind(A_s)
        panels = Panels(
            parts=[A_s, *directions],
            transposed=planner.transposed,
            plan=plan,
            layout=plan.layout,
            executor=executor,
            scratch=scratch if plan.tall == "scratch" else None,
            copy=copy,
        )
        needed = planner.parts if matrices.keep_alive is None else matrices.keep_alive
        yield RowOperator(panels, keep_alive=needed)


def _matrices_for(A: DualArray | Matrices, steps: Sequence[Step]) -> Matrices:
    """The parts of a dual matrix that some steps read."""
    if isinstance(A, Matrices):
        return A
    last_part = max(part for step in steps for part in step.parts)
    arrays = (A.standard, A.infinitesimal)[: last_part + 1]
    parts = block_matrices(*arrays)
    if last_part and parts[STANDARD].sparsity and is_ordinary(A):
        parts[last_part] = sparse_zeros(like=parts[STANDARD])
    return Matrices(parts=parts, lazy=needs_scheduler(*live_parts(A)))


def _planner(
    matrices: Matrices, steps: Sequence[Step], *, route: Plannable, resources: Resources
) -> Planner:
    parts = [part.as_read_by(resources) for part in matrices.parts]
    if any(step.whole_panels for step in [*route.steps(), *steps]):
        parts = [part.formed() for part in parts]
    m, n = parts[STANDARD].shape
    transposed = m < n and not matrices.upright
    if transposed:
        parts = [part.adjoint() for part in parts]
    return Planner(parts=parts, transposed=transposed, route=route, then=steps, resources=resources)


def _plan(planner: Planner, *, lazy: bool, scratch: Scratch | None) -> Plan:
    if not lazy:
        return planner.plan_in_memory()
    for_copy = 0
    if planner.parts[STANDARD].slow_to_read:
        for_copy = TemporarySpace.of(scratch, planner.resources).free
    if scratch is None:
        return planner.plan_lazily(DiskSpace(scratch=None, for_copy=for_copy, durable=False))
    disk = DiskSpace(scratch=scratch.free(), for_copy=for_copy, durable=scratch.durable)
    return planner.plan_lazily(disk, earlier=scratch.layout(_name_in_checkpoint(planner)))


def _name_in_checkpoint(planner: Planner) -> str:
    """What tells apart the plans of one job, such as those of the search for a tolerance."""
    return digest(repr(planner.plain_steps))


def _sketch_flops(planner: Planner, plan: Plan) -> int:
    """About the arithmetic of the client between two passes."""
    m, n = planner.parts[STANDARD].shape
    columns = max(step.columns for step in planner.plain_steps)
    return (m if plan.layout.of_adjoint else n) * columns**2
