"""The ways to cut a matrix into panels and tiles."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import dask
import numpy as np
from dask.system import CPU_COUNT

from daskdual.arrays.boxes import Edges, longest
from daskdual.engine.execution.placement import Resources
from daskdual.engine.planning.cut import Layout
from daskdual.engine.planning.step import Step
from daskdual.engine.sources.block_matrix import BlockMatrix
from daskdual.engine.sources.source import tile_bytes

# A wide merge saves tasks, but holds the summaries of all its children at once.
MIN_FAN_IN = 2
MAX_FAN_IN = 16
MERGE_BYTES = 16 * 2**20  # what one merge should take in

THREADS_SERVED = 16  # threads that a scheduler easily keeps busy with tiles of the least size
TILES_PER_THREAD = 8  # tiles stop growing when only so many fit in a thread's memory

# Panels of a few tiles save tasks, as long as there are enough to keep every thread busy.
TILES_PER_PANEL = 4
MIN_PANELS_PER_THREAD = 2
MIN_MERGED_PANELS_PER_THREAD = 8  # where a panel is made taller only to save tasks

# A panel's rows for each column of the sketch. A short panel costs more to merge than to read.
PREFERRED_ASPECT = 16
MIN_ASPECT = 2

# With two reads, each tile's product is added to all of its panel's, so larger tiles waste less.
TWO_READ_TILE_GROWTH = 2  # the first tiles to try, in multiples of the usual size
TWO_READ_TILE_SHRINKAGE = 16  # the last, in fractions of the least usual size
TILE_TO_PRODUCT_RATIO = 16  # a tile's entries for each entry of its panel's product

# A panel of the adjoint is a few frames. Both its products stream an array of ℓ frames, which is
# cheap beside the arithmetic once the panel has a few times ℓ, and too slow under a fraction of it.
PREFERRED_FRAMES_ASPECT = 2.5
MIN_FRAMES_ASPECT = 1 / 4

# In memory a panel should stay in the cache between its products, but be cheap to merge.
IN_MEMORY_PANEL_BYTES = 2**24
IN_MEMORY_ASPECT = 32

MAX_CUTS_PER_CHUNK = 32  # each piece of a chunk decodes all of it again


def layouts(
    parts: Sequence[BlockMatrix], steps: Sequence[Step], resources: Resources
) -> Iterator[Layout]:
    """Generate the layouts that a job could use, from the fastest to the leanest."""
    cutter = _Cutter(parts, steps, resources)
    yield from cutter.one_read_layouts()
    if not cutter.whole_panels:
        yield from cutter.two_read_layouts()
    yield from cutter.layouts_through_chunks()


def adjoint_layouts(
    adjoint: BlockMatrix, steps: Sequence[Step], resources: Resources
) -> Iterator[Layout]:
    """Generate the layouts for sweeps of a short and wide adjoint, from the fastest to the leanest.

    Each panel is one tile, and each thread adds up a series of panels.
    """
    m, n = adjoint.shape
    threads = resources.workers * resources.threads
    one_tile = grown_tile_bytes(resources) // _row_bytes([adjoint])
    preferred = max(one_tile, int(PREFERRED_FRAMES_ASPECT * _widest(steps)))
    floor = max(adjoint.granularity(0), int(MIN_FRAMES_ASPECT * _widest(steps)))
    for height in _halving(preferred, floor=floor):
        panels_per_thread = math.ceil(m / (threads * height))
        panels = _even_split(adjoint, count=threads * panels_per_thread)
        whole = (m, n)
        lanes = min(threads, len(panels) - 1)
        yield Layout(panels, tiles=(whole,), reads=1, lanes=lanes, fan_in=MIN_FAN_IN)


def _even_split(part: BlockMatrix, count: int) -> Edges:
    """Cut the rows into at most `count` panels of about equal height, at the edges of chunks."""
    edges = np.array(part.split(0, step=1))
    wanted = np.linspace(0, part.shape[0], count + 1)
    return tuple(np.unique(edges[np.searchsorted(edges, wanted)]).tolist())


def in_memory_layout(parts: Sequence[BlockMatrix], steps: Sequence[Step]) -> Layout:
    """Cut a matrix in memory into panels for this machine's threads.

    A small or a broad one is one panel, whose products BLAS shares among them. SciPy's sparse
    products take one thread each, so a sparse matrix that is not small has a panel for each.
    """
    m, n = parts[0].shape
    columns = _widest(steps)
    least_height = max(
        IN_MEMORY_PANEL_BYTES // _row_bytes(parts, columns=columns),
        _worth_merging(parts, columns=columns, aspect=IN_MEMORY_ASPECT),
    )
    count = max(1, m // least_height // CPU_COUNT * CPU_COUNT)
    if parts[0].sparsity and parts[0].nbytes > IN_MEMORY_PANEL_BYTES:
        count = max(count, min(CPU_COUNT, m))
    if any(part.sparsity and 0 not in part.divisible for part in parts):
        count = 1
    panels = tuple(m * index // count for index in range(count + 1))
    whole = (m, n)
    return Layout(panels, tiles=(whole,) * len(parts), reads=1, lanes=1, fan_in=MAX_FAN_IN)


def _row_bytes(parts: Sequence[BlockMatrix], columns: int = 1) -> int:
    """The mean size of a row in the largest part. A sparse one takes less than its thin product."""
    m, n = parts[0].shape
    thin_row = min(columns, n) * parts[0].dtype.itemsize
    return max(thin_row, *(part.nbytes // m for part in parts))


def _worth_merging(parts: Sequence[BlockMatrix], *, columns: int, aspect: int) -> int:
    """The rows of a panel that is so many times larger than the summary which it gives."""
    summary_bytes = columns * parts[0].shape[1] * parts[0].dtype.itemsize
    return aspect * summary_bytes // _row_bytes(parts, columns=columns)


def _widest(steps: Sequence[Step]) -> int:
    """The most columns that any thin matrix has."""
    return max(step.columns for step in steps)


def fan_in_for(summary_bytes: int) -> int:
    """How many summaries of some size one task merges."""
    return min(MAX_FAN_IN, max(MIN_FAN_IN, MERGE_BYTES // max(summary_bytes, 1)))


def grown_tile_bytes(resources: Resources) -> int:
    """The bytes of a tile. More threads get larger ones, or the scheduler would hold them up."""
    if dask.config.get("daskdual.tile-size", None) is not None:
        return tile_bytes()
    wanted = tile_bytes() * resources.workers * resources.threads // THREADS_SERVED
    affordable = resources.memory // resources.threads // TILES_PER_THREAD
    return max(tile_bytes(), min(wanted, affordable))


class _Cutter:
    """Cuts one matrix in each of three ways, with ever smaller pieces."""

    def __init__(
        self, parts: Sequence[BlockMatrix], steps: Sequence[Step], resources: Resources
    ) -> None:
        self.parts = parts
        self.columns = _widest(steps)
        self.whole_panels = any(step.whole_panels for step in steps)
        self.m, self.n = parts[0].shape
        self.itemsize = parts[0].dtype.itemsize
        self.row_bytes = _row_bytes(parts, columns=self.columns)
        self.threads = resources.workers * resources.threads
        self.max_height = math.ceil(self.m / (MIN_PANELS_PER_THREAD * self.threads))
        self.grown_tile_bytes = grown_tile_bytes(resources)

        # Cut where the taller chunks are, so that no chunk is read for more than two panels.
        self.tallest_part = max(parts, key=lambda part: part.granularity(0))
        self.chunk_height = self.tallest_part.granularity(0)

        self.fan_in = fan_in_for(summary_bytes=self.n * self.itemsize * self.columns)

    def one_read_layouts(self) -> Iterator[Layout]:
        """Layouts in which one task holds a whole panel, and so reads it once in a sweep."""
        min_height = self.chunk_height
        if not self.whole_panels:
            min_height = max(min_height, MIN_ASPECT * self.columns)
        for height in _halving(self._preferred_height(), floor=min_height):
            panels = self.tallest_part.split(0, height)
            if self.whole_panels:
                yield self._whole_panel_layout(panels)
            elif not self._leaves_threads_idle(panels):
                entries = min(
                    self.grown_tile_bytes // self.itemsize, height * self.n // TILES_PER_PANEL
                )
                entries = max(
                    entries, tile_bytes() // self.itemsize, self._entries_for_tall_chunks()
                )
                tiles = self._tile_shapes(panels, entries)
                yield Layout(panels, tiles=tiles, reads=1, lanes=1, fan_in=self.fan_in)

    def two_read_layouts(self) -> Iterator[Layout]:
        """Layouts in which a task holds only one tile, so that a sweep reads each twice."""
        most_entries = max(
            TWO_READ_TILE_GROWTH * self.grown_tile_bytes // self.itemsize,
            self._entries_for_tall_chunks(),
        )
        fewest_entries = tile_bytes() // self.itemsize // TWO_READ_TILE_SHRINKAGE
        for entries in _halving(most_entries, floor=fewest_entries):
            height = max(entries // (TILE_TO_PRODUCT_RATIO * self.columns), self.columns)
            panels = self.tallest_part.split(0, min(height, self.max_height))
            yield self._two_read_layout(panels, entries)

    def layouts_through_chunks(self) -> Iterator[Layout]:
        """Layouts whose panels cut through chunks, each of which is then decoded several times."""
        half_a_chunk = self.chunk_height // 2 + 1
        min_height = max(self.chunk_height // MAX_CUTS_PER_CHUNK, self.n)
        for height in _halving(half_a_chunk, floor=min_height):
            if 1 < height < self.chunk_height:
                panels = replace(self.tallest_part, divisible=(0,)).split(0, height)
                if self.whole_panels:
                    yield self._whole_panel_layout(panels)
                else:
                    yield self._two_read_layout(panels, entries=tile_bytes() // self.itemsize)

    def _entries_for_tall_chunks(self) -> int:
        """A tile of frames should be wider than its product, if each thread still gets a few."""
        width = int(PREFERRED_FRAMES_ASPECT * self.columns)
        return self.chunk_height * min(width, self.n // (MIN_PANELS_PER_THREAD * self.threads))

    def _preferred_height(self) -> int:
        one_tile = tile_bytes() // self.row_bytes
        several_tiles = min(
            TILES_PER_PANEL * self.grown_tile_bytes // self.row_bytes,
            self.max_height * MIN_PANELS_PER_THREAD // MIN_MERGED_PANELS_PER_THREAD,
        )
        worth_merging = _worth_merging(self.parts, columns=self.columns, aspect=PREFERRED_ASPECT)
        return min(max(one_tile, several_tiles, worth_merging), self.max_height)

    def _leaves_threads_idle(self, panels: Edges) -> bool:
        """Whether there are fewer panels than threads, although threads could share their tiles."""
        too_few = len(panels) - 1 < self.threads
        large = longest(panels) * self.row_bytes > TILES_PER_PANEL * tile_bytes()
        return too_few and large and self.parts[0].granularity(1) < self.n

    def _whole_panel_layout(self, panels: Edges) -> Layout:
        tiles = ((self.m, self.n),) * len(self.parts)
        return Layout(panels, tiles=tiles, reads=1, lanes=1, fan_in=self.fan_in)

    def _two_read_layout(self, panels: Edges, entries: int) -> Layout:
        return Layout(
            panels=panels,
            tiles=self._tile_shapes(panels, entries),
            reads=2,
            lanes=math.ceil(self.threads / (len(panels) - 1)),
            fan_in=self.fan_in,
        )

    def _tile_shapes(self, panels: Edges, entries: int) -> tuple[tuple[int, int], ...]:
        """For each part, the shape of about so many entries to which its chunks are merged."""
        shapes = []
        for part in self.parts:
            # A sparse tile of that size spans more entries than it stores.
            spanned = entries * self.m * self.n * self.itemsize // max(part.nbytes, 1)
            height = max(part.granularity(0), spanned // part.granularity(1))
            height = min(longest(panels), height)
            width = max(1, spanned // height)
            shapes.append((height, width))
        return tuple(shapes)


def _halving(start: int, *, floor: int) -> Iterator[int]:
    """Generate `start` in any case, and then its repeated halves down to `floor`."""
    yield max(start, 1)
    size = start // 2
    while size >= max(floor, 1):
        yield size
        size //= 2
