"""Read a box of a Dask array by running the tasks of its own graph."""

import math
from collections.abc import Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, Task
from dask.typing import Key

from daskdual.arrays.boxes import Box, edges_of, extent, overlaps
from daskdual.arrays.parts import Array
from daskdual.arrays.zarr_access import require_visible
from daskdual.errors import InputError
from daskdual.execution.graph import Node, block, inline
from daskdual.sources.provenance import graph_origin, local_stores
from daskdual.sources.source import Source


def graph_sources(arrays: Sequence[da.Array]) -> list[Source]:
    """Dask arrays that may share tasks. Their graph is optimised once, at the first read."""

    @cache
    def optimized() -> tuple[Mapping[Key, Any], set[Key]]:
        graph = da.Array.__dask_optimize__(
            da.core.HighLevelGraph.merge(*(array.dask for array in arrays)),
            [array.__dask_keys__() for array in arrays],
        )
        graph = da.optimization.convert_legacy_graph(dict(graph))
        _guard(graph, {k: v for array in arrays for k, v in local_stores(array).items()})
        return graph, {key for spec in graph.values() for key in spec.dependencies}

    def source(array: da.Array) -> Source:
        edges = tuple(map(edges_of, array.chunks))
        chunk: int = math.prod(array.chunksize) * array.dtype.itemsize

        def tile(box: Box) -> Node:
            graph, shared = optimized()
            blocks, pieces = [], []
            for index, in_chunk, in_box in overlaps(edges, box):
                key = (array.name, *index)
                shape = tuple(sizes[j] for sizes, j in zip(array.chunks, index, strict=True))
                blocks.append(block(graph, key, key not in shared and extent(in_chunk) == shape))
                pieces.append((shape, in_chunk, in_box))
            return inline(_assemble, blocks, tuple(pieces), extent(box), array.dtype)

        def footprint(size: int) -> int:
            return size + max(size, chunk) + chunk // 2  # the last, for computing a block

        origin = partial(graph_origin, array)
        return Source(array.dtype, edges, tile, footprint, origin=origin, computed=True)

    return [source(array) for array in arrays]


def _guard(graph: dict[Key, Any], stores: Mapping[Any, list[Path]]) -> None:
    """Make each task that may read a local Zarr array check that its worker sees that array."""
    # An array that is no key of the optimised graph lies inside the tasks that depend on nothing.
    inlined = [
        path
        for name, paths in stores.items()
        if not isinstance(graph.get(name), DataNode)
        for path in paths
    ]
    for key, spec in graph.items() if stores else ():
        paths = [path for name in spec.dependencies for path in stores.get(name, ())]
        if isinstance(spec, Task) and (paths := paths if spec.dependencies else inlined):
            graph[key] = Task(key, _seen, tuple(paths), spec)


def _seen(metadata: Sequence[Path], result: Any) -> Any:
    for path in metadata:
        require_visible(path)
    return result


def _assemble(
    blocks: list[Any],
    pieces: tuple[tuple[tuple[int, ...], Box, Box], ...],
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
) -> Array:
    out = np.empty(shape, dtype) if len(blocks) > 1 else None
    for data, (declared, in_chunk, in_box) in zip(blocks, pieces, strict=True):
        if np.ma.is_masked(data):
            data = data.astype(np.result_type(data.dtype, np.float32)).filled(np.nan)
        data = np.asarray(data)
        if data.shape != declared or not np.can_cast(data.dtype, dtype, "same_kind"):
            raise InputError(
                f"a block of the Dask array is {data.dtype} of shape {data.shape}, but was "
                f"declared {dtype} of shape {declared}: correct the array's dtype or chunks"
            )
        if out is None:
            return np.asarray(data[in_chunk], dtype)
        out[in_box] = data[in_chunk]
    assert out is not None
    return out
