"""Where an array comes from, and whether that has changed, told without reading it."""

import hashlib
import os
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from daskdual.files.guarded import reading
from daskdual.files.location import Location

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


class Origin(NamedTuple):
    """The files that an array is read from, and what else decides its values."""

    files: tuple[Location, ...] = ()
    selection: object = None  # plain values, equal in another process only for the same array

    @classmethod
    def unknown(cls) -> "Origin":
        """An origin that equals no other."""
        return cls(selection=uuid.uuid4())

    @classmethod
    def joined(cls, origins: Sequence["Origin"], how: object = None) -> "Origin":
        """That of an array which is computed from others."""
        files = {file.url: file for origin in origins for file in origin.files}
        selections = [(list(map(str, files)), selection) for files, selection in origins]
        return cls(tuple(files.values()), (how, selections))

    def fingerprint(self) -> str:
        """A hash of the name, the size and the time or version of each file."""
        return digest([(str(file), reading(file, _version, file)) for file in self.files])


def _version(place: Location) -> str:
    if place.is_local:
        return digest(sorted(_local_files(Path(place.url))))
    fs, path = place.fs, place.path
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
