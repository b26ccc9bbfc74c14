"""Any box of an array in a file is read right, and with little beside it."""

from unittest import mock

import fsspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes

from daskdual.arrays import strided
from daskdual.files.location import Location
from daskdual.files.read_ahead import PAGE_BYTES, ReadAhead
from daskdual.readers.lazy import RawArray


@given(
    st.data(),
    array_shapes(max_dims=4, max_side=6),
    st.sampled_from("CF"),
    st.integers(0, 200),
    st.integers(1, 400),
)
def test_any_box_under_any_limits(data, shape, order, gap, slab):
    values = np.arange(np.prod(shape), dtype=">i4").reshape(shape)
    fsspec.filesystem("memory").pipe_file("/raw", b"abc" + values.tobytes(order))
    raw = RawArray(
        place=Location("memory://raw"), offset=3, shape=shape, dtype=values.dtype, order=order
    )
    starts = [data.draw(st.integers(0, size - 1)) for size in shape]
    box = tuple(
        slice(start, data.draw(st.integers(start + 1, size)))
        for start, size in zip(starts, shape, strict=True)
    )
    with mock.patch.multiple(strided, REMOTE_GAP_BYTES=gap, REMOTE_SLAB_BYTES=slab):
        np.testing.assert_array_equal(raw.read(box), values[box])


@pytest.fixture
def remote():
    """The bytes of a file, a cache over them, and the length of each request."""
    stored = np.random.default_rng(0).bytes(2**23)
    requests = []

    def fetch(start, stop):
        requests.append(stop - start)
        return stored[start:stop]

    return stored, ReadAhead(2**20, fetch, len(stored)), requests


def test_scattered_reads_fetch_a_page_beside_each_at_most(remote):
    stored, cache, requests = remote
    rng = np.random.default_rng(1)
    lengths = rng.choice([1, 500, 20_000, 70_000], 300).tolist()
    for length in lengths:
        start = int(rng.integers(len(stored) + 9))
        assert cache._fetch(start, start + length) == stored[start : start + length]
    assert sum(requests) < sum(lengths) + len(lengths) * PAGE_BYTES


def test_a_long_read_in_small_pieces_takes_few_requests(remote):
    stored, cache, requests = remote
    for start in range(50_000, 2**22, 5_000):
        assert cache._fetch(start, start + 5_000) == stored[start : start + 5_000]
        assert cache._fetch(100, 200) == stored[100:200]  # the index of the chunks
    assert len(requests) < 40
    assert sum(requests) < 1.3 * 2**22
