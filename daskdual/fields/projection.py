"""The product of a result's U with some columns, either of which may be lazy."""

import numpy as np

from daskdual.arrays.boxes import longest, spans
from daskdual.arrays.parts import Array, Part
from daskdual.engine.execution.executors import open_executor
from daskdual.engine.execution.graph import identity, reduce, task
from daskdual.engine.sources.dask_arrays import sources_of
from daskdual.engine.sources.source import tile_bytes
from daskdual.fields.preprocessing.preprocessor import tile_sized_bands
from daskdual.linalg.products import project

FAN_IN = 8  # products of modes × steps that one task adds up, and so holds at once


def inner_products(U: Part, A: Part) -> Array:
    """U* A, from one read of each."""
    U_source, A_source = sources_of(U, A)
    bands = tile_sized_bands(A_source)
    steps_in_tile = max(1, tile_bytes() // A.dtype.itemsize // longest(bands))
    intervals = spans(A_source.split(1, steps_in_tile))
    shares = []
    for rows in spans(bands):
        U_k = task(identity, U_source.tile((rows, slice(0, U.shape[1]))))
        products = [task(project, U_k, A_source.tile((rows, steps))) for steps in intervals]
        shares.append(task(np.hstack, products))
    in_memory = isinstance(U, np.ndarray) and isinstance(A, np.ndarray)
    with open_executor(lazy=not in_memory) as executor:
        total: Array = executor.run(
            "projecting", reduce(sum, shares, fan_in=FAN_IN), width=len(shares) * len(intervals)
        )
    return total
