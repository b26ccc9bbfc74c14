"""Reads and writes that ride out passing faults, and name lasting ones."""

import errno
import logging
import struct
import time
import zipfile
import zlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import dask
from dask.utils import parse_timedelta

from daskdual.errors import (
    AccessError,
    CorruptError,
    DaskDualError,
    InputError,
    PathNotFoundError,
    StorageError,
)
from daskdual.files.urls import is_denial, redact, unmasked

T = TypeVar("T")
log = logging.getLogger("daskdual")

PASSING = {
    getattr(errno, name, errno.EIO)
    for name in ("EIO", "ESTALE", "EAGAIN", "EBUSY", "EREMOTEIO", "ENETUNREACH", "EHOSTUNREACH")
}
# What decoders and parsers raise on bytes that are not what they expect.
GARBLED = (ValueError, RuntimeError, LookupError, TypeError, EOFError, OSError)
GARBLED_TOO = (zlib.error, zipfile.BadZipFile, struct.error, OverflowError)


def reading(where: object, function: Callable[..., T], *args: Any) -> T:
    """Call a function that reads `where`."""
    try:
        return _retried(where, function, args)
    except DaskDualError:
        raise
    except Exception as error:
        # An error that a local name held would keep its frames, and their tiles, alive in a cycle.
        if _unreadable(where, unmasked(error)) is None:
            raise
        raise cast(DaskDualError, _unreadable(where, unmasked(error))) from None


def _unreadable(where: object, error: Exception) -> DaskDualError | None:
    """The error that says why, if the fault lies with the file or its storage."""
    text = str(error)
    if is_denial(error):
        subject = _subject(where, error)
        return AccessError(f"reading {subject} was denied: check permissions and credentials")
    if isinstance(error, FileNotFoundError):
        return invisible(_subject(where, error))
    if status := getattr(error, "status", None):
        return InputError(f"the server answers {where} with HTTP status {status}: check the URL")
    if "range requests" in text or "Cannot seek streaming" in text:
        return no_ranges(where)
    if type(error).__name__ == "UnknownCodecError" or "Unknown codec" in text:
        return InputError(f"{where} needs a codec that is not installed ({text}): install it")
    if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
        return StorageError(redact(f"cannot read {where}: {error.strerror or error}"))
    return corrupt(where, error) if isinstance(error, (*GARBLED, *GARBLED_TOO)) else None


def no_ranges(where: object) -> InputError:
    """The error for a file that must be read in pieces, on a server that sends it only whole."""
    return InputError(f"the server of {where} does not support range requests: download the data")


def writing(where: object, function: Callable[..., T], *args: Any) -> T:
    """Call a function that writes `where`, and that can be repeated."""
    try:
        return _retried(where, function, args)
    except DaskDualError:
        raise
    except OSError as error:
        raise unwritable(where, error) from None


def corrupt(where: object, cause: object) -> InputError:
    """The error for stored bytes that do not decode."""
    return CorruptError(
        redact(f"{where} is corrupt or truncated ({cause}): write or copy it again")
    )


def invisible(where: object) -> PathNotFoundError:
    """The error for a path that was there when the job began."""
    return PathNotFoundError(
        f"{where} is gone, or a worker cannot see it: "
        "use storage that every worker mounts at the same path"
    )


def unwritable(where: object, error: OSError) -> StorageError:
    """The error for a write that the storage refused."""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        remedy = "the disk or the quota is full, so free some space and run again"
    elif isinstance(error, PermissionError) or error.errno == errno.EROFS:
        remedy = "it is read-only for this user, so choose another place or other credentials"
    else:
        remedy = "check that the place exists, and run again"
    return StorageError(redact(f"cannot write {where} ({error.strerror or error}): {remedy}"))


def _subject(where: object, error: Exception) -> str:
    return redact(str(getattr(error, "filename", None) or where))


def _retried(where: object, function: Callable[..., T], args: tuple[Any, ...]) -> T:
    attempt = 0
    while True:
        try:
            return function(*args)
        except Exception as error:
            if not _passing(unmasked(error)):
                raise
            cause = redact(f"{where}: {type(unmasked(error)).__name__}: {unmasked(error)}")
            if attempt >= dask.config.get("daskdual.retries", 4):
                raise StorageError(
                    f"gave up after {attempt + 1} tries on {cause}. Check the storage, then rerun"
                ) from None
            log.warning("trying again after %s", cause)
        time.sleep(parse_timedelta(dask.config.get("daskdual.retry-delay", "0.5s")) * 2**attempt)
        attempt += 1


def _passing(error: Exception) -> bool:
    if isinstance(error, DaskDualError):
        return False
    if isinstance(error, ConnectionError | TimeoutError):
        return True
    status = getattr(error, "status", 0)
    if getattr(error, "errno", None) in PASSING or status in (408, 429, *range(500, 600)):
        return True
    # The HTTP clients' own classes, which need not be installed.
    network = {"ClientConnectionError", "ClientPayloadError", "HTTPClientError", "ConnectionError"}
    return any(kind.__name__ in network for kind in type(error).__mro__)
