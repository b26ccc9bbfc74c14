"""A place in a file system, local or remote, that is safe to print."""

from __future__ import annotations

import io
import os
import re
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, TypeAlias

import fsspec
from fsspec.implementations.local import LocalFileSystem
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from daskdual.errors import InputError, InputTypeError
from daskdual.extras import optional

PathLike: TypeAlias = str | os.PathLike[str]
OBJECT_STORES = ("s3://", "s3a://", "gs://", "gcs://", "az://", "abfs://")


def redact(text: str) -> str:
    """Hide the passwords and the query strings of the URLs in `text`."""
    # A password may hold slashes. A colon before a number and a slash is a port.
    text = re.sub(r"(?<=://)(?:[^/\s:]*:(?!\d+/)[^\s@]*@(?:[^/\s]*@)?|[^/\s]*@)", "***@", text)
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\")]+", r"\1?***", text)


@dataclass(frozen=True, repr=False)
class Location:
    """An absolute path or a URL, with the options that open it."""

    url: str
    options: Mapping[str, Any] = field(default_factory=dict)
    opened: Any = None  # the file system, where it came ready-made

    @classmethod
    def of(cls, path: PathLike, options: Mapping[str, Any] | None = None) -> Location:
        """Resolve what the user gave, so that it means the same on every worker."""
        if not isinstance(path, str | os.PathLike):
            raise InputTypeError(f"expected a path or a URL, but got a {type(path).__name__}")
        text = os.fspath(path).removeprefix("file://")
        if not text:
            raise InputError("the path is empty: name a file or a directory")
        if "://" in text:
            # Cached listings would hide what workers and other runs have written.
            fresh = {"use_listings_cache": False} if text.startswith(OBJECT_STORES) else {}
            return cls(text.rstrip("/"), fresh | dict(options or {}))
        return cls(os.path.realpath(Path(text).expanduser()))

    @classmethod
    def on(cls, fs: Any, path: str) -> Location:
        """A path in a file system that is already open."""
        fs = getattr(fs, "sync_fs", fs)
        if isinstance(fs, LocalFileSystem):
            return cls.of(path)
        if getattr(fs, "asynchronous", False):  # Zarr's copy, which only its event loop may call
            fs = type(fs)(*fs.storage_args, **{**fs.storage_options, "asynchronous": False})
        return cls(fs.unstrip_protocol(path.rstrip("/")), opened=fs)

    @property
    def is_local(self) -> bool:
        """Whether this is a path in the machine's own file system."""
        return "://" not in self.url

    @property
    def fs(self) -> Any:
        """The fsspec file system."""
        return fsspec.filesystem("file") if self.is_local else self._open()[0]

    @property
    def path(self) -> str:
        """The path inside that file system."""
        return self.url if self.is_local else str(self._open()[1])

    @property
    def name(self) -> str:
        """The last component."""
        return self.url.rpartition("/")[2]

    @property
    def parent(self) -> Location:
        """The directory that holds this."""
        return replace(self, url=self.url.rpartition("/")[0] or "/")

    def __truediv__(self, name: str) -> Location:
        return replace(self, url=f"{self.url.rstrip('/')}/{name}")

    def contains(self, other: Location) -> bool:
        """Whether `other` is this place, or lies inside it."""
        return f"{other.url}/".startswith(f"{self.url.rstrip('/')}/")

    def exists(self) -> bool:
        """Whether anything is there. Unlike fsspec's own test, this does not hide a refusal."""
        try:
            self.fs.info(self.path)
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    def is_directory(self) -> bool:
        """Whether this is a directory. On the web, only one with Zarr's metadata is known to be."""
        if self.url.startswith("http"):
            return any((self / name).exists() for name in ("zarr.json", ".zgroup", ".zarray"))
        return bool(self.fs.isdir(self.path))

    def open(self) -> Any:
        """The file, for reading."""
        return Path(self.url).open("rb") if self.is_local else self.fs.open(self.path, "rb")

    def remove(self) -> None:
        """Delete whatever is there."""
        if self.exists():
            self.fs.rm(self.path, recursive=True)

    def children(self) -> list[Location]:
        """What a directory holds. One that is not there holds nothing."""
        try:
            paths = self.fs.ls(self.path, detail=False)
        except FileNotFoundError:
            return []
        return [self / path.rstrip("/").rpartition("/")[2] for path in paths]

    def make_directory(self) -> None:
        """Make a directory in one that exists. Object stores need none."""
        if self.is_local:
            Path(self.url).mkdir(exist_ok=True)

    @contextmanager
    def replacing(self, sync: bool = True) -> Iterator[IO[bytes]]:
        """A file to write, which then appears whole or not at all."""
        if not self.is_local:
            buffer = io.BytesIO()
            yield buffer
            self.fs.pipe_file(self.path, buffer.getvalue())
            return
        partial = Path(f"{self.url}.{uuid.uuid4().hex[:8]}")
        try:
            with partial.open("wb") as file:
                yield file
                if sync:
                    file.flush()
                    os.fsync(file.fileno())
            partial.replace(self.url)
        finally:
            partial.unlink(missing_ok=True)

    def store(self, read_only: bool = True) -> Store:
        """The Zarr store rooted here."""
        if self.is_local:
            return LocalStore(self.url, read_only=read_only)
        return FsspecStore.from_url(self.url, dict(self.options), read_only=read_only)

    def _open(self) -> Any:
        if self.opened:
            return self.opened, self.opened._strip_protocol(self.url)
        if self.url.startswith("s3"):
            optional("s3fs", "s3", "reading or writing S3")
        try:
            return fsspec.core.url_to_fs(self.url, **self.options)
        except (ImportError, ValueError, TypeError) as error:
            raise InputError(f"cannot open {self}: {redact(str(error))}") from None

    def __repr__(self) -> str:
        return redact(self.url)
