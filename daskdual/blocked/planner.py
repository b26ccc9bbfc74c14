"""Choose a plan from the shapes, the chunks and the memory. No data is read."""

import math
from collections.abc import Iterator, Sequence
from typing import Literal

import dask
from dask.utils import format_bytes, parse_bytes
from distributed.system import MEMORY_LIMIT

from daskdual.blocked.plan import Job, Layout, Pass, Plan
from daskdual.blocked.resources import Resources
from daskdual.blocked.source import Edges, Source, longest, spans
from daskdual.errors import TooLargeError

MiB = 2**20
IDLE = 200 * MiB  # a worker that has imported its libraries and run some tasks
COMFORT = 0.7  # of the memory limit: Dask starts to spill here
DANGER = 0.9  # and kills a worker soon after this


def tile_bytes() -> int:
    """The size that small chunks are merged to."""
    return int(parse_bytes(dask.config.get("daskdual.tile-size", 64 * MiB)))


def plan_in_memory(parts: Sequence[Source], wide: bool, job: Job, resources: Resources) -> Plan:
    """The one-panel plan."""
    m, n = parts[0].shape
    layout = Layout((0, m), ((m, n), (m, n)), reads=1, lanes=1, fan_in=2)
    passes = _passes(parts, job, layout, copied=False)
    memory = _task_memory(parts, job, layout) + _tall_bytes(parts[0], job)
    shape = (n, m) if wide else (m, n)
    return Plan(shape, parts[0].dtype, resources, layout, passes, memory, 0, "memory", None)


