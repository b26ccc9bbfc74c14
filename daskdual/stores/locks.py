"""Be the only run that uses a directory. A killed run leaves nothing that blocks the next."""

import errno
import itertools
import os
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from daskdual.errors import InputError, RunError
from daskdual.files.guarded import writing
from daskdual.files.location import Location

BEAT = 2.0  # seconds between renewals of a lease
BEATS = 8  # missed in a row, after which its holder counts as dead


def locked(directory: Location, subject: Location) -> AbstractContextManager[Callable[[], None]]:
    """Hold the directory in which `subject` is worked on, and remove it afterwards if it is empty.

    The block receives a function that raises if the hold has been lost.
    """
    return (
        _flock(Path(directory.url), subject) if directory.is_local else _lease(directory, subject)
    )


def _busy(subject: Location) -> RunError:
    return RunError(f"another run is writing {subject}: wait for it, or choose another path")


@contextmanager
def _flock(directory: Path, subject: Location) -> Iterator[Callable[[], None]]:
    """A lock that the operating system drops when this process dies."""
    descriptor = writing(subject, _acquire, directory, subject)
    try:
        yield lambda: None
    finally:
        with suppress(OSError):
            (directory / "lock").unlink()
        os.close(descriptor)
        with suppress(OSError):  # it holds a checkpoint, or the next run's lock
            directory.rmdir()


def _acquire(directory: Path, subject: Location) -> int:
    for _ in range(100):  # a run that is just ending removes both the file and the directory
        try:
            directory.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(directory / "lock", os.O_CREAT | os.O_RDWR, 0o666)
        except (NotADirectoryError, FileExistsError):
            raise InputError(f"{subject} lies inside a file: choose another path") from None
        except FileNotFoundError:
            continue
        if (held := _try_lock(descriptor)) and os.fstat(descriptor).st_nlink:
            return descriptor
        os.close(descriptor)
        if not held:
            raise _busy(subject)
    raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))


def _try_lock(descriptor: int) -> bool:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            # Some parallel file systems have no locks. Each run still builds its own store.
            return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


@contextmanager
def _lease(directory: Location, subject: Location) -> Iterator[Callable[[], None]]:
    """An object that its holder keeps rewriting. No clocks are compared."""
    fs, path, name = directory.fs, (directory / "lock").path, uuid.uuid4().hex.encode()
    stop = threading.Event()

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

    def renew() -> None:
        for beat in itertools.count():
            if stop.wait(BEAT):
                return
            with suppress(Exception):  # `confirm` has the last word before anything is published
                confirm()
                fs.pipe_file(path, b"%s %d" % (name, beat))

    writing(subject, acquire)
    heart = threading.Thread(target=renew, daemon=True)
    heart.start()
    try:
        yield confirm
    finally:
        stop.set()
        heart.join()
        with suppress(OSError, RunError):
            confirm()
            fs.rm_file(path)
