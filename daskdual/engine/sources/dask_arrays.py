"""From a Dask array to the cheapest source of its values, and back."""

import itertools
import math
import operator
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import dask.array as da
import numpy as np
import zarr
from dask.blockwise import Blockwise
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.typing import Key

from daskdual.arrays.boxes import Box, Edges, longest, spans
from daskdual.arrays.parts import Part
from daskdual.arrays.views import formed, read_view
from daskdual.arrays.zarr_access import read_zarr
from daskdual.arrays.zeros import is_zeros
from daskdual.engine.execution.graph import Graph, Node, first, inline, task
from daskdual.engine.sources.block_matrix import BlockMatrix
from daskdual.engine.sources.dask_graphs import graph_sources, sparse_graph_source
from daskdual.engine.sources.source import Source, memory_source, tile_bytes
from daskdual.engine.sources.sparse import in_memory_source
from daskdual.engine.sources.zarr_arrays import zarr_source


def sources_of(*arrays: Part | Source) -> list[Source]:
    """A source for each NumPy or Dask array. A source stays as it is."""
    direct = [_direct_source(array) for array in arrays]
    # The others are read through their graphs, and together, since they may share tasks.
    others: list[Part] = [
        array for array, source in zip(arrays, direct, strict=True) if source is None
    ]
    through_graphs = iter(graph_sources(others))
    return [next(through_graphs) if source is None else source for source in direct]


def _direct_source(array: Part | Source) -> Source | None:
    """A source that runs none of the array's own tasks, if there is one."""
    if isinstance(array, Source):
        return array
    if isinstance(array, da.Array):
        return _underlying_source(array)
    return memory_source(array)


def block_matrices(*arrays: Part | Source) -> list[BlockMatrix]:
    """Some matrices, as the engine reads them."""
    return [BlockMatrix.of(source) for source in sources_of(*arrays)]


def needs_scheduler(*parts: Part) -> bool:
    """Whether a job on some arrays runs on the active scheduler, and not in this process."""
    lazy = [part for part in parts if isinstance(part, da.Array) and not is_zeros(part)]
    if not lazy:
        return any(isinstance(part, da.Array) for part in parts)
    return not all(getattr(_underlying_source(part), "in_memory", False) for part in lazy)


def is_sparse_view(part: Part) -> bool:
    """Whether the passes take a part by its stored entries, or by its products."""
    return isinstance(part, da.Array) and bool(getattr(_underlying_source(part), "sparsity", None))


class SourceLayer(MaterializedLayer):
    """The tasks of a Dask array that remember which source they read.

    The source goes with the array, and not with a `DualArray`: users pair one part with another
    matrix, which must keep its fast reads, and assign to a part, which must end them.
    """

    source: Source | None = None
    keep_alive: object = None  # whatever must live as long as these tasks may run

    def __reduce__(self) -> tuple[Any, ...]:
        return MaterializedLayer, (dict(self.mapping),)


class _Tasks(Mapping[Key, Any]):
    """Tasks that are built when they are first used. Those of a view may be very many."""

    def __init__(self, build: Callable[[], Mapping[Key, Any]]) -> None:
        self.built = cache(build)

    def __getitem__(self, key: Key) -> Any:
        return self.built()[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self.built())

    def __len__(self) -> int:
        return len(self.built())


def as_dask(
    tile: Callable[[Box], Node],
    edges: Sequence[Edges],
    dtype: np.dtype[Any],
    name: str,
    source: Source | None = None,
    keep_alive: object = None,
) -> da.Array:
    """A Dask array with a node for each block. Passes read its `source` instead, if it has one."""
    token = uuid.uuid4().hex

    def build() -> Mapping[Key, Any]:
        grid = [spans(axis_edges) for axis_edges in edges]
        indices = list(np.ndindex(*map(len, grid)))
        nodes = [tile(box) for box in itertools.product(*grid)]
        return Graph(nodes, label=name, indices=indices, token=token).tasks

    layer = SourceLayer(_Tasks(build) if source else build())
    layer.source = source
    layer.keep_alive = keep_alive
    full_name = f"{name}-{token}"
    layers = HighLevelGraph(layers={full_name: layer}, dependencies={full_name: set()})
    chunks = tuple(tuple(np.diff(axis_edges).tolist()) for axis_edges in edges)
    meta = np.empty((0,) * len(edges), dtype)
    return da.Array(layers, name=full_name, chunks=chunks, meta=meta)


