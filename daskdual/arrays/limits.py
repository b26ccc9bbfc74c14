"""What the client can hold. A tiny file may declare any shape, so sizes are checked first."""

import runpy
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from dask.utils import format_bytes

from daskdual.errors import TooLargeError

BYTES_PER_CHUNK = 200  # along one axis: its edge and its length, as Python's numbers in tuples


def _memory_limit() -> int:
    """Dask's own figure, which knows of cgroups, without the import of all of `distributed`."""
    spec = find_spec("distributed")
    assert spec and spec.origin
    system_module = Path(spec.origin).with_name("system.py")
    return int(runpy.run_path(str(system_module))["MEMORY_LIMIT"])


MEMORY_LIMIT = _memory_limit()  # the bytes that this process may use


def require_client_room(
    count: int, what: str, bytes_each: int, remedy: str = "check the shape, or select less"
) -> None:
    """Refuse so many of something that the client could not even list them."""
    if count * bytes_each > MEMORY_LIMIT:
        raise TooLargeError(
            f"the input has {count:,} {what}, and a client of {format_bytes(MEMORY_LIMIT)} can "
            f"take {MEMORY_LIMIT // bytes_each:,}: {remedy}"
        )


def require_few_chunks(shape: Sequence[int], chunks: Sequence[int]) -> None:
    """Refuse an array whose chunks could not be listed along its axes."""
    count = sum(length // size for length, size in zip(shape, chunks, strict=True) if size)
    require_client_room(
        count, "chunks along its axes", BYTES_PER_CHUNK, remedy="check the shape, or rechunk it"
    )
