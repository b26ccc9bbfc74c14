"""The ε part of an ordinary array: zeros that take no room, and are known without being read."""

import dask.array as da
import numpy as np
from dask.base import tokenize

from daskdual.arrays.parts import Part

# Dask renames an array that is assigned to, so one that still has such a name is still zero.
NAME_PREFIX = "daskdual-zeros-"


def zeros_like(part: Part) -> Part:
    """Zeros of the shape, the dtype and the kind of a part. In memory they cannot be written to."""
    if isinstance(part, da.Array):
        name = NAME_PREFIX + tokenize(part.chunks, str(part.dtype))
        return da.zeros(part.shape, chunks=part.chunks, dtype=part.dtype, name=name)
    return np.broadcast_to(np.zeros((), part.dtype), part.shape)


def is_zeros(part: Part) -> bool:
    """Whether a part is of the kind that `zeros_like` gives."""
    if isinstance(part, da.Array):
        return str(part.name).startswith(NAME_PREFIX)
    is_one_value = not any(part.strides) and not part.flags.writeable
    return bool(is_one_value and part.ndim and part.size and part.flat[0] == 0)
