"""What an error of a disk or of a storage client means: the one place that tells them apart.

The clients are s3fs with botocore, gcsfs, adlfs, aiohttp, obstore and Icechunk. Their classes go by
name, as none of them need be installed.
"""

import asyncio
import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, auto
from http import HTTPStatus
from typing import Any, NamedTuple

from fsspec.implementations.cached import CachingFileSystem
from zarr.storage import FsspecStore

from daskdual.errors import DaskDualError
from daskdual.process import ignoring


class Cause(Enum):
    """Why the storage has not done what was asked."""

    PASSING = auto()  # it is busy or out of reach, or the answer was lost
    EXPIRED = auto()  # the credentials have run out
    DENIED = auto()
    MISSING = auto()
    REFUSED = auto()  # it will not take this request, however often it is sent


class Fault(NamedTuple):
    """A failure of the storage, and not of the bytes in it."""

    cause: Cause
    text: str  # the client's own words, on one line

    @property
    def may_pass(self) -> bool:
        """Whether another try may succeed. Many clients renew their credentials themselves."""
        return self.cause in (Cause.PASSING, Cause.EXPIRED)


# Not every system has each of these error numbers.
PASSING_ERRNOS = {
    getattr(errno, name, errno.EIO)
    for name in ("EIO", "ESTALE", "EAGAIN", "EBUSY", "EREMOTEIO", "ENETUNREACH", "EHOSTUNREACH")
}
CAUSE_OF_STATUS = dict.fromkeys(range(500, 600), Cause.PASSING) | {
    HTTPStatus.UNAUTHORIZED: Cause.DENIED,
    HTTPStatus.FORBIDDEN: Cause.DENIED,
    HTTPStatus.NOT_FOUND: Cause.MISSING,
    HTTPStatus.GONE: Cause.MISSING,
    HTTPStatus.REQUEST_TIMEOUT: Cause.PASSING,
    HTTPStatus.TOO_MANY_REQUESTS: Cause.PASSING,
    HTTPStatus.NOT_IMPLEMENTED: Cause.REFUSED,
}
# Words that say more than the status which comes with them. That of an expired token is 400 on S3,
# 401 at Google and 401 or 403 on Azure.
CAUSE_OF_WORDS = {
    Cause.EXPIRED: re.compile(
        r"\b(ExpiredToken|TokenRefreshRequired|ExpiredAuthenticationToken|Invalid Credentials"
        r"|(has|is|are still) expired|not valid in the specified time frame"
        r"|Lifetime validation failed"
        # S3's answer to a HEAD has no body, so only its status is left of "ExpiredToken".
        r"|400\) when calling the Head(Object|Bucket)|performing HEAD .* status code: 400)\b"
    ),
    Cause.PASSING: re.compile(
        r"\b(SlowDown|Throttling|RequestLimitExceeded|RequestTimeout|IncompleteBody|BadDigest"
        r"|XAmzContentSHA256Mismatch|OperationAborted|ConditionalRequestConflict"
        r"|[Rr]ate [Ll]imit)\b"
    ),
}
CAUSE_OF_CLASS = {
    Cause.EXPIRED: {"RefreshError", "TokenRetrievalError", "SSOError"},
    Cause.PASSING: {
        "ConnectionError",
        "TimeoutError",
        "IncompleteRead",
        "IncompleteReadError",
        # aiohttp
        "ClientConnectionError",
        "ClientPayloadError",
        # botocore
        "CredentialRetrievalError",
        "FlexibleChecksumError",
        "HTTPClientError",
        "ResponseParserError",
        # gcsfs, with requests and google-auth
        "ChecksumError",
        "ChunkedEncodingError",
        "ContentDecodingError",
        "Timeout",
        "TransportError",
        # adlfs
        "ServiceRequestError",
        "ServiceResponseError",
    },
    Cause.DENIED: {
        "PermissionError",
        "NoCredentialsError",
        "PartialCredentialsError",
        "DefaultCredentialsError",
        "ClientAuthenticationError",
    },
    Cause.MISSING: {"FileNotFoundError"},
}
# For the errors of a package that have nothing but their text: the first pattern that fits counts.
CAUSE_OF_TEXT = {
    "obstore": {r"HTTP error|Error performing": Cause.PASSING},
    "icechunk": {
        r"AccessDenied|InvalidAccessKeyId|SignatureDoesNotMatch": Cause.DENIED,
        r"NoSuchKey|NoSuchBucket|No such file": Cause.MISSING,
        r"object store|I/O error": Cause.PASSING,
    },
    # gcsfs raises an OSError for a 403, and a ValueError for any answer with the word "invalid".
    "builtins": {r"^Forbidden: ": Cause.DENIED, r"^Bad Request: ": Cause.REFUSED},
}
RUST_PACKAGES = ("obstore", "icechunk")
STATUS_IN_TEXT = re.compile(r"status code: (\d{3})")


