"""Where an array comes from, and whether that has changed, told without reading it."""

import errno
import hashlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from fsspec.implementations.cached import CachingFileSystem

from daskdual.files.guarded import reading
from daskdual.files.location import Location
from daskdual.files.urls import CACHES, selecting_query

DANGLING = errno.ENOENT, errno.ENOTDIR, errno.ELOOP  # what such a link gives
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
OTHER_VERSIONS = ("Last-Modified", "Content-MD5", "Digest", "CRC")


def digest(*things: object) -> str:
    """A short hash of some plain values, the same in every process."""
    return hashlib.sha256(repr(things).encode(errors="backslashreplace")).hexdigest()[:32]


class Sight(NamedTuple):
    """A hash that changes with some files, or else why there is none to trust."""

    fingerprint: str
    blind: str | None = None


class Origin(NamedTuple):
    """The files that an array is read from, and what else decides its values."""

    files: tuple[Location, ...] = ()
    selection: object = None  # its repr is equal in another process only for the same array
    blind: str | None = None  # why these may not be all

    @classmethod
    def unknown(cls, what: str = "memory") -> "Origin":
        """That of an array whose changes cannot be seen."""
        return cls(blind=f"it is read from {what}")

    @classmethod
    def joined(cls, origins: Sequence["Origin"], how: object = None) -> "Origin":
        """That of an array which is computed from others."""
        files = {(f.url, f.outer): f for origin in origins for f in origin.files}
        selections = [(list(map(str, origin.files)), origin.selection) for origin in origins]
        blind = next((origin.blind for origin in origins if origin.blind), None)
        return cls(tuple(files.values()), (how, selections), blind)

    def look(self) -> Sight:
        """At the name, the size and the time or version of each file."""
        seen = [(str(file), reading(file, _look, file)) for file in self.files]
        blind = (f"{name} {sight.blind}" for name, sight in seen if sight.blind)
        fingerprint = digest([(name, sight.fingerprint) for name, sight in seen])
        return Sight(fingerprint, self.blind or next(blind, None))


def _look(place: Location) -> Sight:
    if place.is_local:
        return Sight(digest(sorted(_local_files(Path(place.url)))))
    if CACHES.search(place.url + place.outer) or isinstance(place.opened, CachingFileSystem):
        return Sight("", "lies behind a cache")
    directory = place.is_directory()
    if directory and place.is_web:
        return Sight("", "is a store on a web server, which cannot be listed")
    try:
        files = place.contents() if directory else {"": place.fs.info(place.path)}
    except (FileNotFoundError, PermissionError):  # reading it will show whether it is there
        return Sight("", "cannot be listed")
    versions = []
    for name, facts in sorted(files.items()):
        keys = VERSIONS if any(map(facts.get, VERSIONS[1:])) else ("size", *OTHER_VERSIONS)
        if all(facts.get(key) is None for key in keys[1:]):
            return Sight("", "has no version or time of change")
        versions.append((name, [str(facts.get(key)) for key in keys]))
    return Sight(digest(versions + selecting_query(place.url)))


def _local_files(root: Path) -> Iterator[tuple[str, int, int]]:
    """Paths stay text here: a store may have a million files, and each job looks several times."""
    walk = os.walk(root, followlinks=True)
    paths = (at + os.sep + name for at, _, names in walk for name in names)
    start = len(str(root)) + 1
    for path in [str(root)] if root.is_file() else paths:
        try:
            status = os.stat(path)  # noqa: PTH116
        except OSError as error:
            if error.errno not in DANGLING:
                raise
        else:
            yield path[start:] or ".", status.st_size, status.st_mtime_ns
