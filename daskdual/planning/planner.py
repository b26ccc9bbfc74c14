"""Choose a plan from the shapes, the chunks and the memory. No data is read."""

import math
from collections.abc import Sequence
from typing import Literal

from dask.utils import format_bytes

from daskdual.arrays.boxes import longest
from daskdual.errors import TooLargeError
from daskdual.execution.placement import Resources
from daskdual.execution.resources import MEMORY_LIMIT
from daskdual.planning.layouts import MiB, layouts, task_memory, tile_size
from daskdual.planning.passes import list_passes
from daskdual.planning.plan import Demand, Layout, Plan
from daskdual.planning.steering import FEWEST_BLOCKS, block_memory, gram_memory, steered
from daskdual.sources.source import Source, tile_bytes

IDLE = 200 * MiB  # a worker that has imported its libraries and run some tasks
COMFORT = 0.7  # of the memory limit: Dask starts to spill here
DANGER = 0.9  # and kills a worker soon after this


def plan_in_memory(
    parts: Sequence[Source], wide: bool, demand: Demand, resources: Resources
) -> Plan:
    """The one-panel plan."""
    m, n = parts[0].shape
    layout = Layout((0, m), ((m, n), (m, n)), reads=1, lanes=1, fan_in=2)
    layout = steered(layout, parts[0], demand, False, math.inf)
    passes = list_passes(parts, demand, layout, copied=False)
    memory = task_memory(parts, demand, layout) + _tall_bytes(parts[0], demand)
    memory += layout.gram * gram_memory(parts[0])
    shape = (n, m) if wide else (m, n)
    return Plan(shape, parts[0].dtype, resources, layout, passes, memory, 0, "memory", None)


def make_plan(
    parts: Sequence[Source],
    wide: bool,
    demand: Demand,
    resources: Resources,
    scratch: int | None = None,
    for_copy: int = 0,
    durable: bool = False,
    earlier: Layout | None = None,
) -> Plan:
    """Plan a job on a matrix whose long side is its rows, or refuse it.

    `scratch` is the free space of the scratch directory, if there is one, and `for_copy` that
    of the directory where a decoded copy would go. `durable` sends all that is kept to scratch.
    An `earlier` layout is kept if the workers can hold it.
    """
    (m, n), size = parts[0].shape, parts[0].dtype.itemsize
    layout, working = _fit(parts, demand, resources, earlier)
    total = COMFORT * resources.memory * resources.workers
    room = total - working * resources.workers

    # Workers never hold quite even shares.
    uneven = 1 if resources.workers == 1 else 1.25
    kept = _tall_bytes(parts[0], demand)
    tall: Literal["memory", "scratch", "spill"]
    if not kept or (uneven * kept <= room and not durable):
        tall = "memory"
    elif resources.cluster and not durable and (scratch or 0) < uneven * kept <= total:
        tall = "spill"  # only what the tiles crowd out
    elif scratch is not None:
        tall = "scratch"
    elif resources.cluster:
        tall = "spill"
    elif working + kept <= DANGER * resources.memory:
        tall = "memory"
    else:
        raise TooLargeError(
            f"the tall factors need {format_bytes(kept)}, but this machine has "
            f"{format_bytes(resources.memory)} of memory: pass scratch= a directory with that "
            "much space, or use a cluster"
        )
    held, disk = (kept, 0) if tall == "memory" else (0, kept)
    if tall == "scratch" and scratch is not None and kept > scratch:
        raise TooLargeError(
            f"the tall factors need {format_bytes(kept)} of scratch space, but only "
            f"{format_bytes(scratch)} is free: choose another scratch directory, or a lower rank"
        )

    copy: Literal["memory", "scratch"] | None = None
    whole, wanted = m * n * size, 0
    field = parts[0].computed and parts[1].operand  # whose survey found no room for its copy
    if parts[0].costly and demand.sweeps * layout.reads > 1 and whole > tile_bytes():
        if uneven * (held + whole) <= room / 2 and tall == "memory":
            copy, held = "memory", held + whole
        elif 2 * (disk + whole) <= for_copy:
            copy, disk = "scratch", disk + whole
        else:
            wanted = 2 * (disk + whole)
    elif field and whole > tile_bytes():
        wanted = 2 * (disk + whole)

    memory = working + uneven * held / resources.workers
    if layout is not earlier:
        dear, spare = parts[0].costly and not copy, COMFORT * resources.memory - memory
        layout = steered(layout, parts[0], demand, dear, spare / resources.threads)
        if layout.reads == 2 and (dear or (field and not copy)):
            layout = layout._replace(turned=_turned(parts, demand, resources))
    if layout.turned:
        memory = max(memory, _memory(_adjoints(parts), demand, layout.turned, resources))
    memory += layout.gram * resources.threads * gram_memory(parts[0])
    if tall == "spill":
        memory = min(working + kept, DANGER * resources.memory)
    passes = list_passes(parts, demand, layout, copied=copy is not None)
    shape = (n, m) if wide else (m, n)
    if parts[0].copied:
        copy, disk = "scratch", disk + parts[0].copied
    facts = passes, int(memory), disk, tall, copy, wanted
    return Plan(shape, parts[0].dtype, resources, layout, *facts)


