"""Read a box of a Dask array by running the tasks of its own graph."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key

from daskdual.arrays.boxes import Box, edges_of, extent, overlaps
from daskdual.arrays.parts import Array, working_dtype
from daskdual.arrays.views import formed, is_sparse, require_as_declared
from daskdual.arrays.zarr_access import require_visible
from daskdual.engine.execution.graph import Node, block, inline
from daskdual.engine.sources.block_matrix import BlockMatrix
from daskdual.engine.sources.provenance import graph_origin, local_stores
from daskdual.engine.sources.source import Source
from daskdual.engine.sources.sparse import sparse_blocks

# The declared shape of a block, the part of it that a tile needs, and where that goes in the tile.
# A graph holds one for each block, and plain tuples are the cheapest to build and to send.
Placement: TypeAlias = tuple[tuple[int, ...], Box, Box]


class _OptimizedGraph(NamedTuple):
    tasks: Mapping[Key, Any]
    dependencies: set[Key]  # the keys whose values other tasks need


def graph_sources(arrays: Sequence[da.Array]) -> list[Source]:
    """A source for each of some Dask arrays, which may share tasks.

    Their joint graph is optimised once, at the first read.
    """

    @cache
    def optimized_graph() -> _OptimizedGraph:
        return _optimize(arrays)

    return [_graph_source(array, optimized_graph) for array in arrays]


def sparse_graph_source(array: da.Array, *, counts: bool = True) -> BlockMatrix:
    """The source of a Dask array of sparse blocks.

    If it `counts` their entries for a plan, that computes the array. Else it takes them for full.
    """
    name = array.name
    optimized_graph = cache(partial(_optimize, [array]))

    def block_at(index: tuple[int, ...]) -> Node:
        graph = optimized_graph()
        return block(graph.tasks, (name, *index), own=(name, *index) not in graph.dependencies)

    matrix = sparse_blocks(
        block_at,
        edges=tuple(map(edges_of, array.chunks)),
        entries=_stored_entries(array) if counts else np.outer(*array.chunks),
        dtype=working_dtype(array.dtype),
    )
    return replace(matrix, origin=partial(graph_origin, array))


def _stored_entries(array: da.Array) -> Array:
    """How many entries each block stores. Only computing it shows that, so the count is kept."""
    layer = array.dask.layers[array.name]
    if not hasattr(layer, "stored_entries"):
        counts = array.map_blocks(_count_entries, chunks=(1, 1), meta=np.empty((0, 0), int))
        layer.stored_entries = counts.compute()
    return np.asarray(layer.stored_entries)


def _count_entries(block: Any) -> Array:
    return np.array([[block.nnz if is_sparse(block) else block.size]])


def _optimize(arrays: Sequence[da.Array]) -> _OptimizedGraph:
    merged = HighLevelGraph.merge(*(array.dask for array in arrays))
    optimized = da.Array.__dask_optimize__(merged, [array.__dask_keys__() for array in arrays])
    tasks = da.optimization.convert_legacy_graph(dict(optimized))
    stores: dict[str, list[Path]] = {}
    for array in arrays:
        stores |= local_stores(array)
    if stores:
        _add_visibility_checks(tasks, stores)
    dependencies = {key for spec in tasks.values() for key in spec.dependencies}
    return _OptimizedGraph(tasks=tasks | _futures(merged), dependencies=dependencies)


def _futures(graph: HighLevelGraph) -> dict[Key, TaskRef]:
    """The futures in a graph. Optimising leaves only their keys, which keep no data alive."""
    return {
        item.key: item
        for layer in graph.layers.values()
        if isinstance(layer, MaterializedLayer)
        for item in layer.values()
        if isinstance(item, TaskRef)
    }


def _graph_source(array: da.Array, optimized_graph: Callable[[], _OptimizedGraph]) -> Source:
    edges = tuple(map(edges_of, array.chunks))
    chunk_bytes: int = math.prod(array.chunksize) * array.dtype.itemsize

    def tile(box: Box) -> Node:
        graph = optimized_graph()
        blocks = []
        placements: list[Placement] = []
        for piece in overlaps(edges, box):
            key = (array.name, *piece.chunk)
            shape = tuple(sizes[j] for sizes, j in zip(array.chunks, piece.chunk, strict=True))
            only_for_this_tile = key not in graph.dependencies and extent(piece.in_chunk) == shape
            blocks.append(block(graph.tasks, key, own=only_for_this_tile))
            placements.append((shape, piece.in_chunk, piece.in_box))
        return inline(_assemble, blocks, tuple(placements), extent(box), array.dtype)

    def footprint(size: int) -> int:
        blocks = max(size, chunk_bytes)
        computing_a_block = chunk_bytes // 2
        return size + blocks + computing_a_block

    return Source(
        dtype=array.dtype,
        edges=edges,
        tile=tile,
        footprint=footprint,
        origin=partial(graph_origin, array),
        computed=True,
    )


def _add_visibility_checks(tasks: dict[Key, Any], stores: Mapping[Any, list[Path]]) -> None:
    """Make each task that may read a local Zarr array check that its worker sees that array.

    `stores` maps the name of a layer to the metadata files of the Zarr arrays in it.
    """
    # An array that is no key of the optimised graph lies inside the tasks that depend on nothing.
    inlined = []
    for name, paths in stores.items():
        if not isinstance(tasks.get(name), DataNode):
            inlined += paths

    for key, spec in tasks.items():
        if not isinstance(spec, Task):
            continue
        if spec.dependencies:
            paths = [path for name in spec.dependencies for path in stores.get(name, ())]
        else:
            paths = inlined
        if paths:
            tasks[key] = Task(key, _if_visible, tuple(paths), spec)


def _if_visible(metadata_files: Sequence[Path], result: Any) -> Any:
    """Pass on the result of a task, unless its worker cannot see one of the files."""
    for path in metadata_files:
        require_visible(path)
    return result


def _assemble(
    blocks: list[Any],
    placements: tuple[Placement, ...],
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
) -> Array:
    """Put a tile together from computed blocks. Part of a single block is not copied."""
    if len(blocks) == 1:
        ((declared_shape, in_chunk, _),) = placements
        return np.asarray(_checked_block(blocks[0], declared_shape, dtype)[in_chunk], dtype)
    values = np.empty(shape, dtype)
    for data, (declared_shape, in_chunk, in_box) in zip(blocks, placements, strict=True):
        values[in_box] = _checked_block(data, declared_shape, dtype)[in_chunk]
    return values


def _checked_block(data: Any, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """A block as a plain array, with NaN where it is masked. It must be as it was declared."""
    if np.ma.is_masked(data):
        data = data.astype(np.result_type(data.dtype, np.float32)).filled(np.nan)
    values = formed(data)
    require_as_declared(values, shape=shape, dtype=dtype)
    return values
