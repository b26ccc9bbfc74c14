"""Store a dual matrix as a Zarr group with the arrays "standard" and "infinitesimal"."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from zarr.codecs import ZstdCodec

from daskdual.dual import DualArray, is_lazy, matrix_shape
from daskdual.errors import InputError
from daskdual.files.location import Location, PathLike
from daskdual.stores.group import Entry, MiB, row_chunks, write_group
from daskdual.stores.output import Output


def save_dual(
    A: DualArray,
    path: PathLike,
    chunks: tuple[int, int] | None,
    compress: bool,
    overwrite: bool,
    storage_options: Mapping[str, Any] | None,
) -> None:
    """See `DualArray.to_zarr`."""
    m, n = matrix_shape(A)
    if chunks is None and is_lazy(A):
        chunks = A.standard.chunksize
    elif chunks is None:  # cut the long side
        size = row_chunks(A.standard.T if m < n else A.standard, least=64 * MiB)[0]
        chunks = (m, size) if m < n else (size, n)
    sizes = np.asarray(chunks)
    if sizes.shape != (2,) or sizes.dtype.kind not in "iu" or sizes.min() < 1:
        raise InputError(f"chunks must be two positive whole numbers, but is {chunks!r}")
    shape, codecs = tuple(np.minimum(sizes, (m, n)).tolist()), (ZstdCodec(),) if compress else None
    entries = {
        name: Entry(getattr(A, name), ("row", "column"), shape, codecs)
        for name in ("standard", "infinitesimal")
    }
    output = Output(Location.of(path, storage_options), "matrix", overwrite)
    with output.claimed():
        write_group(output, entries, {})