def source_array(source: Source, name: str, checks: Sequence[Callable[[], None]] = ()) -> da.Array:
    """A source as a Dask array, with small chunks merged, first along the short axes.

    Its own graph runs each of the `checks` once, before any block.
    """
    block_shape = [source.granularity(axis) for axis in range(source.ndim)]
    edges = list(source.edges)
    for axis in np.argsort(source.shape, kind="stable").tolist():
        block_bytes = math.prod(block_shape) * source.dtype.itemsize
        blocks_per_tile = max(tile_bytes() // block_bytes, 1)
        edges[axis] = source.split(axis, step=block_shape[axis] * blocks_per_tile)
        block_shape[axis] = longest(edges[axis])
    checked = [task(operator.call, check) for check in checks]

    def tile(box: Box) -> Node:
        return inline(first, [source.tile(box), *checked]) if checked else source.tile(box)

    return as_dask(tile, edges=edges, dtype=source.dtype, name=name, source=source)


def _underlying_source(array: da.Array) -> Source | None:
    """The source behind an array that is nothing but that source, or a cast of it."""
    source = _source_of_layer(array.dask, array.name, chunks=array.chunks)
    return None if source is None else source.astype(array.dtype)


def _source_of_layer(graph: HighLevelGraph, name: str, *, chunks: Any) -> Source | None:
    """The source of one layer of a graph, if it has one. A transpose of a sparse matrix has.

    Layers are told by what they call: Dask names them after any function of the user's.
    """
    layer: Any = graph.layers.get(name)
    if source := getattr(layer, "source", None):
        assert isinstance(source, Source)
        return source
    if len(graph.dependencies.get(name, ())) != 1 or not layer.collection_annotations:
        return None
    (earlier,) = graph.dependencies[name]
    dtype = layer.collection_annotations["dtype"]

    if _layer_applies(layer, [da.chunk.astype]):
        source = _source_of_layer(graph, earlier, chunks=chunks)
        return None if source is None else source.astype(dtype)
    if _layer_applies(layer, [np.transpose]) and _swaps_two_axes(layer) and dtype.kind == "f":
        source = _source_of_layer(graph, earlier, chunks=chunks[::-1])
        return source.adjoint() if isinstance(source, BlockMatrix) and source.sparsity else None
    if _layer_applies(layer, [formed]) and len(chunks) == 2:
        blocks = da.Array(graph.cull_layers([earlier]), earlier, chunks=chunks, dtype=dtype)
        return sparse_graph_source(blocks)
    if _layer_applies(layer, [read_view]):
        return in_memory_source(graph.layers[earlier][earlier])
    if _layer_applies(layer, [read_zarr, da.core.getter, da.core.getter_nofancy]):
        stored = graph.layers[earlier].get(earlier)
        if isinstance(stored, zarr.Array) and stored.shape == tuple(map(sum, chunks)):
            return zarr_source(stored)
    return None


def _swaps_two_axes(layer: Any) -> bool:
    _, of_input = layer.indices[0]
    return len(of_input) == 2 and tuple(of_input) == layer.output_indices[::-1]


def _layer_applies(layer: object, functions: Sequence[object]) -> bool:
    """Whether a layer applies one of the given functions to each block of another."""
    if not isinstance(layer, Blockwise):
        return False
    applied = getattr(layer.task, "func", None)
    applied = getattr(applied, "func", applied)  # it may be a `functools.partial`
    return any(applied is function for function in functions)
