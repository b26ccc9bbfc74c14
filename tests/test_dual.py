"""Dual arrays: their arithmetic, their norms, and their life as Dask collections."""

import operator
import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import zarr

import daskdual as dd
from tests.support.assertions import assert_close
from tests.support.matrices import H, chunked, full
from tests.support.references import parts

OPERATORS = [operator.add, operator.sub, operator.mul, operator.truediv, operator.matmul]
KINDS = ["numpy", "dask"]
STEP = 1e-6  # of central differences


def as_kind(A, kind):
    """A dual array as it is for "numpy", or in small chunks for "dask"."""
    return chunked(A, chunks=3) if kind == "dask" else A


def moved(A, step):
    """The plain array A_s + step A_i."""
    return A.standard + step * A.infinitesimal


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("operation", OPERATORS)
def test_arithmetic_gives_the_value_and_its_derivative(operation, dtype, kind):
    A = full(5, 5, dtype=dtype, seed=1)
    B = full(5, 5, dtype=dtype, seed=2) + 4  # no divisor is near zero
    ahead = operation(moved(A, STEP), moved(B, STEP))
    behind = operation(moved(A, -STEP), moved(B, -STEP))

    value, derivative = parts(operation(as_kind(A, kind), as_kind(B, kind)))

    assert_close(value, operation(A.standard, B.standard), tol=1e-14)
    assert_close(derivative, (ahead - behind) / (2 * STEP), tol=1e-8)


@pytest.mark.parametrize("to_array", [np.asarray, da.from_array])
@pytest.mark.parametrize("operation", OPERATORS)
def test_a_plain_array_on_either_side_has_no_infinitesimal_part(operation, to_array):
    A = full(4, 4)
    values = np.arange(1.0, 17).reshape(4, 4)
    as_dual = dd.DualArray(values, 0 * values)

    on_the_right = operation(A, to_array(values))
    on_the_left = operation(to_array(values), A)

    assert_close(parts(on_the_right), parts(operation(A, as_dual)), tol=1e-14)
    assert_close(parts(on_the_left), parts(operation(as_dual, A)), tol=1e-14)


def test_scalars_keep_single_precision():
    A = full(2, 2, dtype="float32")

    assert (2.0 * A / 3 - 1).dtype == np.float32


@pytest.mark.parametrize("kind", KINDS)
def test_adjoint_and_indexing(kind):
    A = full(5, 4, dtype="complex128")
    expected = [H(part)[1:3, 2:] for part in parts(A)]

    corner = as_kind(A, kind).H[1:3, 2:]

    assert_close(parts(corner), expected, tol=0)


def test_only_a_lazy_array_is_a_dask_collection():
    A = full(6, 4)

    assert dask.is_dask_collection(chunked(A, chunks=2) * 2)
    assert not dask.is_dask_collection(A)


def test_dask_computes_it_beside_other_things():
    A = full(6, 4)
    lazy = chunked(A, chunks=2) * 2

    computed, untouched, total = dask.compute(lazy, A, da.ones(3).sum())

    assert isinstance(computed.standard, np.ndarray)
    assert_close(parts(computed), parts(A * 2), tol=0)
    assert untouched is A
    assert total == 3


def test_dask_persists_it():
    A = full(6, 4)

    (persisted,) = dask.persist(chunked(A, chunks=2) * 2)

    for block in persisted.standard.dask.values():
        assert isinstance(block, np.ndarray)
    assert_close(parts(persisted), parts(A * 2), tol=0)


def test_persisting_computing_and_pickling_keep_its_values():
    A = full(6, 4)
    lazy = chunked(A, chunks=2) * 2
    expected = parts(A * 2)

    assert_close(parts(lazy.persist()), expected, tol=0)
    assert_close(parts(lazy.compute()), expected, tol=0)
    assert_close(parts(pickle.loads(pickle.dumps(lazy))), expected, tol=0)


