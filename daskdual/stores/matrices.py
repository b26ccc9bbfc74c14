"""Store a dual matrix as a Zarr group with the arrays "standard" and "infinitesimal".

An ordinary matrix has one array under a name of its own, so that it never passes for half a store.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from zarr.codecs import ZstdCodec

from daskdual.dual import DualArray, is_lazy, is_ordinary, live_parts, matrix_shape
from daskdual.errors import InputError
from daskdual.files.location import Location, PathLike
from daskdual.readers.matrices import ORDINARY_NAME, OWN_NAMES
from daskdual.stores.group import Entry, MiB, row_chunks, write_group
from daskdual.stores.output import Output

PANEL_BYTES = 64 * MiB  # of a chunk by default: one tile, which a task then reads without a copy


def save_dual(
    A: DualArray,
    path: PathLike,
    *,
    chunks: tuple[int, int] | None,
    compress: bool,
    overwrite: bool,
    storage_options: Mapping[str, Any] | None,
) -> None:
    """Write both parts of a matrix to a path, where nothing appears until the store is whole."""
    shape = matrix_shape(A)
    sizes = np.asarray(_default_chunks(A) if chunks is None else chunks)
    if sizes.shape != (2,) or sizes.dtype.kind not in "iu" or sizes.min() < 1:
        raise InputError(f"chunks must be two positive whole numbers, but is {chunks!r}")
    names = [ORDINARY_NAME] if is_ordinary(A) else OWN_NAMES
    entries = {
        name: Entry(
            data=part,
            dims=("row", "column"),
            chunks=tuple(np.minimum(sizes, shape).tolist()),
            codecs=(ZstdCodec(),) if compress else None,
        )
        for name, part in zip(names, live_parts(A), strict=True)
    }
    output = Output(Location.of(path, storage_options), kind="matrix", overwrite=overwrite)
    with output.claimed():
        write_group(output, entries, stamp={"format_version": 3} if is_ordinary(A) else {})


def _default_chunks(A: DualArray) -> tuple[int, ...]:
    """The Dask chunks of a lazy matrix, and else panels along the long side."""
    if is_lazy(A):
        return tuple(A.standard.chunksize)
    m, n = A.shape
    if m < n:
        return row_chunks(A.standard.T, least=PANEL_BYTES)[::-1]
    return row_chunks(A.standard, least=PANEL_BYTES)
