"""Put a new store at an output path: whole or not at all, and in place of nothing else."""

import ctypes
import errno
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from daskdual.errors import InputError, OutputExistsError, RunError
from daskdual.io.stamp import Kind, foreign_entry, read_stamp
from daskdual.location import Location


@dataclass(frozen=True)
class Output:
    """An output path, and the hidden directory beside it where its next store is built."""

    target: Location
    kind: Kind
    overwrite: bool

    @property
    def work(self) -> Location:
        """The directory for the lock, the unfinished store and the checkpoints."""
        return self.target.parent / f".{self.target.name}.daskdual"

    def check(self) -> None:
        """Refuse a path that holds something which may not be replaced."""
        target = self.target
        if not target.exists() or (target.fs.isdir(target.path) and not target.fs.ls(target.path)):
            return
        stamp = read_stamp(target)
        if stamp is None or stamp.get("kind") != self.kind:
            raise OutputExistsError(
                f"{target} exists and is not a daskdual {self.kind}, so it is never replaced: "
                "choose another output path"
            )
        if not self.overwrite:
            raise OutputExistsError(
                f"{target} exists: choose another output path, or replace this {self.kind} "
                "with --overwrite (overwrite=True in Python)"
            )
        if entry := foreign_entry(target, stamp):
            raise OutputExistsError(
                f"{target} holds {entry!r}, which is no part of the {self.kind} and would be "
                "lost: move it away, or choose another output path"
            )

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Be the only run that writes here, and clear away what a killed one left."""
        self.check()
        if not self.target.is_local:
            yield
            return
        work = Path(self.work.url)
        try:
            with _locked(work, self.target):
                self._clear()
                self.check()
                try:
                    yield
                finally:
                    self._clear()
        finally:
            with suppress(OSError):  # it holds checkpoints, or another run's lock
                work.rmdir()

    def _clear(self) -> None:
        work = Path(self.work.url)
        if (work / "replaced").exists() and not self.target.exists():  # stopped between renames
            (work / "replaced").rename(self.target.url)
        for leftover in (*work.glob("unfinished-*"), work / "replaced"):
            shutil.rmtree(leftover, ignore_errors=True)

    @contextmanager
    def staged(self) -> Iterator[Location]:
        """A place to build the store in. It is published if the block succeeds."""
        stage = self.work / f"unfinished-{uuid.uuid4().hex[:12]}"
        try:
            yield stage
            self.check()
            if stage.is_local:
                _swap(Path(stage.url), Path(self.target.url))
            else:
                _copy(stage, self.target)
        finally:
            with suppress(OSError):  # a cancelled task may still write; the next run clears it
                stage.remove()


@contextmanager
def _locked(work: Path, target: Location) -> Iterator[None]:
    """Hold a lock that the operating system drops when this process dies."""
    path = work / "lock"
    while True:
        try:
            work.mkdir(parents=True, exist_ok=True)
            file = path.open("a")
        except (NotADirectoryError, FileExistsError):
            raise InputError(f"{target} lies inside a file: choose another output path") from None
        except FileNotFoundError:
            if work.parent.is_dir() and not work.is_symlink():
                continue  # the last run has just removed the directory
            raise
        with file:
            if not _try_lock(file.fileno()):
                raise RunError(
                    f"another run is writing {target}: wait for it, or choose another path"
                )
            if os.fstat(file.fileno()).st_nlink:  # or the last run has just removed this file
                try:
                    yield
                finally:
                    with suppress(OSError):
                        path.unlink()
                return


def _try_lock(descriptor: int) -> bool:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            # Some parallel file systems have no locks. Each run still builds its own store.
            return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


def _swap(stage: Path, target: Path) -> None:
    for path in (*stage.rglob("*"), stage):  # or a power cut could leave a whole store's shell
        _sync(path)
    if not target.exists():
        stage.rename(target)
    elif not _exchange(stage, target):
        replaced = target.rename(stage.with_name("replaced"))
        stage.rename(target)
        replaced.rename(stage)
    _sync(target.parent)


def _sync(path: Path) -> None:
    if sys.platform != "win32":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno != errno.EINVAL:  # this file system cannot sync a directory
                raise
        finally:
            os.close(descriptor)


def _exchange(a: Path, b: Path) -> bool:
    """Swap two directories in one step, where the system can."""
    renameat2 = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    here, exchange = -100, 2  # AT_FDCWD, RENAME_EXCHANGE
    return renameat2 is not None and renameat2(here, bytes(a), here, bytes(b), exchange) == 0


def _copy(stage: Location, target: Location) -> None:
    """Object stores cannot rename. The stamp goes first from the old store, and last to the new."""
    fs = stage.fs
    fs.invalidate_cache()
    (target / "zarr.json").remove()
    target.remove()
    names = [path[len(stage.path) :] for path in fs.find(stage.path)]
    names.remove("/zarr.json")
    for batch in (names, ["/zarr.json"]):
        fs.copy([stage.path + name for name in batch], [target.path + name for name in batch])
