"""`centered` against dense NumPy and finite differences, and what it refuses."""

import tracemalloc
from functools import partial

import dask
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import daskdual as dd
from daskdual.dual import is_ordinary
from daskdual.dual.table import table_of
from daskdual.engine.execution.progress import listening
from daskdual.linalg.sparse import SparseTile
from daskdual.tables import moments, tiles
from tests.support.assertions import assert_close, tolerance
from tests.support.centering import KINDS, central_difference, dense_centered, samples
from tests.support.derivatives import TIGHT, assert_adjoint, cotangents
from tests.support.matrices import DTYPES, H, gaussian


@pytest.fixture
def small_blocks(monkeypatch):
    """Cut even a small tile into several blocks, or slabs of stored entries."""
    monkeypatch.setattr(tiles, "BLOCK_ENTRIES", 200)
    monkeypatch.setattr(tiles, "BLOCK_COLUMNS", 8)
    monkeypatch.setattr(moments, "SLAB_ENTRIES", 100)
    monkeypatch.setattr(moments, "SLAB_ASPECT", 1)


def singular_values(X):
    return np.linalg.svd(X, compute_uv=False)


@settings(max_examples=30)
@given(
    shape=st.tuples(st.integers(3, 50), st.integers(1, 30)),
    kinds=st.tuples(st.sampled_from(list(KINDS)), st.sampled_from(list(KINDS))),
    dtype=st.sampled_from(DTYPES),
    standardize=st.booleans(),
    gaps=st.sampled_from([0, 0.2]),
)
def test_any_pair_is_centred_as_numpy_does_it(shape, kinds, dtype, standardize, gaps):
    X = samples(*shape, dtype=dtype, gaps=gaps)
    dX = samples(*shape, dtype=dtype, seed=1)
    expected = dense_centered(X, standardize)
    change = central_difference(partial(dense_centered, standardize=standardize), X, dX)
    pair = (KINDS[kinds[0]](X), KINDS[kinds[1]](dX))

    A = dd.centered(pair, standardize=standardize, gaps="mean")
    formed = A.compute()

    assert formed.dtype == dtype
    assert table_of(A).filled == np.isnan(X).sum()
    assert_close(formed.standard, expected, tol=tolerance(dtype))
    assert_close(formed.infinitesimal, change, tol=max(tolerance(dtype), 1e-6))


@pytest.mark.half_slow
@pytest.mark.parametrize("shape", [(60, 14), (14, 40)])
@pytest.mark.parametrize(
    ("kinds", "dtype", "standardize", "gaps"),
    [
        (("numpy", "numpy"), "float64", False, 0),
        (("numpy", "numpy"), "complex128", True, 0.1),
        (("csr", "csr"), "float64", False, 0),
        (("csr", "csc"), "float64", True, 0),
        (("csc", "blocks"), "complex128", True, 0.1),
        (("dask", "columns"), "float64", True, 0),
        (("csr", "numpy"), "float64", True, 0.1),
        (("numpy", "csr"), "complex128", False, 0.1),
    ],
)
def test_the_modes_have_the_derivatives_of_the_whole_pca(
    shape, kinds, dtype, standardize, gaps, small_blocks
):
    X = samples(*shape, dtype=dtype, gaps=gaps)
    dX = samples(*shape, dtype=dtype, seed=1)
    pair = (KINDS[kinds[0]](X), KINDS[kinds[1]](dX))

    def invariants(X):
        """The leading singular values, and the projectors on the first vector of each side."""
        U, S, Vh = np.linalg.svd(dense_centered(X, standardize))
        return np.r_[S[:3], (U[:, :1] @ H(U[:, :1])).ravel(), (H(Vh[:1]) @ Vh[:1]).ravel()]

    A = dd.centered(pair, standardize=standardize, gaps="mean")
    U, S, V = dd.rcdsvd(A, rank=3, oversampling=4, derivative=True, **TIGHT).compute()

    found = [S, U[:, :1] @ U[:, :1].H, V[:, :1] @ V[:, :1].H]
    standard = np.concatenate([each.standard.ravel() for each in found])
    infinitesimal = np.concatenate([each.infinitesimal.ravel() for each in found])
    assert_close(standard, invariants(X), tol=1e-10)
    assert_close(infinitesimal, central_difference(invariants, X, dX), tol=1e-6)


@pytest.mark.parametrize("kind", ["numpy", "csr"])
def test_the_means_and_the_deviations_are_dual_numbers(kind, small_blocks):
    X = samples(70, 20, dtype="complex128")
    dX = samples(70, 20, dtype="complex128", seed=1)

    A = dd.centered((KINDS[kind](X), KINDS[kind](dX)), standardize=True)

    table = table_of(A)
    change = central_difference(partial(np.std, axis=0), X, dX)
    assert_close(table.means.standard, X.mean(axis=0), tol=1e-14)
    assert_close(table.means.infinitesimal, dX.mean(axis=0), tol=1e-14)
    assert_close(table.deviations.standard, X.std(axis=0), tol=1e-14)
    assert_close(table.deviations.infinitesimal, change, tol=1e-7)
    assert dd.norm(A).standard == pytest.approx(np.sqrt(X.size))


