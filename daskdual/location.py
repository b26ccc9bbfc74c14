"""A place in a file system, local or remote, that is safe to print."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import fsspec
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from daskdual.errors import InputError, InputTypeError

PathLike: TypeAlias = str | os.PathLike[str]


def redact(text: str) -> str:
    """Hide the passwords and the query strings of the URLs in `text`."""
    text = re.sub(r"(?<=://)[^/\s]*(?:/[^/\s]*)??(?<=[^/])@", _hide_login, text)
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\")]+", r"\1?***", text)


def _hide_login(match: re.Match[str]) -> str:
    # A slash before the @ is a path, unless it comes after a colon: then it is in a password.
    host = match[0].partition("/")[0]
    return "***@" if "/" not in match[0] or re.search(r":\d*[^\d]", host) else match[0]


@dataclass(frozen=True, repr=False)
class Location:
    """An absolute path or a URL, with the options that open it."""

    url: str
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, path: PathLike, options: Mapping[str, Any] | None = None) -> Location:
        """Resolve what the user gave, so that it means the same on every worker."""
        if not isinstance(path, str | os.PathLike):
            raise InputTypeError(f"expected a path or a URL, but got a {type(path).__name__}")
        text = os.fspath(path).removeprefix("file://")
        if not text:
            raise InputError("the path is empty: name a file or a directory")
        if "://" in text:
            return cls(text.rstrip("/"), dict(options or {}))
        return cls(os.path.realpath(Path(text).expanduser()))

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
        """Whether anything is there."""
        return bool(self.fs.exists(self.path))

    def remove(self) -> None:
        """Delete whatever is there."""
        if self.exists():
            self.fs.rm(self.path, recursive=True)

    def store(self, read_only: bool = True) -> Store:
        """The Zarr store rooted here."""
        if self.is_local:
            return LocalStore(self.url, read_only=read_only)
        return FsspecStore.from_url(self.url, dict(self.options), read_only=read_only)

    def _open(self) -> Any:
        try:
            return fsspec.core.url_to_fs(self.url, **self.options)
        except (ImportError, ValueError, TypeError) as error:
            raise InputError(f"cannot open {self}: {redact(str(error))}") from None

    def __repr__(self) -> str:
        return redact(self.url)
