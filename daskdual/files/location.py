"""A place in a file system, local or remote. It is safe to print, and never read as a pattern."""

from __future__ import annotations

import io
import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, TypeAlias

import fsspec
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.local import LocalFileSystem
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from daskdual.errors import InputError, InputTypeError
from daskdual.extras import optional
from daskdual.files.urls import CACHES, nested, redact, unmasked

PathLike: TypeAlias = str | os.PathLike[str]
LISTINGS = ("text/html", "application/json", "application/xml", "text/xml")
OBJECT_STORES = ("s3://", "s3a://", "gs://", "gcs://", "az://", "abfs://")


@dataclass(frozen=True, repr=False)
class Location:
    """An absolute path or a URL, with the options that open it."""

    url: str
    options: Mapping[str, Any] = field(default_factory=dict)
    opened: Any = None  # the file system, where it came ready-made
    outer: str = ""  # the archive that holds it, after "::"

    @classmethod
    def of(cls, path: PathLike, options: Mapping[str, Any] | None = None) -> Location:
        """Resolve what the user gave, so that it means the same on every worker."""
        if not isinstance(path, str | os.PathLike):
            raise InputTypeError(f"expected a path or a URL, but got a {type(path).__name__}")
        text = os.fspath(path).removeprefix("file://")
        if not text:
            raise InputError("the path is empty: name a file or a directory")
        if (parts := nested(text)) and not os.path.lexists(text):
            return cls(parts[0], dict(options or {}), None, parts[1])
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
    def is_web(self) -> bool:
        """Whether it is on a web server, which knows files but no directories."""
        return CACHES.sub("", self.url).startswith(("http://", "https://"))

    @property
    def fs(self) -> Any:
        """The fsspec file system."""
        return fsspec.filesystem("file") if self.is_local else self._open()[0]

    @property
    def path(self) -> str:
        """The path inside that file system."""
        return self.url if self.is_local else self._open()[1]

    @property
    def name(self) -> str:
        """The last component."""
        return self.url.rpartition("/")[2]

    @property
    def parent(self) -> Location:
        """The directory that holds this."""
        head = self.url.rpartition("/")[0]
        return self._moved(f"{head}/" if head.endswith(":/") else head or "/")

    def __truediv__(self, name: str) -> Location:
        return self._moved(self.url + "/" * (not self.url.endswith("/")) + name) if name else self

    def _moved(self, url: str) -> Location:
        # Opening an archive reads its index, so its places share one.
        return replace(self, url=url, opened=self.fs if self._nested else self.opened)

    @property
    def _nested(self) -> bool:
        return nested(self.url) is not None

    def contains(self, other: Location) -> bool:
        """Whether `other` is this place, or lies inside it."""
        return f"{other.url}/".startswith(f"{self.url.rstrip('/')}/")

    def exists(self) -> bool:
        """Whether anything is there. Unlike fsspec's own test, this hides no refusal or fault."""
        try:
            if self.url.endswith("://"):  # the root of an archive, which must open
                return self.fs is not None
            self.fs.info(self.path)
        except (FileNotFoundError, NotADirectoryError) as error:
            if (fault := unmasked(error)) is not error:
                raise fault from None
            return False
        return True

    def offers(self, name: str) -> bool:
        """Whether it holds this. Web servers often refuse what they do not have."""
        try:
            return (self / name).exists()
        except Exception as error:
            if self.is_web and getattr(error, "status", 0) in (400, 403):
                return False
            raise

    def is_directory(self) -> bool:
        """Whether this is a directory. On the web, only one with Zarr's metadata is known to be."""
        if self.is_web:
            names = ("zarr.json", ".zgroup", ".zarray")
            return "?" not in self.url and not self._is_web_file() and any(map(self.offers, names))
        return self.url.endswith("://") or bool(self.fs.isdir(self.path))

    def _is_web_file(self) -> bool:
        """Servers answer anything for paths under a file, so those are not to be asked."""
        try:
            facts = self.fs.info(self.path)
        except FileNotFoundError:
            return False
        return bool(facts.get("size")) and facts.get("mimetype") not in LISTINGS

    def open(self) -> Any:
        """The file, for reading."""
        return Path(self.url).open("rb") if self.is_local else self.fs.open(self.path, "rb")

    def remove(self) -> None:
        """Delete whatever is there."""
        if self.is_local and Path(self.url).is_dir() and not Path(self.url).is_symlink():
            shutil.rmtree(self.url)
        elif self.is_local:
            with suppress(FileNotFoundError, NotADirectoryError):
                Path(self.url).unlink()
        else:
            each(self.fs.rm_file, [self.path + name for name in self.contents()])
            if self.exists():  # this file system has real directories
                for path in sorted(self.fs.find(self.path, withdirs=True), reverse=True):
                    self.fs.rmdir(path)

    def children(self) -> list[Location]:
        """What a directory holds. One that is not there holds nothing."""
        try:
            paths = self.fs.ls(self.path, detail=False)
        except FileNotFoundError:
            return []
        return [self / path.rstrip("/").rpartition("/")[2] for path in paths]

    def contents(self) -> dict[str, dict[str, Any]]:
        """What is known of each file at or under here, by the rest of its path."""
        root = self.path.rstrip("/")
        found = self.fs.find(root, detail=True)
        return {path[len(root) :]: facts for path, facts in found.items()}

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        """The file, or some of its bytes."""
        data = bytes(self.fs.cat_file(self.path, start=start, end=stop))
        if stop is not None and len(data) > stop - (start or 0):
            raise ValueError("the server does not support range requests")
        return data

    def make_directory(self) -> None:
        """Make a directory in one that exists. Object stores need none."""
        if self.is_local:
            Path(self.url).mkdir(exist_ok=True)

    @contextmanager
    def replacing(self, sync: bool = True, buffering: int = -1) -> Iterator[IO[bytes]]:
        """A file to write, which then appears whole or not at all."""
        if not self.is_local:
            buffer = io.BytesIO()
            yield buffer
            self.fs.pipe_file(self.path, buffer.getvalue())
            return
        partial = Path(f"{self.url}.{uuid.uuid4().hex[:8]}")
        try:
            with partial.open("wb", buffering) as file:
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
        fs = self.fs
        if fs.async_impl and not self._nested and not CACHES.match(self.url):
            fs = type(fs)(*fs.storage_args, **{**fs.storage_options, "asynchronous": True})
        else:
            fs = AsyncFileSystemWrapper(fs, asynchronous=True)
        return FsspecStore(fs, read_only, self.path)

    def _open(self) -> tuple[Any, str]:
        bare = CACHES.sub("", self.url)
        if (fs := self.opened) is None:
            if "s3://" in self.url + self.outer:
                optional("s3fs", "s3", "reading or writing S3")
            # Any other "::" is part of a name.
            url = self.url.removesuffix(bare) + bare.replace("::", "__") + self.outer
            try:
                fs = fsspec.core.url_to_fs(url, **self.options)[0]
            except (ImportError, ValueError, TypeError) as error:
                raise InputError(f"cannot open {self}: {redact(str(error))}") from None
        return fs, bare.partition("://")[2] if self._nested else str(fs._strip_protocol(bare))

    def __repr__(self) -> str:
        return redact(self.url + self.outer)


def each(function: Callable[..., object], *arguments: Iterable[str]) -> None:
    """Call a function of single objects for many. fsspec's own calls for many expand globs."""
    with ThreadPoolExecutor(32) as pool:
        list(pool.map(function, *arguments))
