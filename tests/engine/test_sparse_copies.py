"""The decoded copy of a sparse matrix holds its stored entries."""

from dataclasses import replace
from unittest import mock

import numpy as np
import zarr

import daskdual as dd
from daskdual.engine.passes.decoded_copy import SparseCopy
from daskdual.engine.sources.dask_arrays import source_array, sources_of
from daskdual.engine.sources.source import memory_source
from daskdual.engine.sources.sparse import sparse_source
from daskdual.engine.sources.zarr_arrays import zarr_source
from daskdual.linalg.sparse import SparseTile
from tests.support.sparse import random_sparse, stored_as

RANK = 3


def test_a_copy_of_a_sparse_tile_is_mapped_and_not_formed(tmp_path):
    X = random_sparse((120, 45), seed=0)
    copy = SparseCopy(directory=tmp_path, dtype=X.dtype)
    copy.write((0,), SparseTile(X))
    tile = copy.read((0,))
    np.testing.assert_array_equal(np.asarray(tile), X.toarray())
    assert not tile.matrix.data.flags.writeable
    assert copy.file((0,)).stat().st_size < X.toarray().nbytes / 3


def test_a_part_that_is_cast_can_be_copied(small_tiles):
    X = random_sparse((120, 45), seed=0, dtype=np.float32)
    dX = random_sparse((120, 45), seed=1)
    (source,) = sources_of(stored_as(X, axis=0))
    pair = source_array(replace(source, slow_to_read=True), name="slow"), dX

    assert dd.plan(pair, RANK, power_iterations=8).copy == "memory"
    f = dd.rcdsvd(pair, RANK, power_iterations=8)
    expected = dd.rcdsvd((X.toarray(), dX.toarray()), RANK, power_iterations=8)
    np.testing.assert_allclose(f.S.standard, expected.S.standard)
    np.testing.assert_allclose(f.S.infinitesimal, expected.S.infinitesimal)


def test_a_centred_matrix_is_swept_from_a_copy_on_disk(small_tiles, tmp_path):
    X = random_sparse((120, 45), seed=0)
    values = zarr.create_array(tmp_path / "data.zarr", data=X.data, chunks=(200,))
    source = sparse_source(
        data=zarr_source(values),
        indices=memory_source(X.indices),
        indptr=memory_source(X.indptr),
        shape=X.shape,
        axis=0,
        name="'X'",
    )
    A = dd.centered(source_array(source, name="stored"))
    dense = X.toarray()

    with mock.patch.object(SparseCopy, "_map", autospec=True, side_effect=SparseCopy._map) as maps:
        f = dd.rcdsvd(A, RANK, power_iterations=1, checkpoint=tmp_path / "checkpoint")

    assert maps.called
    expected = dd.rcdsvd(dense - dense.mean(axis=0), RANK, power_iterations=1)
    np.testing.assert_allclose(f.S.standard, expected.S.standard)