def _adjoints(parts: Sequence[Source]) -> list[Source]:
    return [part.adjoint() for part in parts]


def _memory(parts: Sequence[Source], demand: Demand, layout: Layout, resources: Resources) -> int:
    busy = min(resources.threads, (len(layout.panels) - 1) * layout.lanes)
    return IDLE + busy * task_memory(parts, demand, layout)


def _turned(parts: Sequence[Source], demand: Demand, resources: Resources) -> Layout | None:
    """A layout that sweeps the adjoint in one read, if a sketch of the long side fits."""
    parts = _adjoints(parts)
    if demand.dual or demand.sweeps < 2 or _gathered(parts[0], demand) > MEMORY_LIMIT / 2:
        return None
    for layout in layouts(parts, demand, resources):
        if layout.reads == 2:
            break
        if _memory(parts, demand, layout, resources) <= COMFORT * resources.memory:
            return steered(layout, parts[0], demand, dear=False, room=0)
    return None


def _gathered(part: Source, demand: Demand) -> int:
    """The least that the client needs."""
    steering = demand.converging or demand.derivative_sweeps
    sketches = 6 * part.shape[1] * demand.columns * part.dtype.itemsize
    return sketches + (FEWEST_BLOCKS * block_memory(part, demand) if steering else 0)


def _fit(
    parts: Sequence[Source], demand: Demand, resources: Resources, earlier: Layout | None
) -> tuple[Layout, int]:
    """The best layout that the workers can hold, and the memory that it takes in each."""

    def memory(layout: Layout) -> int:
        turned = layout.turned and _memory(_adjoints(parts), demand, layout.turned, resources)
        return max(_memory(parts, demand, layout, resources), turned or 0)

    tried: list[Layout] = []
    tallest = max(part.grain(0) for part in parts)
    for layout in layouts(parts, demand, resources):
        # Cutting through chunks is only for a job that fits in no other way.
        if longest(layout.panels) < tallest and any(
            memory(whole) <= DANGER * resources.memory and longest(whole.panels) >= tallest
            for whole in tried
        ):
            break
        tried.append(layout)
        if memory(layout) <= COMFORT * resources.memory:
            break
    layout = min(tried, key=memory)
    if earlier and memory(earlier) <= DANGER * resources.memory:
        layout = earlier
    needed, gathered = memory(layout), _gathered(parts[0], demand)
    if needed > DANGER * resources.memory:
        if not demand.sketched:
            remedy = "use the randomized rccdsvd or rcdsvd"
        elif max(part.footprint(tile_size(part, (1, 1))) for part in parts) > (needed - IDLE) / 2:
            remedy = "store the matrix in smaller chunks"
        else:
            remedy = "lower the rank (or max_rank) or the oversampling"
        raise TooLargeError(
            f"this job needs {format_bytes(int(needed / DANGER))} of memory per worker, but the "
            f"workers have {format_bytes(resources.memory)}: give them more memory"
            f"{' or fewer threads' if resources.threads > 1 else ''}, or {remedy}"
        )
    if gathered > MEMORY_LIMIT:
        raise TooLargeError(
            f"decomposing the gathered sketch needs {format_bytes(gathered)}, but this machine "
            f"has {format_bytes(MEMORY_LIMIT)}: lower the rank, or run the client on a larger one"
        )
    return layout, needed


def _tall_bytes(part: Source, demand: Demand) -> int:
    """The bytes kept between passes: a sweep's Z and, for the lift, U_s and T."""
    columns = demand.columns + (0 if demand.dual else 2 * demand.rank)
    columns += demand.columns * bool(
        demand.derivative_sweeps
    )  # a later sweep's Z, and then another T
    return part.shape[0] * columns * part.dtype.itemsize if demand.sweeps else 0