def fault_of(error: BaseException) -> Fault | None:
    """Say what the storage has done, or return None if an error is not known to come from it.

    The innermost cause that is known decides. fsspec calls any failure on the web a missing file,
    and s3fs turns S3's answers into error numbers that say less.
    """
    if isinstance(error, DaskDualError):
        return None
    for link in reversed(list(_causes(error))):
        if cause := _cause_of(link):
            return Fault(cause, text=f"{_one_line(link)} [{type(link).__name__}]".strip())
    return None


def is_denial(error: BaseException) -> bool:
    """Whether an error says that access was refused, and not just to credentials that expired."""
    fault = fault_of(error)
    return fault is not None and fault.cause is Cause.DENIED


def is_absence(error: BaseException) -> bool:
    """Whether an error says that nothing is at a path, and hides no other fault."""
    if fault := fault_of(error):
        return fault.cause is Cause.MISSING
    return isinstance(error, NotADirectoryError)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__


def _cause_of(error: BaseException) -> Cause | None:
    """What one error says, whatever has caused it."""
    cause = _cause_by_form(error)
    if cause is Cause.MISSING:  # its text is a path, which may hold any words
        return cause
    # botocore raises a RuntimeError if it is handed credentials that have expired.
    if cause or type(error) is RuntimeError:
        for better_cause, words in CAUSE_OF_WORDS.items():
            if words.search(f"{error} {getattr(error, 'error_code', '')}"):
                return better_cause
    return cause


def _cause_by_form(error: BaseException) -> Cause | None:
    if status := _status_of(error):
        if status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:  # the file is too short
            return None
        return CAUSE_OF_STATUS.get(status, Cause.REFUSED)
    class_names = {base.__name__ for base in type(error).__mro__}
    for cause, names in CAUSE_OF_CLASS.items():
        if names & class_names:
            return cause
    for pattern, cause in CAUSE_OF_TEXT.get(_package_of(error), {}).items():
        if re.search(pattern, str(error)):
            return cause
    return Cause.PASSING if getattr(error, "errno", None) in PASSING_ERRNOS else None


def _status_of(error: BaseException) -> int | None:
    """The HTTP status of the failure that an error reports, if it reports one."""
    names = ("status", "status_code", "code")
    with ignoring(DeprecationWarning, "code property"):  # of aiohttp, which has a status too
        statuses = [getattr(error, name, None) for name in names]
    response = getattr(error, "response", None)
    if isinstance(response, dict):  # botocore's
        statuses.append(response.get("ResponseMetadata", {}).get("HTTPStatusCode"))
    if _package_of(error) in RUST_PACKAGES:
        statuses += map(int, STATUS_IN_TEXT.findall(str(error)))
    failures = range(HTTPStatus.MULTIPLE_CHOICES, 600)
    return next((status for status in statuses if status in failures), None)


def _package_of(error: BaseException) -> str:
    return type(error).__module__.partition(".")[0]


def _one_line(error: BaseException) -> str:
    """The text of an error, without the pages of context that some clients add."""
    lines = str(error).partition("Debug source:")[0].strip().splitlines() or [""]
    if _package_of(error) == "icechunk":  # which ends in the innermost cause
        return lines[-1].strip(" `->╰─▶")
    return " ".join(line.strip() for line in lines[:2])


def _confirm_absence(fs: Any, path: str) -> None:
    """Ask behind a cache for a file that it has called missing, and raise any other answer.

    fsspec's caches call a file missing whenever a web server fails to answer for it.
    """
    if not isinstance(fs, CachingFileSystem):
        return
    try:
        fs.fs.info(path)
    except Exception as error:
        if is_absence(error):
            return
        raise
    raise ConnectionError("the server has failed to answer the cache")


@contextmanager
def doubting_absence(fs: Any, path: str) -> Iterator[None]:
    """Let a FileNotFoundError out of a block only if the file is absent."""
    try:
        yield
    except FileNotFoundError:
        _confirm_absence(fs, path)
        raise


class CachedStore(FsspecStore):
    """A Zarr store behind a cache, in which a chunk is the fill value only if it is absent."""

    async def get(self, key: str, *args: Any, **kwargs: Any) -> Any:
        """The bytes of a key, or None if the server has no such key."""
        found = await super().get(key, *args, **kwargs)
        if found is None:
            await asyncio.to_thread(_confirm_absence, self.fs.sync_fs, f"{self.path}/{key}")
        return found