def make_plan(
    parts: Sequence[Source],
    wide: bool,
    job: Job,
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
    layout, working = _fit(parts, job, resources, earlier)
    room = (COMFORT * resources.memory - working) * resources.workers

    # Workers never hold quite even shares.
    uneven = 1 if resources.workers == 1 else 1.25
    kept = _tall_bytes(parts[0], job)
    tall: Literal["memory", "scratch", "spill"]
    if not kept or (uneven * kept <= room and not durable):
        tall = "memory"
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
    whole = m * n * size
    if parts[0].costly and job.sweeps * layout.reads > 1 and whole > tile_bytes():
        if uneven * (held + whole) <= room / 2 and tall == "memory":
            copy, held = "memory", held + whole
        elif 2 * (disk + whole) <= for_copy:
            copy, disk = "scratch", disk + whole

    memory = working + uneven * held / resources.workers
    if tall == "spill":
        memory = min(working + kept, DANGER * resources.memory)
    passes = _passes(parts, job, layout, copied=copy is not None)
    shape = (n, m) if wide else (m, n)
    return Plan(shape, parts[0].dtype, resources, layout, passes, int(memory), disk, tall, copy)


def _fit(
    parts: Sequence[Source], job: Job, resources: Resources, earlier: Layout | None
) -> tuple[Layout, int]:
    """The best layout that the workers can hold, and the memory that it takes in each."""
    n, size = parts[0].shape[1], parts[0].dtype.itemsize

    def memory(layout: Layout) -> int:
        busy = min(resources.threads, (len(layout.panels) - 1) * layout.lanes)
        return IDLE + busy * _task_memory(parts, job, layout)

    tried = []
    for layout in _layouts(parts, job, resources):
        tried.append(layout)
        if memory(layout) <= COMFORT * resources.memory:
            break
    layout = min(tried, key=memory)
    if earlier and memory(earlier) <= DANGER * resources.memory:
        layout = earlier
    needed = memory(layout)
    sketch = n * job.columns * size
    if needed > DANGER * resources.memory:
        if not job.sketched:
            remedy = "use the randomized rccdsvd or rcdsvd"
        elif max(part.footprint(_tile_size(part, (1, 1))) for part in parts) > (needed - IDLE) / 2:
            remedy = "store the matrix in smaller chunks"
        else:
            remedy = "lower the rank (or max_rank) or the oversampling"
        raise TooLargeError(
            f"this job needs {format_bytes(int(needed / DANGER))} of memory per worker, but the "
            f"workers have {format_bytes(resources.memory)}: give them more memory"
            f"{' or fewer threads' if resources.threads > 1 else ''}, or {remedy}"
        )
    if 6 * sketch > MEMORY_LIMIT:
        raise TooLargeError(
            f"decomposing the gathered sketch needs {format_bytes(6 * sketch)}, but this machine "
            f"has {format_bytes(MEMORY_LIMIT)}: lower the rank, or run the client on a larger one"
        )
    return layout, needed


def _layouts(parts: Sequence[Source], job: Job, resources: Resources) -> Iterator[Layout]:
    """Layouts from the fastest to the leanest."""
    (m, n), size = parts[0].shape, parts[0].dtype.itemsize
    threads = resources.workers * resources.threads
    fan_in = min(16, max(2, 16 * MiB // (n * job.columns * size)))
    # Cut where the taller chunks are, so that no chunk is read for more than two panels.
    tallest = max(parts, key=lambda part: part.grain(0))
    share = math.ceil(m / (2 * threads))

    # Panels of a few tiles save tasks, as long as there are enough to keep every thread busy.
    # One much shorter than the sketch is wide would cost more to merge than to read.
    tile = tile_bytes() // (n * size)
    rows = max(tile, min(4 * tile, share // 4), 16 * job.columns)
    for height in _halving(min(rows, share), max(tallest.grain(0), 2 * job.columns * job.sketched)):
        panels = tallest.cut(0, height)
        idle = len(panels) <= threads and longest(panels) * n * size > 4 * tile_bytes()
        if not job.sketched:
            yield Layout(panels, ((m, n), (m, n)), reads=1, lanes=1, fan_in=fan_in)
        elif not (idle and parts[0].grain(1) < n):
            tiles = tuple(_tile(part, panels, tile_bytes() // size) for part in parts)
            yield Layout(panels, tiles, reads=1, lanes=1, fan_in=fan_in)
    if not job.sketched:
        return

    # Each tile's product is added to all of its panel's, so larger tiles waste less.
    for target in _halving(2 * tile_bytes() // size, tile_bytes() // size // 16):
        panels = tallest.cut(0, min(max(target // (16 * job.columns), job.columns), share))
        tiles = tuple(_tile(part, panels, target) for part in parts)
        lanes = math.ceil(threads / (len(panels) - 1))
        yield Layout(panels, tiles, reads=2, lanes=lanes, fan_in=fan_in)


def _tile(part: Source, panels: Edges, entries: int) -> tuple[int, int]:
    """The shape, of about so many entries, to which a part's chunks are merged in a panel."""
    height = min(longest(panels), max(1, entries // part.grain(1)))
    return height, max(1, entries // max(height, part.grain(0)))


def _halving(start: int, floor: int) -> Iterator[int]:
    yield max(start, 1)
    while (start := start // 2) >= max(floor, 1):
        yield start


def _tile_size(part: Source, shape: tuple[int, int], rows: int | None = None) -> int:
    """The bytes of the largest tile, when chunks are merged to a shape in panels of some rows."""
    height, width = (min(max(shape[j], part.grain(j)), part.shape[j]) for j in (0, 1))
    return min(height, rows or height) * width * part.dtype.itemsize


def _task_memory(parts: Sequence[Source], job: Job, layout: Layout) -> int:
    """The most that one thread holds: its tiles, a panel's thin matrices, and waiting summaries."""
    n, size, rows = parts[0].shape[1], parts[0].dtype.itemsize, longest(layout.panels)
    tiles = [_tile_size(part, shape, rows) for part, shape in zip(parts, layout.tiles, strict=True)]
    reading = max(part.footprint(tile) for part, tile in zip(parts, tiles, strict=True))
    if not job.sweeps:
        reading += max(tiles)
    elif layout.reads == 1:  # all the other tiles of the panel
        reading += (2 if job.dual else 1) * rows * n * size - min(tiles)
    thin = (5 if layout.reads == 1 else 4) * rows * job.columns * size
    small = (3 * min(layout.fan_in, len(layout.panels)) + 2) * n * job.columns * size
    return reading + thin + small


def _tall_bytes(part: Source, job: Job) -> int:
    """The bytes kept between passes: the last sweep's Z and, for the lift, U_s and T."""
    columns = job.columns + (0 if job.dual else 2 * job.rank)
    return part.shape[0] * columns * part.dtype.itemsize if job.sweeps else 0


def _passes(parts: Sequence[Source], job: Job, layout: Layout, copied: bool) -> tuple[Pass, ...]:
    whole = math.prod(parts[0].shape) * parts[0].dtype.itemsize
    panels = len(layout.panels) - 1
    merges, level = 0, panels
    while level > 1:
        level = math.ceil(level / layout.fan_in)
        merges += level
    first = spans(layout.panels[:2])[0]
    tiles = [
        panels * (len(part.cut(0, rows, first)) - 1) * (len(part.cut(1, columns)) - 1)
        for part, (rows, columns) in zip(parts, layout.tiles, strict=True)
    ]
    names = ("A_s", "A_i") if job.dual else ("A_s",)
    if not job.sweeps:
        return (Pass("compare", names, 2 * whole, tiles[0] + merges),)

    passes: list[Pass] = []
    once = layout.reads == 1
    for j in range(job.sweeps):
        name = f"power iteration {j}" if j else "sketch" if job.sketched else "TSQR"
        each = 3 if j == job.sweeps - 1 else 1  # a Q that is kept parts from its summary
        if once:
            steps = [(name, each * (panels + merges))]
        else:
            reading = sum(tiles[: len(names)]) + len(names) * panels * (layout.lanes - 1)
            second = reading + panels + each * merges
            steps = [(name, reading + 4 * panels), (f"{name}, second read", second)]
        for label, tasks in steps:
            stored = len(names) - (copied and bool(passes))
            read = names if stored == len(names) else ("the copy of A_s", *names[1:])
            passes.append(Pass(label, read, whole * len(names), tasks))
    if not job.dual:
        passes.append(
            Pass("lift", ("A_i",), whole, (panels if once else tiles[1]) + 3 * panels + 2 * merges)
        )
    return tuple(passes)
