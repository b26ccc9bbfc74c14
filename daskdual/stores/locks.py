"""Be the only run that uses a directory. A killed run leaves nothing that blocks the next."""

import errno
import itertools
import os
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import NamedTuple

from daskdual.errors import InputError, RunError
from daskdual.files.guarded import writing
from daskdual.files.location import Location

BEAT = 2.0  # seconds between renewals of a lease
BEATS = 8  # missed in a row, after which its holder counts as dead


class Hold(NamedTuple):
    """A run's hold on a directory."""

    confirm: Callable[[], None] = lambda: None  # raises if it has been lost
    alone: bool = True  # no other run was there as it began
    exclusive: bool = True  # and none can come later


def locked(directory: Location, subject: Location) -> AbstractContextManager[Hold]:
    """Hold the directory in which `subject` is worked on, and remove it afterwards if empty."""
    return (
        _flock(Path(directory.url), subject) if directory.is_local else _lease(directory, subject)
    )


def _busy(subject: Location) -> RunError:
    return RunError(f"another run is writing {subject}: wait for it, or choose another path")


@contextmanager
def _flock(directory: Path, subject: Location) -> Iterator[Hold]:
    """A lock that the operating system drops when this process dies."""
    descriptor, exclusive = writing(subject, _acquire, directory, subject)
    try:
        with nullcontext(True) if exclusive else _among_others(directory, subject) as alone:
            yield Hold(alone=alone, exclusive=exclusive)
    finally:
        with suppress(OSError):
            (directory / "lock").unlink()
        os.close(descriptor)
        with suppress(OSError):  # it holds a checkpoint, or the next run's lock
            directory.rmdir()


def _acquire(directory: Path, subject: Location) -> tuple[int, bool]:
    for _ in range(100):  # a run that is just ending removes both the file and the directory
        try:
            directory.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(directory / "lock", os.O_CREAT | os.O_RDWR, 0o666)
        except (NotADirectoryError, FileExistsError):
            raise InputError(f"{subject} lies inside a file: choose another path") from None
        except FileNotFoundError:
            continue
        if (held := _try_lock(descriptor)) is not False and os.fstat(descriptor).st_nlink:
            return descriptor, bool(held)
        os.close(descriptor)
        if held is False:
            raise _busy(subject)
    raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))


def _try_lock(descriptor: int) -> bool | None:
    """Whether the lock was free, or None on a file system that has no locks."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
        return True
    return None


@contextmanager
def _among_others(directory: Path, subject: Location) -> Iterator[bool]:
    """Show that this run is alive, and find out whether it is the only one."""
    own = directory / f"alive-{uuid.uuid4().hex}"

    def others() -> set[tuple[Path, bytes]]:
        found = set()
        for path in directory.iterdir():
            with suppress(FileNotFoundError):
                if path.name.startswith("alive-") and path != own:
                    found.add((path, path.read_bytes()))
        return found

    writing(subject, own.touch)
    try:
        with _beating(lambda beat: own.write_text(str(beat))):
            seen = others()
            for _ in range(BEATS if seen else 0):
                time.sleep(BEAT)
                if not (now := others()) or now - seen:
                    break
            if alone := others() <= seen:
                for path, _ in seen:
                    path.unlink(missing_ok=True)
            yield alone
    finally:
        own.unlink(missing_ok=True)


@contextmanager
def _beating(renew: Callable[[int], object]) -> Iterator[None]:
    stop = threading.Event()

    def beat() -> None:
        for count in itertools.count():
            if stop.wait(BEAT):
                return
            with suppress(Exception):  # `confirm` has the last word before anything is published
                renew(count)

    heart = threading.Thread(target=beat, daemon=True)
    heart.start()
    try:
        yield
    finally:
        stop.set()
        heart.join()


@contextmanager
def _lease(directory: Location, subject: Location) -> Iterator[Hold]:
    """An object that its holder keeps rewriting. No clocks are compared."""
    fs, path, name = directory.fs, (directory / "lock").path, uuid.uuid4().hex.encode()

    def read() -> bytes | None:
        with suppress(FileNotFoundError):
            return bytes(fs.cat_file(path))
        return None

    def acquire() -> None:
        seen = read()
        for _ in range(BEATS if seen else 0):
            time.sleep(BEAT)
            if (now := read()) is None:
                break
            if now != seen:
                raise _busy(subject)
        if seen and read() == seen:
            fs.rm_file(path)
        try:
            fs.pipe_file(path, name, mode="create")
        except FileExistsError:
            raise _busy(subject) from None

    def confirm() -> None:
        if not (writing(subject, read) or b"").startswith(name):
            raise _busy(subject)

    def renew(beat: int) -> None:
        confirm()
        fs.pipe_file(path, b"%s %d" % (name, beat))

    writing(subject, acquire)
    try:
        with _beating(renew):
            yield Hold(confirm)
    finally:
        with suppress(OSError, RunError):
            confirm()
            fs.rm_file(path)
