"""Fetch of a remote file little more than is read. fsspec reads 50 MiB ahead of every seek."""

from collections import OrderedDict
from collections.abc import Callable

from fsspec.caching import BaseCache, register_cache

PAGE_BYTES = 2**14  # holds a few of the small records of which metadata consists
KEPT_STRETCHES = 64  # of about a page each; readers go back and forth between metadata and data
# Of what has been read without a seek. So a long read takes few requests, and wastes this at most.
AHEAD_SHARE = 0.25
MOST_AHEAD_BYTES = 2**24


class ReadAhead(BaseCache):  # type: ignore[misc]
    """A cache for one open file, which reads the further ahead the longer the reader goes on."""

    name = "daskdual-read-ahead"

    def __init__(self, blocksize: int, fetcher: Callable[[int, int], bytes], size: int) -> None:
        super().__init__(blocksize, fetcher, size)
        self.fetcher = fetcher
        self._stretches: OrderedDict[int, bytes] = OrderedDict()  # by their offsets
        self._run = range(0)  # the bytes that were last read one after another

    def _fetch(self, start: int | None, stop: int | None) -> bytes:
        start = start or 0
        stop = self.size if stop is None else min(stop, self.size)
        if start >= stop:
            return b""
        known = self._known(start, stop)
        goes_on = self._run.start <= start <= self._run.stop + PAGE_BYTES
        if stop - start >= PAGE_BYTES or goes_on or not self._run:  # a look at metadata ends no run
            self._run = range(self._run.start if goes_on else start, stop)
        start += len(known)
        if start == stop:
            return known

        ahead = min(int(AHEAD_SHARE * len(self._run)), MOST_AHEAD_BYTES) if goes_on else 0
        data = self._fetch_range(start, min(max(stop + ahead, start + PAGE_BYTES), self.size))
        if len(data) <= PAGE_BYTES:
            self._keep(start, data)
        else:
            self._keep(stop, data[stop - start :])
        return known + data[: stop - start]

    def _known(self, start: int, stop: int) -> bytes:
        """As much of some bytes as one stretch has from their start on."""
        for offset, data in reversed(self._stretches.items()):
            if offset <= start < offset + len(data):
                self._stretches.move_to_end(offset)
                return data[start - offset : stop - offset]
        return b""

    def _keep(self, offset: int, data: bytes) -> None:
        if len(data) > PAGE_BYTES:  # of what was read ahead, only the latest is of use
            for earlier in [key for key, kept in self._stretches.items() if len(kept) > PAGE_BYTES]:
                del self._stretches[earlier]
        self._stretches[offset] = data
        if len(self._stretches) > KEPT_STRETCHES:
            self._stretches.popitem(last=False)

    def _fetch_range(self, start: int, stop: int) -> bytes:
        try:
            return bytes(self.fetcher(start, stop))
        except ValueError:  # a web server that knows no ranges can still send a small file whole
            if self.size > self.blocksize:
                raise
        whole = bytes(self.fetcher(0, self.size))
        self.fetcher = lambda start, stop: whole[start:stop]
        return whole[start:stop]


register_cache(ReadAhead, clobber=True)
