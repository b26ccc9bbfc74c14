"""Choose a plan from the shapes, the chunks and the memory. No data is read.

The planner knows an algorithm only by its steps. It takes the layout in which they fit, and then
the cheapest of the ways that the algorithm offers.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from dask.utils import format_bytes

from daskdual.arrays.boxes import longest
from daskdual.arrays.limits import MEMORY_LIMIT
from daskdual.engine.execution.placement import Resources
from daskdual.engine.planning.client import (
    BYTES_PER_TASK,
    IDLE_CLIENT_BYTES,
    client_memory,
    fits_in_client,
)
from daskdual.engine.planning.cut import STANDARD, Cut, Layout, tile_size
from daskdual.engine.planning.layouts import adjoint_layouts, fan_in_for, in_memory_layout, layouts
from daskdual.engine.planning.plan import Plan
from daskdual.engine.planning.schedule import list_passes
from daskdual.engine.planning.steering import FROM_MEMORY, ReadCost, read_cost_of
from daskdual.engine.planning.step import Plannable, Step
from daskdual.engine.planning.storage import (
    DANGER_FRACTION,
    SPILL_FRACTION,
    DiskSpace,
    Keeping,
    WorkerBudget,
    network_memory,
    place_decoded_copy,
    place_tall_matrices,
)
from daskdual.engine.sources.block_matrix import BlockMatrix
from daskdual.errors import TooLargeError

IDLE_WORKER_BYTES = 200 * 2**20  # of one that has imported its libraries and run some tasks
MOST_HALVINGS = 2  # of the panels, for a better way to steer; shorter ones make too many tasks


@dataclass(frozen=True, kw_only=True)
class Planner:
    """Plans one job, on one matrix, for one set of workers.

    Attributes
    ----------
    parts : sequence of BlockMatrix
        A_s and each matrix that stands for A_i, with the side that is cut into panels as rows.
    transposed : bool
        Whether those are the adjoints of the user's.
    route : Plannable
        The algorithm, which may offer several ways.
    then : sequence of Step
        The steps that follow it, whichever way it takes.
    resources : Resources
        The workers.
    """

    parts: Sequence[BlockMatrix]
    transposed: bool
    route: Plannable
    then: Sequence[Step]
    resources: Resources

    @property
    def plain_steps(self) -> list[Step]:
        """The steps before any way has been chosen."""
        return [*self.route.steps(), *self.then]

    def plan_in_memory(self) -> Plan:
        """Plan a job on a matrix in memory, each of whose panels is one tile."""
        layout = in_memory_layout(self.parts, self.plain_steps)
        keeping = Keeping(tall="memory", in_memory=self._tall_bytes(layout))
        _require_client_memory(keeping.in_memory, "holding the dense factors")
        _, layout = self._steered(layout, keeping, cost=FROM_MEMORY)
        memory = self._in_tasks(self._steps(layout), layout) + keeping.in_memory
        return self._plan(layout, keeping, memory=memory)

    def plan_lazily(self, disk: DiskSpace, earlier: Layout | None = None) -> Plan:
        """Plan a job on a lazy matrix, or refuse it with a `TooLargeError`.

        The `earlier` layout of a job that resumes is kept if the workers can hold it.
        """
        layout = earlier if earlier and self._can_hold(earlier) else self._best_layout()
        self._require_worker_memory(layout)
        keeping = place_tall_matrices(self._tall_bytes(layout), self._budget(layout), disk)

        # A decoded copy holds formed tiles, which may take more memory than implicit ones.
        A_s, *directions = self.parts
        with_copy = replace(self, parts=[A_s.as_copied(), *directions])
        if with_copy._can_hold(layout) or not A_s.slow_to_read:
            budget = with_copy._budget(layout)
            reads = self._reads_of_A_s(layout)
            keeping = place_decoded_copy(keeping, A_s, reads=reads, budget=budget, disk=disk)
        planner = with_copy if keeping.copy else self

        if layout is not earlier:
            layout = planner._with_shortcuts(layout, keeping)
        plan = planner._plan(layout, keeping, memory=planner._peak_memory(layout, keeping))
        _require_client_memory(plan.client_memory, "decomposing the gathered sketch")
        return plan

    def _plan(self, layout: Layout, keeping: Keeping, *, memory: int) -> Plan:
        steps = self._steps(layout)
        cut = Cut(self.parts, layout)
        schedule = list_passes(steps, cut, copied=keeping.copy is not None)
        in_client = client_memory(steps, cut)
        in_client += BYTES_PER_TASK * max(planned.listed.tasks for planned in schedule)
        in_client += IDLE_CLIENT_BYTES if self.resources.cluster else memory
        if cut.A_s.copy_bytes:  # a copy that the matrix brings with it counts as the job's
            keeping = replace(keeping, copy="scratch", on_disk=keeping.on_disk + cut.A_s.copy_bytes)
        m, n = cut.A_s.shape
        return Plan(
            shape=(n, m) if self.transposed else (m, n),
            dtype=cut.A_s.dtype,
            resources=self.resources,
            layout=layout,
            _schedule=schedule,
            memory=memory,
            client_memory=in_client,
            scratch=keeping.on_disk,
            tall=keeping.tall,
            copy=keeping.copy,
            _size_of_A_s=cut.A_s.nbytes,
            _space_for_a_copy=keeping.space_for_a_copy,
        )

    # Adding up the steps

    def _steps(self, layout: Layout) -> list[Step]:
        return [*self.route.as_planned(layout).steps(), *self.then]

    def _in_tasks(self, steps: Sequence[Step], layout: Layout) -> int:
        """The most bytes that the running tasks of any step take in one worker."""
        cut = Cut(self.parts, layout)
        in_tasks = 0
        for step in steps:
            busy_threads = min(self.resources.threads, step.concurrent_tasks(cut))
            in_tasks = max(in_tasks, busy_threads * step.task_memory(cut))
        ahead = cut.lookahead_memory(self.resources)
        return in_tasks + network_memory(self.parts, self.resources, ahead=ahead)

    def _budget(self, layout: Layout, steps: Sequence[Step] | None = None) -> WorkerBudget:
        """The memory of the workers while they run some steps, by default any of the job's."""
        in_tasks = self._in_tasks(self._steps(layout) if steps is None else steps, layout)
        return WorkerBudget(resources=self.resources, working=IDLE_WORKER_BYTES + in_tasks)

    def _tall_bytes(self, layout: Layout) -> int:
        """The most bytes of tall matrices that are kept at any time."""
        cut = Cut(self.parts, layout)
        kept = 0
        most = 0
        for step in self.plain_steps:
            kept += step.kept_columns
            most = max(most, kept + step.passing_columns(cut))
        return most * cut.A_s.shape[0] * cut.A_s.dtype.itemsize

    def _copy_in_memory(self, keeping: Keeping) -> int:
        """The bytes that the workers keep before any tall matrix."""
        return self.parts[STANDARD].nbytes if keeping.copy == "memory" else 0

    def _reads_of_A_s(self, layout: Layout) -> int:
        cut = Cut(self.parts, layout)
        return sum(len(step.tasks(cut)) for step in self.plain_steps if STANDARD in step.parts)

    def _peak_memory(self, layout: Layout, keeping: Keeping) -> int:
        """The projected peak of a worker, over all the passes."""
        steps = self._steps(layout)
        cut = Cut(self.parts, layout)
        from_first_kept = itertools.dropwhile(
            lambda step: not (step.kept_columns or step.passing_columns(cut)), steps
        )
        beside_kept = self._budget(layout, list(from_first_kept))
        if keeping.tall == "spill":
            danger_limit = DANGER_FRACTION * self.resources.memory
            memory = min(beside_kept.working + self._tall_bytes(layout), danger_limit)
        else:
            memory = beside_kept.peak(keeping.in_memory)
        return int(max(memory, self._budget(layout).peak(self._copy_in_memory(keeping))))

    # Choosing the layout

    def _can_hold(self, layout: Layout) -> bool:
        """Whether the workers survive a layout, even if they have to spill."""
        return self._budget(layout).working <= DANGER_FRACTION * self.resources.memory

    def _best_layout(self) -> Layout:
        """The fastest layout with which no worker spills or, failing that, the leanest."""
        chunk_height = max(part.granularity(0) for part in self.parts)
        whole_chunks_fit = False
        tried: dict[Layout, int] = {}
        for layout in layouts(self.parts, self.plain_steps, self.resources):
            cuts_chunks = longest(layout.panels) < chunk_height
            if cuts_chunks and whole_chunks_fit:
                break  # cutting through chunks is only for a job that fits in no other way
            tried[layout] = self._budget(layout).working
            if tried[layout] <= SPILL_FRACTION * self.resources.memory:
                break
            if not cuts_chunks and self._can_hold(layout):
                whole_chunks_fit = True
        return min(tried, key=tried.__getitem__)

    def _require_worker_memory(self, layout: Layout) -> None:
        """Refuse a job whose tasks need more bytes than a worker has."""
        if self._can_hold(layout):
            return
        needed = self._budget(layout).working
        or_fewer_threads = " or fewer threads" if self.resources.threads > 1 else ""
        raise TooLargeError(
            f"this job needs {format_bytes(int(needed / DANGER_FRACTION))} of memory per worker, "
            f"but the workers have {format_bytes(self.resources.memory)}: give them more memory"
            f"{or_fewer_threads}, or {self._way_to_need_less(needed)}"
        )

    def _way_to_need_less(self, needed: int) -> str:
        for step in self.plain_steps:
            if step.remedy:
                return step.remedy
        reading_a_chunk = max(part.footprint(tile_size(part, shape=(1, 1))) for part in self.parts)
        if reading_a_chunk > (needed - IDLE_WORKER_BYTES) / 2:  # most of what the tasks need
            return "store the matrix in smaller chunks"
        return "lower the rank (or max_rank) or the oversampling"

    # Choosing among the ways of the route

    def _with_shortcuts(self, layout: Layout, keeping: Keeping) -> Layout:
        """Add to a layout the ways to read less: a way to steer, or sweeps of the adjoint.

        Its panels are made shorter if that makes room for a better way.
        """
        has_copy = keeping.copy is not None
        cost = read_cost_of(self.parts[STANDARD], self.resources, has_copy=has_copy)
        if layout.reads == 2 and cost is not FROM_MEMORY and not has_copy:
            _, steered = self._steered(layout, keeping, cost=cost)
            return self._by_frames(steered, cost=cost) or steered

        passed_over, steered = self._steered(layout, keeping, cost=cost)
        for leaner in itertools.islice(self._with_shorter_panels(layout), MOST_HALVINGS):
            if passed_over == 0:
                break
            fewer, other = self._steered(leaner, keeping, cost=cost)
            if fewer < passed_over:
                passed_over, steered = fewer, other
        return steered

    def _with_shorter_panels(self, layout: Layout) -> Iterator[Layout]:
        """Generate the layouts of one read that are leaner than a given one, and cut no chunk."""
        for other in layouts(self.parts, self.plain_steps, self.resources):
            if other.reads == 2 or layout.reads == 2:
                return
            if len(other.panels) > len(layout.panels):
                yield other

    def _steered(self, layout: Layout, keeping: Keeping, *, cost: ReadCost) -> tuple[int, Layout]:
        """Give a layout the best way to steer that fits, or the leanest. Count any better ways."""
        cut = Cut(self.parts, layout)
        passed_over = 0
        for way in self.route.ways_to_steer(cut, cost=cost):
            fan_in = min(layout.fan_in, fan_in_for(summary_bytes=way.width * cut.row_bytes))
            steered = layout._replace(steering=way, fan_in=fan_in)
            if self._route_fits(steered, kept=self._copy_in_memory(keeping)):
                break
            passed_over += 1
        return passed_over, steered

    def _by_frames(self, layout: Layout, *, cost: ReadCost) -> Layout | None:
        """The layout with sweeps of the adjoint, in one read each, if the route fits so."""
        route = self.route.by_frames()
        if route is None:
            return None
        adjoint = self.parts[STANDARD].adjoint()
        for of_adjoint in adjoint_layouts(adjoint, route.steps(), self.resources):
            for way in route.ways_to_steer(Cut([adjoint], of_adjoint), cost=cost):
                by_frames = layout._replace(of_adjoint=of_adjoint._replace(steering=way))
                if self._route_fits(by_frames, kept=0):
                    return by_frames
        return None

    def _route_fits(self, layout: Layout, *, kept: int) -> bool:
        """Whether a way that only saves time spares the client, and makes no worker spill."""
        steps = self.route.as_planned(layout).steps()
        in_this_process = not self.resources.memory
        peak = self._budget(layout, steps).peak(kept)
        workers_hold = in_this_process or peak <= SPILL_FRACTION * self.resources.memory
        return workers_hold and fits_in_client(steps, Cut(self.parts, layout))


def _require_client_memory(needed: int, work: str) -> None:
    """Refuse a job of which some work is too large for this machine."""
    if needed > MEMORY_LIMIT:
        raise TooLargeError(
            f"{work} needs {format_bytes(needed)} in the client, but this machine has "
            f"{format_bytes(MEMORY_LIMIT)}: lower the rank, or run the client on a larger one"
        )
