"""Sparse matrices and linear operators give what their dense forms give, at their own cost."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import daskdual as dd
from daskdual.dual import with_field
from daskdual.dual.table import Table
from daskdual.engine.sources.dask_arrays import is_sparse_view, sources_of
from daskdual.engine.sources.low_rank import low_rank_matrix
from daskdual.linalg.sparse import SparseTile
from tests.support.counts import log_counts
from tests.support.sparse import random_sparse, sparse_blocks, stored_as

RANK = 3
STEP = 1e-6


KINDS = {
    "csr": lambda X: X,
    "csc matrix": scipy.sparse.csc_matrix,
    "coo": scipy.sparse.coo_array,
    "lil": scipy.sparse.lil_array,
    "blocks of rows": lambda X: sparse_blocks(X, chunks=(25, -1)),
    "grid of blocks": lambda X: sparse_blocks(X, chunks=(25, 20), kind=scipy.sparse.csc_array),
    "stored csr": lambda X: stored_as(X, axis=0),
    "stored csc": lambda X: stored_as(X, axis=1),
    "operator": aslinearoperator,
}


def truncated(A):
    U, S, Vh = np.linalg.svd(A, full_matrices=False)
    return (U[:, :RANK] * S[:RANK]) @ Vh[:RANK]


def assert_truncates(f, X, dX):
    """Both parts are those of NumPy's truncated SVD, and of its central difference."""
    A = X.toarray()
    step = STEP * dX.toarray()
    rebuilt = f.compute().reconstruct()
    difference = (truncated(A + step) - truncated(A - step)) / (2 * STEP)
    np.testing.assert_allclose(rebuilt.standard, truncated(A), atol=1e-7)
    np.testing.assert_allclose(rebuilt.infinitesimal, difference, atol=1e-6)


def decomposed(A):
    return dd.rcdsvd(A, RANK, derivative=True, accuracy=1e-9, max_sweeps=30)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("shape", "dtype"), [((120, 45), float), ((45, 120), complex)])
def test_a_pair_agrees_with_finite_differences(kind, shape, dtype):
    X = random_sparse(shape, seed=0, dtype=dtype)
    dX = random_sparse(shape, seed=1, dtype=dtype)
    assert_truncates(decomposed((KINDS[kind](X), KINDS[kind](dX))), X, dX)


@pytest.mark.parametrize("kind", ["csr", "grid of blocks", "operator"])
def test_either_part_may_be_dense(kind):
    X = random_sparse((120, 45), seed=0)
    dX = random_sparse((120, 45), seed=1)
    assert_truncates(decomposed((KINDS[kind](X), dX.toarray())), X, dX)
    assert_truncates(decomposed((X.toarray(), KINDS[kind](dX))), X, dX)


@pytest.mark.parametrize("kind", ["blocks of rows", "stored csr", "stored csc"])
def test_on_worker_processes(kind, client):
    X = random_sparse((120, 45), seed=0)
    dX = random_sparse((120, 45), seed=1)
    assert_truncates(decomposed((KINDS[kind](X), dX)), X, dX)


@pytest.mark.parametrize("kind", ["csr", "stored csc", "operator"])
def test_the_other_functions_take_it(kind):
    X = random_sparse((120, 45), seed=0)
    dX = random_sparse((120, 45), seed=1)
    pair = KINDS[kind](X), KINDS[kind](dX)
    dense = X.toarray(), dX.toarray()
    f = dd.cdsvd(dense, rank=RANK)
    np.testing.assert_allclose(dd.cdsvd(pair, rank=RANK).S.infinitesimal, f.S.infinitesimal)
    np.testing.assert_allclose(dd.relative_errors(pair, f), dd.relative_errors(dense, f))
    np.testing.assert_allclose(dd.norm(dd.DualArray(*pair)), dd.norm(dd.DualArray(*dense)))
    np.testing.assert_allclose(dd.qr(pair)[1].standard, dd.qr(dense)[1].standard, atol=1e-12)
    assert_truncates(dd.jvp(f, *pair, accuracy=1e-9, max_sweeps=30), X, dX)
    left, right = dd.vjp(f, pair[0], S=np.ones(RANK))
    np.testing.assert_allclose(np.vdot(left @ right.T, dense[1]), f.S.infinitesimal.sum())


@pytest.mark.parametrize("kind", ["csr", "operator"])
def test_a_matrix_in_memory_gives_factors_in_memory(kind):
    f = dd.rcdsvd((KINDS[kind](random_sparse((120, 45), seed=0)), np.ones((120, 45))), RANK)
    assert isinstance(f.U.standard, np.ndarray)


def test_a_floor_of_noise_converges_at_the_defaults():
    X = log_counts(cells=3000, genes=300, filled=0.08)
    expected = np.linalg.svd(X.toarray().astype(float), compute_uv=False)[:40]
    np.testing.assert_allclose(dd.rcdsvd(X, 40).S.standard, expected, rtol=1e-5)


