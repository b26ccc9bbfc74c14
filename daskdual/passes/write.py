"""Write arrays into Zarr, each stored chunk from exactly one task.

`dask.array.to_zarr` lets several tasks rewrite one chunk, and so loses data.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import dask.array as da
import zarr

from daskdual.arrays.boxes import Box, regular_edges, spans
from daskdual.arrays.parts import Array, Part
from daskdual.arrays.zarr_access import metadata_file, require_visible
from daskdual.execution.executors import open_executor
from daskdual.execution.graph import reduce, task
from daskdual.files.guarded import writing
from daskdual.sources.dask_arrays import sources_of
from daskdual.sources.source import Source


def write(pairs: Sequence[tuple["zarr.Array[Any]", Part]], where: object) -> None:
    """Fill Zarr arrays: lazy data from the scheduler's workers, and the rest from here."""
    for lazy in (False, True):
        chosen = [pair for pair in pairs if isinstance(pair[1], da.Array) == lazy]
        sources = sources_of(*(data for _, data in chosen))
        tasks = [
            (box[0].start, task(_store, where, target, box, source.tile(box)))
            for (target, _), source in zip(chosen, sources, strict=True)
            for box in _boxes(target, source)
        ]
        if tasks:
            # Row by row, so that what the arrays share is soon released.
            nodes = [node for _, node in sorted(tasks, key=lambda item: item[0])]
            with open_executor(lazy) as executor:
                executor.run("writing", reduce(len, nodes, 64), (), len(nodes))


def _boxes(target: "zarr.Array[Any]", source: Source) -> Iterator[Box]:
    """Runs of whole chunks, across as many as one read of the source spans."""
    steps = [
        size * math.ceil(source.grain(j) / size) if j else size
        for j, size in enumerate(target.chunks)
    ]
    return itertools.product(*map(spans, map(regular_edges, target.shape, steps)))


def _store(where: object, target: "zarr.Array[Any]", box: Box, tile: Array) -> None:
    if metadata := metadata_file(target):
        require_visible(metadata)  # or a worker would write to a disk that nobody else sees
    writing(where, target.with_config({"write_empty_chunks": True}).__setitem__, box, tile)
