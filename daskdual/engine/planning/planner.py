"""Choose a plan from the shapes, the chunks and the memory. No data is read.

The parts that these functions take have their long side as rows. `wide` says that they are the
adjoints of the user's.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from dask.utils import format_bytes

from daskdual.arrays.boxes import longest
from daskdual.arrays.limits import MEMORY_LIMIT
from daskdual.engine.execution.placement import Resources
from daskdual.engine.planning.client import (
    BYTES_PER_TASK,
    IDLE_CLIENT_BYTES,
    client_memory,
    fits_in_client,
    with_blocks,
)
from daskdual.engine.planning.layouts import adjoint_layouts, in_memory_layout, layouts
from daskdual.engine.planning.memory import (
    DANGER_FRACTION,
    SPILL_FRACTION,
    adjoint_task_memory,
    tall_bytes,
    task_memory,
    tile_size,
)
from daskdual.engine.planning.passes import list_passes
from daskdual.engine.planning.plan import Demand, Layout, Plan
from daskdual.engine.planning.steering import FROM_MEMORY, Reading, reading_of, ways_to_steer
from daskdual.engine.planning.storage import (
    DiskSpace,
    Storage,
    WorkerBudget,
    place_decoded_copy,
    place_tall_matrices,
)
from daskdual.engine.sources.block_matrix import BlockMatrix
from daskdual.errors import TooLargeError

IDLE_WORKER_BYTES = (
    200 * 2**20
)  # the bytes of a worker that has imported its libraries and run some tasks


def plan_in_memory(
    parts: Sequence[BlockMatrix], demand: Demand, resources: Resources, *, wide: bool
) -> Plan:
    """Plan a job on a matrix in memory, each of whose panels is one tile."""
    A_s = parts[0]
    m, n = A_s.shape
    layout = in_memory_layout(A_s, demand)
    layout = _steered(layout, A_s, demand, reading=FROM_MEMORY, workers_hold=lambda _: True)
    busy_threads = min(resources.threads, len(layout.panels) - 1)
    memory = busy_threads * task_memory(parts, demand, layout) + tall_bytes(A_s, demand)
    return Plan(
        shape=(n, m) if wide else (m, n),
        dtype=A_s.dtype,
        resources=resources,
        layout=layout,
        passes=list_passes(parts, demand, layout, copied=False),
        memory=memory,
        client_memory=memory + client_memory(A_s, demand, layout),
        scratch=0,
        tall="memory",
        copy=None,
    )


def make_plan(
    parts: Sequence[BlockMatrix],
    demand: Demand,
    resources: Resources,
    *,
    wide: bool,
    disk: DiskSpace,
    earlier: Layout | None = None,
) -> Plan:
    """Plan a job on a lazy matrix, or refuse it with a `TooLargeError`.

    The `earlier` layout of a job that resumes is kept if the workers can hold it.
    """
    planner = _Planner(parts, demand, resources)
    A_s = parts[0]
    m, n = A_s.shape

    layout = earlier if earlier and planner.can_hold(earlier) else planner.best_layout()
    budget = WorkerBudget(resources=resources, working=planner.working_memory(layout))
    planner.require_worker_memory(budget.working)

    storage = place_tall_matrices(tall_bytes(A_s, demand), budget, disk)
    storage = place_decoded_copy(
        storage, A_s, reads=demand.sweeps * layout.reads, budget=budget, disk=disk
    )
    if layout is not earlier:
        layout = planner.with_shortcuts(layout, storage)
    memory = planner.peak_memory(layout, storage)
    passes = list_passes(parts, demand, layout, copied=storage.copy is not None)

    in_client = client_memory(A_s, demand, layout)
    in_client += BYTES_PER_TASK * max(step.tasks for step in passes)
    in_client += IDLE_CLIENT_BYTES if resources.cluster else memory
    _require_client_memory(in_client)

    if A_s.copy_bytes:  # a copy that the matrix brings with it counts as the job's
        storage = replace(storage, copy="scratch", on_disk=storage.on_disk + A_s.copy_bytes)
    return Plan(
        shape=(n, m) if wide else (m, n),
        dtype=A_s.dtype,
        resources=resources,
        layout=layout,
        passes=passes,
        memory=memory,
        client_memory=in_client,
        scratch=storage.on_disk,
        tall=storage.tall,
        copy=storage.copy,
        _space_for_a_copy=storage.space_for_a_copy,
    )


class _Planner:
    """The steps of planning one demand, on one matrix, for one set of workers."""

    def __init__(self, parts: Sequence[BlockMatrix], demand: Demand, resources: Resources) -> None:
        self.parts = parts
        self.A_s = parts[0]
        self.demand = demand
        self.resources = resources
        self.spill_limit = SPILL_FRACTION * resources.memory
        self.danger_limit = DANGER_FRACTION * resources.memory

    def working_memory(self, layout: Layout) -> int:
        """The bytes of a worker whose threads all run tasks, beside what it keeps."""
        concurrent_tasks = (len(layout.panels) - 1) * layout.lanes
        busy_threads = min(self.resources.threads, concurrent_tasks)
        memory = IDLE_WORKER_BYTES + busy_threads * task_memory(self.parts, self.demand, layout)
        if layout.of_adjoint:
            memory = max(memory, self._adjoint_memory(layout.of_adjoint))
        return memory

    def _adjoint_memory(self, layout: Layout) -> int:
        """The bytes of a worker during sweeps of the adjoint, when it keeps nothing."""
        busy_threads = min(self.resources.threads, layout.lanes)
        in_thread = adjoint_task_memory(self.A_s.adjoint(), self.demand, layout)
        return IDLE_WORKER_BYTES + busy_threads * in_thread

    def can_hold(self, layout: Layout) -> bool:
        """Whether the workers survive a layout, even if they have to spill."""
        return self.working_memory(layout) <= self.danger_limit

    def best_layout(self) -> Layout:
        """The fastest layout with which no worker spills or, failing that, the leanest."""
        chunk_height = max(part.granularity(0) for part in self.parts)
        whole_chunks_fit = False
        tried = []
        for layout in layouts(self.parts, self.demand, self.resources):
            cuts_chunks = longest(layout.panels) < chunk_height
            if cuts_chunks and whole_chunks_fit:
                break  # cutting through chunks is only for a job that fits in no other way
            tried.append(layout)
            if self.working_memory(layout) <= self.spill_limit:
                break
            if not cuts_chunks and self.can_hold(layout):
                whole_chunks_fit = True
        return min(tried, key=self.working_memory)

    def require_worker_memory(self, needed: int) -> None:
        """Refuse a job whose tasks need more bytes than a worker has."""
        if needed <= self.danger_limit:
            return
        or_fewer_threads = " or fewer threads" if self.resources.threads > 1 else ""
        raise TooLargeError(
            f"this job needs {format_bytes(int(needed / DANGER_FRACTION))} of memory per worker, "
            f"but the workers have {format_bytes(self.resources.memory)}: give them more memory"
            f"{or_fewer_threads}, or {self._way_to_need_less(needed)}"
        )

    def _way_to_need_less(self, needed: int) -> str:
        if not self.demand.sketched:
            return "use the randomized rccdsvd or rcdsvd"
        reading_a_chunk = max(part.footprint(tile_size(part, shape=(1, 1))) for part in self.parts)
        if reading_a_chunk > (needed - IDLE_WORKER_BYTES) / 2:  # most of what the tasks need
            return "store the matrix in smaller chunks"
        return "lower the rank (or max_rank) or the oversampling"

    def with_shortcuts(self, layout: Layout, storage: Storage) -> Layout:
        """Add to a layout the ways to read less: A* A, a Krylov space, or sweeps of the adjoint."""
        has_copy = storage.copy is not None
        reading = reading_of(self.A_s, self.resources, has_copy=has_copy)

        def workers_hold(steered: Layout) -> bool:
            return self._budget(steered).peak(storage.in_memory) <= self.spill_limit

        layout = _steered(layout, self.A_s, self.demand, reading=reading, workers_hold=workers_hold)
        if layout.reads == 2 and reading is not FROM_MEMORY and not has_copy:
            layout = layout._replace(of_adjoint=self._adjoint_layout(reading))
        return layout

    def _adjoint_layout(self, reading: Reading) -> Layout | None:
        """A layout that sweeps the adjoint in one read, if a sketch of the long side fits."""
        demand = self.demand.without_derivatives()
        if demand.dual or demand.has_modes or demand.sweeps < 2:
            return None

        def workers_hold(layout: Layout) -> bool:
            return self._adjoint_memory(layout) <= self.spill_limit

        adjoint = self.A_s.adjoint()
        for layout in adjoint_layouts(adjoint, demand, self.resources):
            layout = _steered(layout, adjoint, demand, reading=reading, workers_hold=workers_hold)
            if workers_hold(layout) and fits_in_client(adjoint, demand, layout):
                return layout
        return None

    def _budget(self, layout: Layout) -> WorkerBudget:
        return WorkerBudget(resources=self.resources, working=self.working_memory(layout))

    def peak_memory(self, layout: Layout, storage: Storage) -> int:
        """The projected peak of a worker, over all the passes."""
        budget = self._budget(layout._replace(of_adjoint=None))
        if storage.tall == "spill":
            memory = min(budget.working + tall_bytes(self.A_s, self.demand), self.danger_limit)
        else:
            memory = budget.peak(storage.in_memory)
        return int(max(memory, self.working_memory(layout)))


def _steered(
    layout: Layout,
    part: BlockMatrix,
    demand: Demand,
    *,
    reading: Reading,
    workers_hold: Callable[[Layout], bool],
) -> Layout:
    """Give a layout the cheapest way to steer that fits, or else the leanest."""
    for way in ways_to_steer(layout, part, demand, reading):
        steered = layout._replace(steering=with_blocks(way, part, demand))
        if workers_hold(steered) and fits_in_client(part, demand, steered):
            break
    return steered


def _require_client_memory(needed: int) -> None:
    """Refuse a job whose gathered sketch is too large for this machine."""
    if needed > MEMORY_LIMIT:
        raise TooLargeError(
            f"decomposing the gathered sketch needs {format_bytes(needed)} in the client, but "
            f"this machine has {format_bytes(MEMORY_LIMIT)}: lower the rank, or run the client on "
            "a larger one"
        )