def huge(cells=200_000, genes=50_000):
    """A diagonal matrix that would take 80 GB if it were dense, with σ_j = 1 / j²."""
    return scipy.sparse.diags_array(1 / np.arange(1, genes + 1) ** 2, shape=(cells, genes))


@pytest.mark.parametrize("kind", ["csr", "stored csr", "stored csc"])
@pytest.mark.parametrize("transposed", [False, True])
def test_nothing_is_made_dense(kind, transposed):
    A = dd.DualArray(KINDS[kind](huge()))
    A = A.T if transposed else A
    assert dd.plan(A, rank=2).passes[0].bytes < 2**21
    tracemalloc.start()
    try:
        f = dd.rcdsvd(A, rank=2, oversampling=4)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(f.S.standard, [1, 1 / 4])
    assert peak < 2**28


def test_a_direction_of_two_factors_costs_only_those():
    X = huge()
    left = np.arange(X.shape[0])
    right = np.ones(X.shape[1])
    f = dd.rcdsvd(X, rank=2, oversampling=4)
    derivative = dd.jvp(f, X, (left, right))
    np.testing.assert_allclose(derivative.S.infinitesimal, [0, 1], atol=1e-3)
    assert low_rank_matrix(*sources_of(left[:, None], right[:, None])).nbytes < 2**21


OPERATIONS = {
    "a range of rows": lambda A: A[7:100:2],
    "a mask of rows": lambda A: A[np.arange(A.shape[0]) % 60 < 11],
    "rows and columns": lambda A: A[5:, [1, 2, 30, -1]],
    "columns of a transpose": lambda A: A.T[:, 3:],
    "a multiple": lambda A: -(2j * A) / np.float32(3),
}


@pytest.mark.parametrize("kind", ["csr", "grid of blocks", "stored csr", "stored csc"])
@pytest.mark.parametrize("operation", OPERATIONS)
def test_selections_and_multiples_stay_sparse(kind, operation):
    X = random_sparse((120, 45), seed=0)
    dX = random_sparse((120, 45), seed=1, dtype=np.float32)
    A = OPERATIONS[operation](dd.DualArray(KINDS[kind](X), KINDS[kind](dX)))
    expected = OPERATIONS[operation](dd.DualArray(X.toarray(), dX.toarray()))
    assert is_sparse_view(A.standard)
    assert is_sparse_view(A.infinitesimal)
    np.testing.assert_allclose(A.standard, expected.standard)
    f = decomposed(dd.centered(A))
    exact = dd.cdsvd(dd.centered(expected), rank=RANK)
    np.testing.assert_allclose(f.S.standard, exact.S.standard)
    np.testing.assert_allclose(f.S.infinitesimal, exact.S.infinitesimal, atol=1e-8)


@pytest.mark.parametrize("kind", ["csr", "stored csr", "operator"])
@pytest.mark.parametrize(
    "index",
    [3, [5, 1, 5], np.s_[::-1], np.s_[:, [9, 2]], np.s_[:, [2, 2]], np.s_[..., 2], np.s_[4:4]],
    ids=str,
)
def test_any_index_gives_what_numpy_gives(kind, index):
    X = random_sparse((120, 45), seed=0)
    selection = dd.DualArray(KINDS[kind](X))[index].compute()
    np.testing.assert_array_equal(selection.standard, X.toarray()[index])


def test_a_product_with_a_dual_matrix_agrees_with_the_dense_one():
    A = dd.centered((random_sparse((120, 45), seed=0), random_sparse((120, 45), seed=1)))
    B = dd.DualArray(*np.random.default_rng(0).normal(size=(2, 45, 2)))
    for thin in (B, B[:, 0], 1j * B):
        product = A @ thin
        expected = A.compute() @ thin
        assert isinstance(product.standard, np.ndarray)
        np.testing.assert_allclose(product.standard, expected.standard, atol=1e-12)
        np.testing.assert_allclose(product.infinitesimal, expected.infinitesimal, atol=1e-12)


@pytest.mark.parametrize("kind", ["csr", "stored csr"])
def test_a_transpose_is_centred_by_its_stored_entries(kind, monkeypatch):
    X = random_sparse((120, 45), seed=0)
    for forming in ("rows", "columns", "__array__"):
        monkeypatch.setattr(SparseTile, forming, None)
    A = dd.centered(dd.DualArray(KINDS[kind](X)).T)
    f = dd.rcdsvd(A, rank=1, oversampling=44, power_iterations=0)
    dense = X.toarray().T
    np.testing.assert_allclose(f.S.standard, np.linalg.norm(dense - dense.mean(axis=0), 2))