@pytest.mark.parametrize("kind", ["numpy", "csr"])
def test_vjp_is_the_adjoint_of_jvp(kind):
    X = samples(60, 14)
    dX = samples(60, 14, seed=1)
    A = dd.centered((KINDS[kind](X), KINDS[kind](dX)), standardize=True)
    f = dd.rcdsvd(A.standard, rank=3, **TIGHT)
    bars = cotangents(f)

    derivative = dd.jvp(f, A.standard, A.infinitesimal, **TIGHT)
    gradient = dd.vjp(f, A.standard, **bars, **TIGHT)

    def leading_values(X):
        return singular_values(dense_centered(X, standardize=True))[:3]

    expected = central_difference(leading_values, X, dX)
    assert_close(derivative.S.infinitesimal, expected, tol=1e-6)
    assert_adjoint(derivative, bars, gradient, A.infinitesimal.compute(), tol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(60, 14), (14, 60)])
def test_jvp_warns_only_of_a_direction_that_was_not_centred(shape, dtype, logged):
    X = samples(*shape).astype(dtype)
    dX = samples(*shape, seed=1).astype(dtype)
    A = dd.centered((X, dX))
    f = dd.rcdsvd(A, rank=3)

    dd.jvp(f, A, A.infinitesimal)
    assert not logged()
    dd.jvp(f, A, dX)
    assert "no change to a centred table" in logged()


def test_the_gradient_by_the_raw_table_is_that_of_vjp_less_its_means():
    X = samples(60, 14)
    dX = samples(60, 14, seed=1)
    A = dd.centered((X, dX))
    f = dd.rcdsvd(A, rank=3, derivative=True, **TIGHT)
    bars = cotangents(f)

    left, right = dd.vjp(f, A, **bars, **TIGHT)

    assert_adjoint(f, bars, (left - left.mean(axis=0), right), dX, tol=1e-9)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("kind", ["numpy", "dask", "csr"])
def test_an_offset_of_a_million_in_single_precision_loses_nothing(kind, standardize):
    X = (samples(200, 12) + 1e6).astype(np.float32)
    expected = dense_centered(X, standardize)

    A = dd.centered(KINDS[kind](X), standardize=standardize)
    f = dd.rcdsvd(A, rank=4)

    assert is_ordinary(A)
    assert f.S.dtype == np.float32
    assert_close(table_of(f).means.standard, X.mean(axis=0, dtype=float), tol=1e-15)
    assert_close(A.standard, expected, tol=3e-7)
    assert_close(f.S.standard, singular_values(expected)[:4], tol=2e-6)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize("kind", ["dask", "csr"])
def test_values_whose_squares_are_out_of_range_are_standardised(kind, scale):
    X = samples(40, 6)
    dX = samples(40, 6, seed=1)
    expected = dd.centered((X, dX), standardize=True).compute()

    A = dd.centered((KINDS[kind](X * scale), KINDS[kind](dX * scale)), standardize=True).compute()

    assert_close(A.standard, expected.standard, tol=1e-13)
    assert_close(A.infinitesimal, expected.infinitesimal, tol=1e-13)


def test_a_sparse_pair_of_two_dtypes_is_never_formed(monkeypatch):
    X = samples(300, 200, dtype="float32", gaps=0.01)
    pair = (scipy.sparse.csr_array(X), scipy.sparse.csr_array(samples(300, 200, seed=1) > 0))
    for method in ("rows", "columns", "__array__"):
        monkeypatch.setattr(SparseTile, method, None)
    monkeypatch.setattr(scipy.sparse.csr_array, "toarray", None)

    f = dd.rcdsvd(dd.centered(pair, standardize=True, gaps="mean"), rank=2, power_iterations=1)

    assert isinstance(f.U.standard, np.ndarray)


def test_a_matrix_in_memory_is_not_copied(monkeypatch):
    monkeypatch.setattr("daskdual.engine.planning.layouts.CPU_COUNT", 1000)  # for one panel
    X = gaussian(np.random.default_rng(0), (30_000, 300), dtype="float32")
    X += 100
    X[:, 0] *= 5
    dd.rcdsvd(dd.centered(X[:50]), rank=1)  # for the imports

    tracemalloc.start()
    A = dd.centered(X)
    dd.relative_errors(A, dd.rcdsvd(A, rank=1))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()

    assert peak < X.nbytes * 0.7


def test_a_table_keeps_its_labels():
    frame = pd.DataFrame(samples(4, 3), index=list("wxyz"), columns=list("abc"))

    table = table_of(dd.rcdsvd(dd.centered(frame), rank=2))

    assert list(table.rows) == list("wxyz")
    assert list(table.columns) == list("abc")


