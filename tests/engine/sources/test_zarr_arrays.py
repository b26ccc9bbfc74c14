"""The direct reader of chunk files, against Zarr's own."""

import shutil
import tracemalloc

import dask
import dask.array as da
import numcodecs
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from zarr.codecs import (
    BloscCodec,
    BytesCodec,
    Crc32cCodec,
    GzipCodec,
    ShardingCodec,
    TransposeCodec,
    ZstdCodec,
)

import daskdual as dd
from daskdual.engine.sources.chunk_files import chunk_files
from daskdual.engine.sources.dask_arrays import sources_of
from daskdual.engine.sources.zarr_arrays import zarr_source
from tests.support.assertions import assert_same_factors

# The options of arrays whose chunk files are read directly.
DIRECT = {
    "plain": {"compressors": None},
    "zstd": {"compressors": ZstdCodec(checksum=True)},
    "gzip, crc32c": {"compressors": (GzipCodec(), Crc32cCodec())},
    "blosc": {"compressors": BloscCodec()},
    "big-endian": {"compressors": None, "serializer": BytesCodec(endian="big")},
    "dotted keys": {"chunk_key_encoding": {"name": "default", "separator": "."}},
    "v2 keys": {"chunk_key_encoding": {"name": "v2", "separator": "."}},
    "sharded": {"shards": (14, 10)},
    "sharded, plain": {"shards": (14, 10), "compressors": None},
    "v2": {"zarr_format": 2},
    "v2, Fortran, big-endian": {
        "zarr_format": 2,
        "order": "F",
        "compressors": None,
        "dtype": ">f4",
    },
    "v2, nested": {"zarr_format": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
    "complex": {"dtype": "complex64", "fill_value": 1 + 2j},
    "integers": {"dtype": "uint8", "fill_value": 3},
}
# The options of arrays that are left to Zarr.
ORDINARY = {
    "transposed": {"filters": TransposeCodec(order=(1, 0))},
    "v2, filtered": {"zarr_format": 2, "filters": [numcodecs.Delta("<f8")]},
    "index first": {
        "serializer": ShardingCodec(chunk_shape=(7, 1), index_location="start"),
        "compressors": None,
    },
}


@pytest.fixture(scope="module")
def arrays(tmp_path_factory):
    """A 40 × 23 Zarr array for each name of `DIRECT` and `ORDINARY`, with some chunks absent."""
    root = tmp_path_factory.mktemp("codecs")
    defaults = {"shape": (40, 23), "chunks": (7, 5), "dtype": "float64", "fill_value": 7}
    by_name = {}
    for name, options in (DIRECT | ORDINARY).items():
        array = zarr.create_array(root / name, **(defaults | options))
        array[:20] = np.arange(20 * 23).reshape(20, 23) % 251  # which a uint8 can hold
        array[35:, 3:8] = 1
        by_name[name] = array
    return by_name


@st.composite
def spans(draw, length):
    """Slices of an axis of some length, none of them empty."""
    ends = draw(st.lists(st.integers(0, length), min_size=2, max_size=2, unique=True))
    return slice(min(ends), max(ends))


@pytest.mark.parametrize("name", DIRECT)
def test_common_codecs_are_read_directly(arrays, name):
    assert chunk_files(arrays[name]) is not None


@pytest.mark.parametrize("name", ORDINARY)
def test_other_codecs_are_left_to_zarr(arrays, name):
    assert chunk_files(arrays[name]) is None


@pytest.mark.parametrize("name", DIRECT | ORDINARY)
@given(box=st.tuples(spans(length=40), spans(length=23)))
def test_the_two_readers_agree(arrays, name, box):
    tile = zarr_source(arrays[name]).tile(box).compute()

    np.testing.assert_array_equal(tile, arrays[name][box])


@pytest.mark.parametrize("name", DIRECT | ORDINARY)
def test_the_two_readers_give_one_result(arrays, name):
    A = dd.DualArray(arrays[name], arrays["plain"])
    with dask.config.set({"daskdual.direct-read": False}):
        read_by_zarr = dd.rccdsvd(A, rank=3)

    f = dd.rccdsvd(A, rank=3)

    assert_same_factors(f, read_by_zarr)


def peak_while_reading(array, *, direct):
    """The most bytes that are allocated while all of an array is read as one tile."""
    with dask.config.set({"daskdual.direct-read": direct}):
        source = zarr_source(array)
    tracemalloc.start()
    try:
        source.tile(source.whole).compute()
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    return peak


def test_compressed_chunks_take_less_memory_than_through_zarr(tmp_path):
    values = np.random.default_rng(0).standard_normal((800, 1_000))
    array = zarr.create_array(tmp_path, data=values, chunks=(100, 1_000))
    chunk_bytes = values.nbytes // 8

    direct = peak_while_reading(array, direct=True)

    assert direct < values.nbytes + 2 * chunk_bytes < peak_while_reading(array, direct=False)


def test_a_damaged_header_is_refused_before_its_size_is_set_aside(tmp_path):
    array = zarr.create_array(tmp_path, data=np.ones((4, 4)), chunks=(4, 4))
    zstd_magic = b"\x28\xb5\x2f\xfd"
    one_segment_with_long_size = b"\xe0"
    claim = (2**50).to_bytes(8, "little")
    empty_last_block = b"\x01\x00\x00"
    frame = zstd_magic + one_segment_with_long_size + claim + empty_last_block
    (tmp_path / "c/0/0").write_bytes(frame)

    with pytest.raises(dd.InputError, match=f"header claims {2**50:,} bytes for a chunk of 128"):
        dd.norm(dd.DualArray(array))


def test_a_worker_maps_a_plain_chunk_even_behind_from_zarr(arrays, monkeypatch):
    monkeypatch.setattr("daskdual.engine.sources.chunk_files.is_restarted_if_killed", lambda: True)
    x = da.from_zarr(str(arrays["plain"].store.root))
    one_chunk = np.s_[7:14, 0:5]

    tile = sources_of(x)[0].tile(one_chunk).compute()

    assert not tile.flags.owndata
    assert not tile.flags.writeable


def test_an_array_that_is_computed_from_a_store_cannot_be_read_in_parts(arrays):
    x = da.from_zarr(str(arrays["plain"].store.root))

    assert not sources_of(x + 0)[0].divisible


def test_a_shard_is_one_dask_chunk(arrays):
    A = dd.DualArray(arrays["sharded"], arrays["sharded"])

    assert A.standard.chunksize == (14, 10)


@pytest.mark.parametrize("direct", [True, False])
@pytest.mark.parametrize(
    "name", ["plain", "zstd", "gzip, crc32c", "blosc", "sharded", "sharded, plain", "index first"]
)
@pytest.mark.parametrize("kept_share", [0, 0.5])
def test_a_truncated_chunk_is_named(arrays, name, kept_share, direct, tmp_path):
    path = shutil.copytree(arrays[name].store.root, tmp_path / "a")
    chunk = path / "c/1/1"
    contents = chunk.read_bytes()
    chunk.write_bytes(contents[: int(kept_share * len(contents))])

    with (
        dask.config.set({"daskdual.direct-read": direct}),
        pytest.raises(dd.InputError, match=r"/a.* is corrupt or truncated"),
    ):
        dd.rccdsvd(dd.open_dual(path, path), rank=2)


def test_an_empty_shard_in_a_zip_file_is_named(arrays, tmp_path):
    directory = shutil.copytree(arrays["sharded"].store.root, tmp_path / "a")
    (directory / "c/1/1").write_bytes(b"")
    archive = shutil.make_archive(tmp_path / "a", format="zip", root_dir=directory)

    with pytest.raises(dd.InputError, match="the shard c/1/1 is empty"):
        dd.open_dual(archive, archive)


@pytest.mark.parametrize("direct", [True, False])
def test_a_store_that_is_gone_is_not_read_as_fill_values(arrays, direct, tmp_path):
    path = shutil.copytree(arrays["plain"].store.root, tmp_path / "a")
    A = dd.open_dual(path, path)
    shutil.rmtree(path)

    with (
        dask.config.set({"daskdual.direct-read": direct}),
        pytest.raises(FileNotFoundError, match="gone"),
    ):
        dd.norm(A)