@pytest.mark.parametrize("method", ["compute", "persist"])
def test_a_matrix_too_large_to_be_dense_is_not_formed(method, monkeypatch):
    A = dd.DualArray(random_sparse((120, 45), seed=0))
    monkeypatch.setattr("daskdual.arrays.limits.MEMORY_LIMIT", 2**15)
    with pytest.raises(dd.TooLargeError, match="5,400 entries if made dense"):
        getattr(A, method)()


def test_parts_in_other_orders_of_columns_stay_sparse():
    X = random_sparse((120, 45), seed=0)
    names = np.arange(45).astype(str)
    backwards = with_field(dd.DualArray(stored_as(X[:, ::-1], axis=0)), Table(columns=names[::-1]))
    A = dd.DualArray(with_field(dd.DualArray(X), Table(columns=names)), backwards)
    assert is_sparse_view(A.infinitesimal)
    np.testing.assert_array_equal(A.infinitesimal, X.toarray())


def test_a_plan_allows_for_the_fullest_rows():
    full_rows = scipy.sparse.csr_array(np.ones((1000, 100)))
    X = scipy.sparse.vstack([scipy.sparse.csr_array((99_000, 100)), full_rows], format="csr")
    view = stored_as(X, axis=0)
    source = view.dask.layers[view.name].source
    assert source.size_of((1000, 100)) >= full_rows.data.nbytes + full_rows.indices.nbytes
    assert source.nbytes < 2 * source.size_of((1000, 100))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**16), axis=st.integers(0, 1), in_memory=st.booleans())
def test_unsorted_and_repeated_indices_are_summed_and_left_as_they_were(seed, axis, in_memory):
    generator = np.random.default_rng(seed)
    shape = tuple(generator.integers(2, 9, size=2))
    indptr = np.append(0, np.cumsum(generator.integers(0, 12, size=shape[axis])) + 1)
    indices = generator.integers(shape[1 - axis], size=indptr[-1])
    data = generator.integers(100, 127, size=indptr[-1]).astype(np.int8)  # whose sums overflow
    kind = [scipy.sparse.csr_array, scipy.sparse.csc_array][axis]
    X = kind((data.copy(), indices.copy(), indptr), shape=shape)
    dense = kind((data.astype(float), indices.copy(), indptr.copy()), shape=shape).toarray()

    f = dd.rcdsvd(X if in_memory else stored_as(X, axis), rank=1)
    np.testing.assert_allclose(f.S.standard, np.linalg.norm(dense, 2))
    np.testing.assert_allclose(f.norms[0], np.linalg.norm(dense))
    np.testing.assert_array_equal(X.indices, indices)


@pytest.mark.parametrize("form", ["coo", "csr", "stored"])
def test_a_repeated_true_stays_one(form):
    X = scipy.sparse.csr_array((np.ones(4, bool), [1, 1, 0, 1], [0, 3, 4]), shape=(2, 2))

    A = dd.DualArray(stored_as(X, axis=0) if form == "stored" else X.asformat(form))

    np.testing.assert_array_equal(A.standard, [[1, 1], [0, 1]])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"indices": np.array([0, 1, 3])}, "'X' has the index 3, but 3 columns"),
        ({"indices": np.array([0, -1, 2])}, "'X' has the index -1"),
        ({"indices": np.array([0, 1])}, r"indices of shape \(2,\)"),
        ({"indptr": np.array([0, 2, 1, 3])}, "do not rise from 0"),
        ({"indptr": np.array([0, 1, 2, 4])}, "end at 4, but it stores 3 entries"),
        ({"indptr": np.array([0, 1, 3])}, "not 4 integers"),
        ({"data": np.array([1, np.nan, 1])}, "a NaN at row 1, column 1"),
    ],
)
def test_a_damaged_matrix_is_named(arrays, message):
    with pytest.raises(dd.InputError, match=message):
        dd.rcdsvd(stored_as(scipy.sparse.eye_array(3), axis=0, **arrays), rank=1)


def test_an_index_outside_a_matrix_in_memory_is_refused():
    X = scipy.sparse.eye_array(3, format="csc")
    X.indices[1] = 10**6
    with pytest.raises(dd.InputError, match="the index 1000000, but 3 rows"):
        dd.rcdsvd(X, rank=1)


def test_sparse_blocks_that_were_declared_dense_are_read_all_the_same():
    X = random_sparse((120, 45), seed=0).toarray()
    blocks = da.from_array(X, chunks=(25, -1)).map_blocks(scipy.sparse.csr_matrix, meta=X[:0, :0])
    np.testing.assert_allclose(dd.rcdsvd(blocks, rank=1).S.standard, np.linalg.norm(X, 2))


def test_factors_that_no_machine_holds_are_refused_at_once():
    with pytest.raises(dd.TooLargeError, match=r"holding the dense factors .* lower the rank"):
        dd.cdsvd(scipy.sparse.eye_array(2_000_000, 1_000_000))