def test_one_pass_surveys_both_parts():
    labels = set()

    with listening(lambda label, done, total: labels.add(label)):
        dd.centered((KINDS["dask"](samples(50, 9)), samples(50, 9, seed=1)), standardize=True)

    assert labels == {"pass 1 of 1: means"}


def test_a_linear_operator_is_centred_by_one_product():
    X = samples(40, 9, dtype="complex128")
    dX = samples(40, 9, seed=1)

    f = dd.rcdsvd(dd.centered((aslinearoperator(X), dX)), rank=2, **TIGHT)

    change = central_difference(lambda X: singular_values(dense_centered(X))[:2], X, dX)
    assert_close(f.S.standard, singular_values(dense_centered(X))[:2], tol=1e-10)
    assert_close(f.S.infinitesimal, change, tol=1e-6)
    with pytest.raises(dd.InputError, match="neither its deviations nor its gaps"):
        dd.centered(aslinearoperator(X), standardize=True)


@pytest.mark.parametrize("kind", ["numpy", "csr"])
def test_a_centred_matrix_can_be_standardised(kind):
    X = samples(40, 9)

    f = dd.rcdsvd(dd.centered(dd.centered(KINDS[kind](X)), standardize=True), rank=3)

    assert_close(f.S.standard, singular_values(dense_centered(X, standardize=True))[:3], tol=1e-10)


@pytest.mark.parametrize("decompose", [dd.rcdsvd, dd.cdsvd])
def test_the_trace_of_the_means_is_no_mode(decompose):
    A = dd.centered(samples(6, 30) + 1e9)

    with pytest.warns(dd.RankWarning):
        assert decompose(A, rank=6).rank == 5


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("kind", ["dask", "csr"])
def test_a_constant_column_is_divided_by_one(kind, dtype, logged):
    X = samples(50, 5, dtype=dtype)
    X[:, :3] = [0, 0.1, 1e20]
    X[::2, 2] = np.nextafter(X[0, 2], X.dtype.type(0))
    dX = samples(50, 5, dtype=dtype, seed=1)
    dX[:, :3] = 0.3

    A = dd.centered((KINDS[kind](X), dX), standardize=True)

    assert (table_of(A).deviations.standard[:3] == 1).all()
    assert not A[:, :3].compute().standard.any()
    assert not A[:, :3].compute().infinitesimal.any()
    assert "1 column taken for constant" in logged()


def test_a_constant_column_that_a_change_moves_has_no_derivative():
    X = samples(20, 4)
    X[:, 2] = 7

    with pytest.raises(dd.ExistenceError, match=r"column 2 .* is constant"):
        dd.centered((X, samples(20, 4, seed=1)), standardize=True)


@pytest.mark.parametrize("kind", ["numpy", "csr"])
def test_a_change_in_a_gap_is_ignored(kind):
    X = samples(30, 6, gaps=0.2)
    dX = samples(30, 6, seed=1)
    expected = dd.centered((X, dX), gaps="mean").compute()
    dX[np.isnan(X)] = np.nan

    A = dd.centered((KINDS[kind](X), KINDS[kind](dX)), gaps="mean")

    assert_close(A.infinitesimal, expected.infinitesimal, tol=1e-14)


@pytest.mark.parametrize("kind", ["numpy", "dask", "csc"])
@pytest.mark.parametrize(
    ("part", "value", "gaps", "message"),
    [
        (0, np.nan, "error", 'standard part has a NaN at row 25, column 41 .*gaps="mean"'),
        (0, -np.inf, "mean", "standard part has an infinity at row 25, column 41 "),
        (1, np.nan, "mean", "infinitesimal part has a NaN at row 25, column 41 "),
    ],
)
def test_the_first_fault_is_named(kind, part, value, gaps, message, small_blocks):
    pair = [samples(30, 45), samples(30, 45, seed=1)]
    pair[part][[25, 25, 26], [41, 44, 0]] = value

    with dask.config.set({"daskdual.tile-size": 2000}), pytest.raises(dd.InputError, match=message):
        dd.centered(tuple(map(KINDS[kind], pair)), gaps=gaps)


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        ([[1, np.nan], [2, np.nan]], {"gaps": "mean"}, "column 1 .* has no values"),
        ([[1, 2, 3]], {}, "1 sample"),
        ([1, 2, 3], {}, "expected a matrix"),
        ([[1e308], [1.5e308]], {}, "overflow"),
        (np.float32([[0], [1e-40]]), {"standardize": True}, "underflows float32"),
        (np.eye(2), {"gaps": "interpolate"}, "gaps must be 'error' or 'mean'"),
        (np.eye(2), {"standardize": "mean"}, "standardize must be True or False"),
    ],
)
def test_what_cannot_be_centred_is_refused(X, options, message):
    with pytest.raises(dd.InputError, match=message):
        dd.centered(X, **options)
