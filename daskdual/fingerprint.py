"""Tell whether stored data has changed, without reading it."""

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# Whatever a remote file system offers that changes when an object is written.
VERSIONS = (
    "size",
    "ETag",
    "etag",
    "generation",
    "LastModified",
    "last_modified",
    "mtime",
    "created",
)


def digest(*things: object) -> str:
    """A short hash of some plain values, the same in every process."""
    return hashlib.sha256(repr(things).encode(errors="backslashreplace")).hexdigest()[:32]


def fingerprint(fs: Any, path: str) -> str:
    """A hash of the name, the size and the time or version of each file at or under a path."""
    fs = getattr(fs, "sync_fs", fs)
    if "file" in fs.protocol:
        return digest(sorted(_local_files(Path(path))))
    if getattr(fs, "asynchronous", False):  # Zarr's copy, which only its event loop may call
        fs = type(fs)(*fs.storage_args, **{**fs.storage_options, "asynchronous": False})
    names = fs.find(path, detail=True) if fs.isdir(path) else {}
    files = names or {path: fs.info(path)}
    return digest(
        [
            (name[len(path) :], [str(files[name].get(key)) for key in VERSIONS])
            for name in sorted(files)
        ]
    )


def _local_files(root: Path) -> Iterator[tuple[str, int, int]]:
    walk = os.walk(root, followlinks=True)
    paths = (
        [root] if root.is_file() else (Path(at, name) for at, _, names in walk for name in names)
    )
    for path in paths:
        if path.exists():  # or it is a dangling link
            status = path.stat()
            yield str(path.relative_to(root)), status.st_size, status.st_mtime_ns
