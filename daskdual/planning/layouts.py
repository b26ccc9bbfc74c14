"""The ways to cut a matrix into panels and tiles, and the memory that each takes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import dask

from daskdual.arrays.boxes import Edges, longest
from daskdual.execution.placement import Resources
from daskdual.planning.plan import Demand, Layout
from daskdual.sources.source import Source, tile_bytes

MiB = 2**20
SERVED = 16  # threads that a scheduler easily keeps busy with tiles of the least size


def layouts(parts: Sequence[Source], demand: Demand, resources: Resources) -> Iterator[Layout]:
    """Layouts from the fastest to the leanest."""
    (m, n), size = parts[0].shape, parts[0].dtype.itemsize
    threads = resources.workers * resources.threads
    fan_in = min(16, max(2, 16 * MiB // (n * demand.columns * size)))
    # Cut where the taller chunks are, so that no chunk is read for more than two panels.
    tallest = max(parts, key=lambda part: part.grain(0))
    share = math.ceil(m / (2 * threads))

    # Panels of a few tiles save tasks, as long as there are enough to keep every thread busy.
    # One much shorter than the sketch is wide would cost more to merge than to read.
    tile = tile_bytes() // (n * size)
    grown = grown_tile(resources)
    rows = max(tile, min(4 * grown // (n * size), share // 4), 16 * demand.columns)
    for height in _halving(
        min(rows, share), max(tallest.grain(0), 2 * demand.columns * demand.sketched)
    ):
        panels = tallest.cut(0, height)
        idle = len(panels) <= threads and longest(panels) * n * size > 4 * tile_bytes()
        if not demand.sketched:
            yield Layout(panels, ((m, n), (m, n)), reads=1, lanes=1, fan_in=fan_in)
        elif not (idle and parts[0].grain(1) < n):
            entries = max(tile_bytes() // size, min(grown // size, height * n // 4))
            tiles = tuple(_tile(part, panels, entries) for part in parts)
            yield Layout(panels, tiles, reads=1, lanes=1, fan_in=fan_in)
    if not demand.sketched:
        return

    def twice(panels: Edges, entries: int) -> Layout:
        tiles = tuple(_tile(part, panels, entries) for part in parts)
        lanes = math.ceil(threads / (len(panels) - 1))
        return Layout(panels, tiles, reads=2, lanes=lanes, fan_in=fan_in)

    # Each tile's product is added to all of its panel's, so larger tiles waste less.
    for entries in _halving(2 * grown // size, tile_bytes() // size // 16):
        height = min(max(entries // (16 * demand.columns), demand.columns), share)
        yield twice(tallest.cut(0, height), entries)

    # Last, panels that cut through chunks, each of which is then decoded several times.
    for height in _halving(tallest.grain(0) // 2 + 1, max(tallest.grain(0) // 32, n)):
        if 1 < height < tallest.grain(0):
            yield twice(replace(tallest, divisible=(0,)).cut(0, height), tile_bytes() // size)


def grown_tile(resources: Resources) -> int:
    """The bytes of a tile. More threads get larger ones, or the scheduler would hold them up."""
    if dask.config.get("daskdual.tile-size", None) is not None:
        return tile_bytes()
    wanted = tile_bytes() * resources.workers * resources.threads // SERVED
    return max(tile_bytes(), min(wanted, resources.memory // resources.threads // 8))


def _tile(part: Source, panels: Edges, entries: int) -> tuple[int, int]:
    """The shape, of about so many entries, to which a part's chunks are merged in a panel."""
    height = min(longest(panels), max(part.grain(0), entries // part.grain(1)))
    return height, max(1, entries // height)


def _halving(start: int, floor: int) -> Iterator[int]:
    yield max(start, 1)
    while (start := start // 2) >= max(floor, 1):
        yield start


def tile_size(part: Source, shape: tuple[int, int], rows: int | None = None) -> int:
    """The bytes of the largest tile, when chunks are merged to a shape in panels of some rows."""
    height, width = (min(max(shape[j], part.grain(j)), part.shape[j]) for j in (0, 1))
    return min(height, rows or height) * width * part.dtype.itemsize


def task_memory(parts: Sequence[Source], demand: Demand, layout: Layout) -> int:
    """The most that one thread holds: its tiles, a panel's thin matrices, and waiting summaries."""
    n, size, rows = parts[0].shape[1], parts[0].dtype.itemsize, longest(layout.panels)
    tiles = [tile_size(part, shape, rows) for part, shape in zip(parts, layout.tiles, strict=True)]
    reading = max(part.footprint(tile) for part, tile in zip(parts, tiles, strict=True))
    if not demand.sweeps:
        reading += max(tiles)
    elif layout.reads == 1:  # all the other tiles of the panel
        reading += (2 if demand.dual else 1) * rows * n * size - min(tiles)
    thin = (5 if layout.reads == 1 else 4) * rows * demand.columns * size
    small = (3 * min(layout.fan_in, len(layout.panels)) + 2) * n * demand.columns * size
    return reading + thin + small