def test_its_token_follows_its_values():
    A = full(6, 4)

    token = dask.base.tokenize(chunked(A, chunks=2) * 2)

    assert token == dask.base.tokenize(chunked(A, chunks=2) * 2)
    assert token != dask.base.tokenize(chunked(A, chunks=2) * 3)


def test_dask_computes_a_part_from_which_the_other_is_derived():
    A_s, A_i = np.random.default_rng(0).uniform(1, 2, size=(2, 4, 4))
    A = chunked(dd.DualArray(A_s, A_i), chunks=2)
    cases = [
        (A / 2, [A_s / 2, A_i / 2]),
        (2 / A, [2 / A_s, -2 * A_i / A_s**2]),
    ]

    for lazy, expected in cases:
        for function in (dask.compute, dask.persist, dask.optimize):
            (found,) = function(lazy)
            np.testing.assert_allclose([found.standard, found.infinitesimal], expected)


def test_zarr_and_mixed_parts_are_lazy():
    A = full(6, 4)

    mixed = dd.DualArray(zarr.array(A.standard, chunks=(2, 4)), A.infinitesimal)

    assert isinstance(mixed.infinitesimal, da.Array)
    assert_close(parts(mixed), parts(A), tol=0)


@pytest.mark.parametrize(
    ("standard", "infinitesimal", "words"),
    [
        pytest.param(np.ones((2, 3)), np.ones((3, 2)), "must be equal", id="two shapes"),
        pytest.param(np.ones((2, 2, 2)), np.ones((2, 2, 2)), "at most two axes", id="three axes"),
        pytest.param(np.array([["a"]]), np.ones((1, 1)), "real or complex", id="text"),
        pytest.param("in.zarr", "in.zarr", "got a str", id="paths"),
        pytest.param(np.ones((1, 1)), None, "got a NoneType", id="None"),
        pytest.param([[1, 2], [3]], [[1, 2], [3]], "rectangular", id="ragged"),
        pytest.param(np.ma.masked_equal(np.eye(2), 0), np.eye(2), "masked", id="masked"),
    ],
)
def test_bad_parts_are_named(standard, infinitesimal, words):
    with pytest.raises(ValueError, match=words) as caught:
        dd.DualArray(standard, infinitesimal)

    assert isinstance(caught.value, dd.DaskDualError)


@pytest.mark.parametrize("operation", [operator.add, operator.matmul])
def test_mismatched_operands_are_named(operation):
    with pytest.raises(dd.InputError, match=r"\(2, 3\) and \(4, 5\)"):
        operation(full(2, 3), full(4, 5))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("scale", [1, 1e200, 1e-200])
def test_the_norm_is_the_ordinary_one_with_its_derivative(kind, scale):
    A = full(7, 9, dtype="complex128")
    ahead = np.linalg.norm(moved(A, STEP))
    behind = np.linalg.norm(moved(A, -STEP))
    expected = [scale * np.linalg.norm(A.standard), scale * (ahead - behind) / (2 * STEP)]

    norm = dd.norm(as_kind(A * scale, kind))

    np.testing.assert_allclose(norm, expected, rtol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_the_quasi_metric_follows_its_definition(kind):
    A = full(7, 5, dtype="complex128", seed=1)
    B = full(7, 5, dtype="complex128", seed=2)
    standard_distance, infinitesimal_distance = map(np.linalg.norm, parts(A - B))
    expected = [standard_distance, infinitesimal_distance**2 / (2 * standard_distance)]

    assert_close(dd.quasi_metric(as_kind(A, kind), B), expected, tol=1e-14)


@pytest.mark.parametrize("kind", KINDS)
def test_between_equal_standard_parts_the_distance_is_infinitesimal(kind):
    A = full(7, 5, dtype="complex128", seed=1)
    B = dd.DualArray(A.standard, full(7, 5, dtype="complex128", seed=2).infinitesimal)
    expected = [0, np.linalg.norm(A.infinitesimal - B.infinitesimal)]

    assert_close(dd.quasi_metric(as_kind(A, kind), B), expected, tol=1e-14)
    assert_close(dd.norm(as_kind(A - B, kind)), expected, tol=1e-14)
