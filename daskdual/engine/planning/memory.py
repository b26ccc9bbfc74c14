"""Estimates of the memory that a job takes: in a task, between passes, and in the client."""

from collections.abc import Sequence

from daskdual.arrays.boxes import longest
from daskdual.engine.planning.plan import Demand, Layout
from daskdual.engine.planning.steering import gram_memory, single_precision_rows
from daskdual.engine.sources.block_matrix import BlockMatrix
from daskdual.linalg.products import single_precision

# Fractions of a worker's memory limit.
SPILL_FRACTION = 0.7  # Dask starts to spill here
DANGER_FRACTION = 0.9  # Dask kills a worker soon after this

# How many arrays of each kind are alive at once. These are estimates: higher ones would refuse
# jobs that fit, and lower ones would get workers killed.
THIN_MATRICES_WITH_ONE_READ = 5  # each as large as a panel's A_k W
THIN_MATRICES_WITH_TWO_READS = 4
SUMMARIES_PER_CHILD = 3  # each as large as Z* A, for every child of a merge
SUMMARIES_PER_TASK = 2  # whatever the fan-in
LONG_ARRAYS_BESIDE_A_PANEL = 5  # W as it came and as an array, two totals, and another thread's
LONG_ARRAYS_IN_A_MERGE = 7  # W twice, two totals, their stack, and the result


def tile_size(part: BlockMatrix, shape: tuple[int, int], panel_height: int | None = None) -> int:
    """The bytes of a part's largest tile, when its chunks are merged to `shape` inside panels."""
    m, n = part.shape
    height, width = shape
    height = min(max(height, part.granularity(0)), m)
    width = min(max(width, part.granularity(1)), n)
    if panel_height:
        height = min(height, panel_height)
    return height * width * part.dtype.itemsize


def task_memory(parts: Sequence[BlockMatrix], demand: Demand, layout: Layout) -> int:
    """The most that one thread holds: its tiles, a panel's thin matrices, and waiting summaries."""
    n = parts[0].shape[1]
    sketch_row_bytes = max(demand.columns, layout.steering.width) * parts[0].dtype.itemsize
    thin_matrices = (
        THIN_MATRICES_WITH_ONE_READ if layout.reads == 1 else THIN_MATRICES_WITH_TWO_READS
    )
    children = min(layout.fan_in, len(layout.panels))
    summaries = SUMMARIES_PER_CHILD * children + SUMMARIES_PER_TASK
    return (
        _reading_memory(parts, demand, layout)
        + thin_matrices * longest(layout.panels) * sketch_row_bytes
        + summaries * n * sketch_row_bytes
        + steering_memory(parts[0], layout)
    )


def _reading_memory(parts: Sequence[BlockMatrix], demand: Demand, layout: Layout) -> int:
    """What a task needs to read one tile, and to hold the others that it uses with that one."""
    panel_height = longest(layout.panels)
    sizes = [
        tile_size(part, shape, panel_height)
        for part, shape in zip(parts, layout.tiles, strict=True)
    ]
    reading = max(part.footprint(size) for part, size in zip(parts, sizes, strict=True))
    if not demand.sweeps:  # a comparison takes a tile of each part
        return reading + max(sizes)
    if layout.reads == 1:  # all the other tiles of the panel
        parts_read = 2 if demand.dual else 1
        panel_bytes = panel_height * parts[0].shape[1] * parts[0].dtype.itemsize
        return reading + parts_read * panel_bytes - min(sizes)
    return max(part.thin_footprint(size) for part, size in zip(parts, sizes, strict=True))


def tall_bytes(part: BlockMatrix, demand: Demand) -> int:
    """The bytes of the tall matrices that are kept between passes."""
    if not demand.sweeps:
        return 0
    columns = demand.columns  # a sweep's Z
    if not demand.dual and demand.directions:
        columns += 2 * demand.rank  # U_s and T, for the lift
    if demand.derivative_sweeps:
        columns += demand.columns  # a later sweep's Z, and then another T
    return part.shape[0] * columns * part.dtype.itemsize


def steering_memory(part: BlockMatrix, layout: Layout) -> int:
    """What a thread needs to steer, beside its panel and the thin matrices."""
    steering = layout.steering
    if steering.gram:
        return gram_memory(part)
    single = single_precision(part.dtype)
    if not steering.single or single == part.dtype:
        return 0
    n = part.shape[1]
    rows = min(longest(layout.panels), single_precision_rows(n, steering.width))
    return rows * n * single.itemsize


def adjoint_task_memory(adjoint: BlockMatrix, demand: Demand, layout: Layout) -> int:
    """The most that one thread holds in a sweep of the adjoint: a panel, or a merge."""
    n = adjoint.shape[1]
    row_bytes = n * adjoint.dtype.itemsize
    long_array = max(demand.width, layout.steering.width) * row_bytes
    reading = adjoint.thin_footprint(longest(layout.panels) * row_bytes)
    adding = reading + LONG_ARRAYS_BESIDE_A_PANEL * long_array
    return max(adding, LONG_ARRAYS_IN_A_MERGE * long_array)
