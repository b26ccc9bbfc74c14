"""Lazy arrays whose values a cluster's workers hold."""

import sys
from collections.abc import Iterable

import dask.array as da

from daskdual.arrays.parts import Part
from daskdual.errors import InputError


def require_open_client(parts: Iterable[Part]) -> None:
    """Refuse factors whose workers have dropped them. Dask would only name a missing task."""
    distributed = sys.modules.get("distributed")
    if distributed is None:  # so there has been no cluster
        return
    futures = distributed.futures_of([part for part in parts if isinstance(part, da.Array)])
    if any(future.client is not None and future.client.status == "closed" for future in futures):
        raise InputError(
            "the longer factor was held by a Dask client that has closed: decompose again, and "
            "call f.to_zarr(path) or f = f.compute() while the client is open"
        )
