"""What a URL says, and what of it may be shown."""

import re
from pathlib import Path
from urllib.parse import parse_qsl

SECRET = re.compile("key|secret|token|pass|auth|cred|sas|sig|header|string", re.IGNORECASE)
CACHES = re.compile(r"\b(?:blockcache|cached|filecache|simplecache)::")
# A file system that lies inside a file, as in zip://inner::s3://bucket/outer.zip.
_NESTED = re.compile(
    rf"((?:{CACHES.pattern})*(?:zip|tar|reference))(?:://(.*?))??(::.+)?", re.DOTALL
)


def redact(text: str) -> str:
    """Hide the passwords and the query strings of the URLs in `text`."""
    # A password may hold slashes. A colon before a number and a slash is a port.
    text = re.sub(r"(?<=://)(?:[^/\s:]*:(?!\d+/)[^\s@]*@(?:[^/\s]*@)?|[^/\s]*@)", "***@", text)
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\")]+", r"\1?***", text)


def selecting_query(url: str) -> list[tuple[str, str]]:
    """The parts of a query that may select data: those that are no credentials."""
    pairs = parse_qsl(url.partition("?")[2], keep_blank_values=True)
    signed = re.compile("x-amz-|x-goog-|expires$", re.IGNORECASE)
    return [(k, v) for k, v in pairs if not (v and (SECRET.search(k) or signed.match(k)))]


def nested(url: str) -> tuple[str, str] | None:
    """The place inside an archive, and the "::" and all after it, if the URL is of that kind."""
    if (match := _NESTED.fullmatch(url)) is None or url == match[1]:
        return None
    outer = match[3] or ""
    if outer and "://" not in outer:  # a relative path would mean another on a worker
        outer = f"::file://{Path(outer[2:]).expanduser().resolve()}"
    return f"{match[1]}://{(match[2] or '').strip('/')}", outer


def unmasked(error: Exception) -> Exception:
    """The real fault, where fsspec has called it a missing file or an unreachable reference."""
    cause = error.__cause__
    if not isinstance(cause, Exception):
        return error
    if type(error).__name__ == "ReferenceNotReachable":
        return unmasked(cause)
    from_web = type(cause).__module__.startswith("aiohttp") or isinstance(cause, TimeoutError)
    hidden = from_web and getattr(cause, "status", None) not in (404, 410)
    return cause if isinstance(error, FileNotFoundError) and hidden else error


def is_denial(error: Exception) -> bool:
    """Whether an error says that access was refused."""
    lacking = type(error).__name__ in ("NoCredentialsError", "PartialCredentialsError")
    return (
        lacking or isinstance(error, PermissionError) or getattr(error, "status", 0) in (401, 403)
    )
