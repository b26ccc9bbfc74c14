"""From a Dask array to the cheapest source of its values, and back."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import zarr
from dask.blockwise import Blockwise
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from daskdual.arrays.boxes import Box, Edges, longest, spans
from daskdual.arrays.parts import Part
from daskdual.arrays.zarr_access import read_zarr
from daskdual.execution.graph import Graph, Node
from daskdual.sources.graphs import graph_sources
from daskdual.sources.source import Source, memory_source, tile_bytes
from daskdual.sources.zarr_arrays import zarr_source


def sources_of(*arrays: Part) -> list[Source]:
    """A source for each NumPy or Dask array."""
    direct = [_behind(x) if isinstance(x, da.Array) else memory_source(x) for x in arrays]
    rest = iter(graph_sources([x for x, s in zip(arrays, direct, strict=True) if s is None]))
    return [source or next(rest) for source in direct]


class SourceLayer(MaterializedLayer):
    """The tasks of a Dask array that remember which source they read."""

    source: Source | None = None
    needs: object = None  # whatever must live as long as these tasks may run

    def __reduce__(self) -> tuple[Any, ...]:
        return MaterializedLayer, (self.mapping,)


def as_dask(
    tile: Callable[[Box], Node],
    edges: Sequence[Edges],
    dtype: np.dtype[Any],
    name: str,
    source: Source | None = None,
    needs: object = None,
) -> da.Array:
    """A Dask array with a node for each block. Passes read its `source` instead, if it has one."""
    grid = [spans(cuts) for cuts in edges]
    indices = list(np.ndindex(*map(len, grid)))
    graph = Graph([tile(box) for box in itertools.product(*grid)], name, indices)
    layer = SourceLayer(graph.tasks)
    layer.source, layer.needs = source, needs
    chunks = tuple(tuple(np.diff(cuts).tolist()) for cuts in edges)
    whole = HighLevelGraph({graph.name: layer}, {graph.name: set()})
    return da.Array(whole, graph.name, chunks, meta=np.empty((0,) * len(edges), dtype))


def source_array(source: Source, name: str) -> da.Array:
    """A source as a Dask array, with small chunks merged, first along the short axes."""
    sizes = [source.grain(axis) for axis in range(len(source.shape))]
    edges = list(source.edges)
    for axis in np.argsort(source.shape, kind="stable").tolist():
        room = tile_bytes() // (math.prod(sizes) * source.dtype.itemsize)
        edges[axis] = source.cut(axis, sizes[axis] * max(room, 1))
        sizes[axis] = longest(edges[axis])
    return as_dask(source.tile, edges, source.dtype, name, source)


def _behind(array: da.Array) -> Source | None:
    """The source behind an array that is nothing but that source, or a cast of it.

    Layers are told by what they call: Dask names them after any function of the user's.
    """
    graph, name = array.dask, array.name
    if _calls(graph, name, da.chunk.astype):
        (name,) = graph.dependencies[name]
    if source := getattr(graph.layers.get(name), "source", None):
        assert isinstance(source, Source)
        return source.astype(array.dtype)
    if _calls(graph, name, read_zarr, da.core.getter, da.core.getter_nofancy):
        (original,) = graph.dependencies[name]
        stored = graph.layers[original].get(original)
        if isinstance(stored, zarr.Array) and stored.shape == array.shape:
            return zarr_source(stored).astype(array.dtype)
    return None


def _calls(graph: HighLevelGraph, name: str, *functions: object) -> bool:
    """Whether a layer applies one of these functions to each block of one other layer."""
    layer = graph.layers.get(name)
    if not isinstance(layer, Blockwise) or len(graph.dependencies[name]) != 1:
        return False
    function = getattr(layer.task, "func", None)
    return any(getattr(function, "func", function) is known for known in functions)
