"""Get ranges and listings from S3 through obstore, which takes a fraction of s3fs' CPU time.

s3fs remains the authority. It finds the endpoint and the credentials, and it repeats any request
that fails in obstore. So only s3fs says that an object is absent or denied.
"""

import os
import re
import sys
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any, TypeAlias

from fsspec.asyn import sync

from daskdual.files.exiting import is_exiting, wait_for_answering_threads

Listing: TypeAlias = dict[str, dict[str, Any]]  # from the path of each object to its details

# The options of s3fs under which obstore would send the same request. Any other rules it out.
PLAIN_OPTIONS = {
    *("key", "secret", "token", "anon", "profile", "endpoint_url", "client_kwargs"),
    *("config_kwargs", "max_concurrency", "use_listings_cache", "asynchronous"),
}
PLAIN_CLIENT_OPTIONS = {"endpoint_url", "region_name", "max_pool_connections"}
PLAIN_KEY = re.compile(r"[\w=-][\w.=-]*(/[\w=-][\w.=-]*)*", re.ASCII)  # which both spell alike
PAUSE_SECONDS = 30  # after obstore has failed. It then starts again, with fresh credentials.
KEPT_CLIENTS = 16

_has_lost_runtime = False  # obstore's threads do not survive a fork, and it would wait for them


def _after_fork() -> None:
    global _has_lost_runtime
    _has_lost_runtime = "obstore" in sys.modules


if hasattr(os, "register_at_fork"):  # Windows does not fork
    os.register_at_fork(after_in_child=_after_fork)


def read_range(fs: Any, path: str, *, start: int, stop: int | None) -> Any:
    """Some bytes of a file in any fsspec file system. A negative `start` counts from the end."""
    bucket, _, key = path.partition("/")

    def through_s3fs() -> Any:
        return fs.cat_file(path, start=start, end=stop)

    if not (_is_plain_s3fs(fs) and PLAIN_KEY.fullmatch(key)):
        return through_s3fs()
    if stop is not None:
        wanted: Any = (start, stop)
    else:
        wanted = {"suffix": -start} if start < 0 else {"offset": start}
    client = _client(fs, bucket, id(fs))
    return client.ask(partial(_get, key=key, byte_range=wanted), through_s3fs)


def find(fs: Any, directory: str, through_s3fs: Callable[[], Listing]) -> Listing:
    """Map the path of each object under a directory to its size and version, as s3fs gives them."""
    bucket, _, prefix = directory.partition("/")
    if not (_is_plain_s3fs(fs) and PLAIN_KEY.fullmatch(prefix)):
        return through_s3fs()
    client = _client(fs, bucket, id(fs))
    found: Listing = client.ask(partial(_list, bucket=bucket, prefix=prefix), through_s3fs)
    # obstore drops the slash at the end of an empty object that marks a folder.
    return found if all(info["size"] for info in found.values()) else through_s3fs()


def _is_plain_s3fs(fs: Any) -> bool:
    if _has_lost_runtime or type(fs).__module__ != "s3fs.core":
        return False
    options = fs.storage_options
    of_client = {*(options.get("client_kwargs") or ()), *(options.get("config_kwargs") or ())}
    return PLAIN_OPTIONS.issuperset(options) and PLAIN_CLIENT_OPTIONS.issuperset(of_client)


class _Client:
    """obstore's client for one bucket, for as long as it works."""

    def __init__(self, fs: Any, bucket: str) -> None:
        self._fs = fs
        self._bucket = bucket
        self._store: Any = None
        self._paused_until = 0.0
        self._connecting = threading.Lock()

    def ask(self, request: Callable[[Any], Any], through_s3fs: Callable[[], Any]) -> Any:
        """Await a function of obstore's store, or else ask s3fs."""
        store = self._connected()
        if store is not None:
            with suppress(Exception):
                return self._await(request, store)
        answer = through_s3fs()
        if store is not None:  # the fault was obstore's, such as a token that s3fs has renewed
            self._paused_until = time.monotonic() + PAUSE_SECONDS
            self._store = None
        return answer

    def _await(self, request: Callable[[Any], Any], store: Any) -> Any:
        try:
            return sync(self._fs.loop, request, store)
        finally:
            if is_exiting():  # the exit handler that waits may have had its turn
                wait_for_answering_threads()

    def _connected(self) -> Any:
        with self._connecting:
            if self._store is None and time.monotonic() > self._paused_until:
                self._paused_until = time.monotonic() + PAUSE_SECONDS
                with suppress(Exception):  # obstore may not be installed
                    self._store = _store_like(self._fs, self._bucket)
            return self._store


@lru_cache(maxsize=KEPT_CLIENTS)
def _client(fs: Any, bucket: str, instance: int) -> _Client:
    """File systems are equal if their options are, though the environment may have changed."""
    return _Client(fs, bucket)


def _store_like(fs: Any, bucket: str) -> Any:
    """A store of obstore's with the endpoint and the credentials that s3fs has now, or None."""
    from obstore.store import S3Store

    settings = fs.s3.meta
    # obstore lets the environment overrule the endpoint that it is given.
    endpoints = {url for name, url in os.environ.items() if name.startswith("AWS_ENDPOINT")}
    if endpoints - {settings.endpoint_url}:
        return None
    identity: dict[str, Any] = {"skip_signature": bool(fs.anon)}
    if not fs.anon:
        key, secret, token = fs.key, fs.secret, fs.token
        if not key:
            key, secret, token, *_ = sync(fs.loop, _session_credentials, fs.session)
        # To plain keys, obstore would add the session token of the environment.
        credentials = {"access_key_id": key, "secret_access_key": secret, "token": token or None}
        identity["credential_provider"] = lambda: {**credentials, "expires_at": None}
    return S3Store(
        bucket,
        endpoint=settings.endpoint_url,
        region=settings.region_name or "us-east-1",
        virtual_hosted_style_request=False,
        s3_express=False,
        request_payer=False,
        client_options={"allow_http": settings.endpoint_url.startswith("http://")},
        retry_config={"max_retries": 0},
        **identity,
    )


async def _get(store: Any, *, key: str, byte_range: Any) -> memoryview:
    """A plain call would take its buffer in the caller's thread, and each thread keeps a few."""
    answer = await store.get_async(key, options={"range": byte_range})
    return memoryview(await answer.bytes_async())


async def _list(store: Any, *, bucket: str, prefix: str) -> Listing:
    return listing_of(await store.list(prefix).collect_async(), root=bucket)


def listing_of(objects: Iterable[Any], *, root: str) -> Listing:
    """Put the objects that obstore has listed under a root into the form that s3fs gives."""
    return {
        f"{root}/{each['path']}": {
            "type": "file",
            "size": each["size"],
            "ETag": each["e_tag"],
            "LastModified": each["last_modified"],
        }
        for each in objects
    }


async def _session_credentials(session: Any) -> Any:
    credentials = await session.get_credentials()
    return await credentials.get_frozen_credentials()
