"""The arithmetic of dual arrays and dual numbers: each operation is right, or raises."""

import math
import operator
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskdual as dd
from daskdual.dual import is_ordinary
from tests.support.assertions import assert_close, nothing_computed
from tests.support.matrices import chunked, full
from tests.support.references import central_difference, parts

# Each is written once, and runs on dual arrays and on NumPy's alike.
EXPRESSIONS = {
    "whole power": lambda a, b: a**3 - b**-2,
    "root": lambda a, b: a**0.5 + np.sqrt(b),
    "dual exponent": lambda a, b: a**b,
    "plain base": lambda a, b: 2**a + np.arange(1.0, 4) ** b,
    "sum": lambda a, b: a.sum() * b.sum(axis=0) + np.sum(a, 1, keepdims=True),
    "mean": lambda a, b: a - a.mean(axis=-1, keepdims=True) + np.mean(b),
    "conjugate": lambda a, b: a.conj() * np.conj(b),
    "real and imaginary": lambda a, b: a.real * np.imag(b) + np.real(b) - a.imag,
    "absolute": lambda a, b: abs(a - 5) + np.abs(-b),
    "signs": lambda a, b: +a + np.negative(b),
    "exponential": lambda a, b: np.exp(a) * np.log(b),
    "NumPy on the left": lambda a, b: np.float64(2) / a - np.ones(3) * b + np.int64(3) ** a,
    "NumPy's names": lambda a, b: np.matmul(np.square(a), np.transpose(np.reciprocal(b))),
    "rows": lambda a, b: sum(a) / len(b),
}
COMPARISONS = [operator.eq, operator.ne, operator.lt, operator.le, operator.gt, operator.ge]
OPERATORS = [operator.add, operator.sub, operator.mul, operator.truediv, operator.pow]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("name", EXPRESSIONS)
@pytest.mark.half_slow
def test_an_expression_gives_its_value_and_its_derivative(name, dtype, seed):
    a = full(4, 3, dtype=dtype, seed=seed) / 4 + 2
    b = full(4, 3, dtype=dtype, seed=seed + 10) / 4 + 2
    value, derivative = central_difference(EXPRESSIONS[name], a, b)
    if seed == 0:
        a = chunked(a, chunks=(2, 3))

    with nothing_computed():
        found = EXPRESSIONS[name](a, b)

    assert_close(found.standard, value, tol=1e-13)
    assert_close(found.infinitesimal, derivative, tol=1e-7)


@pytest.mark.parametrize("operation", OPERATORS)
def test_a_dual_number_calculates_as_an_array_of_one_entry(operation):
    x = dd.DualNumber(1.5, -0.5)
    numbers = [2, np.float32(2), dd.DualNumber(2, 3)]
    arrays = [np.array([2.0, 3]), np.ma.array([2.0, 3]), da.ones(2), full(2, 2) + 4]

    for other in numbers + arrays:
        assert np.allclose(operation(x, other), operation(dd.DualArray(*x), other))
        assert np.allclose(operation(other, x), operation(other, dd.DualArray(*x)))
    assert isinstance(operation(np.float64(2), x), dd.DualNumber)


def test_a_vector_over_its_norm_is_a_unit_vector_of_its_own_precision():
    v = dd.DualArray(np.float32([3, 4]), np.float32([1, 0]))

    unit = v / dd.norm(v)

    assert_close(parts(unit), [[0.6, 0.8], [0.128, -0.096]], tol=1e-6)
    assert unit.dtype == np.float32
    assert (2**v * v**2).dtype == np.float32


def test_a_dual_number_is_still_a_pair():
    norm = dd.norm(dd.DualArray([3, 4], [5, 0]))
    released_pickle = b"cdaskdual.result\nDualNumber\n(F5.0\nF3.0\ntR."

    assert tuple(norm) == (norm[0], norm[1]) == (5, 3)
    assert norm == (5, 3)
    assert norm < (5, 4)
    assert norm == pytest.approx((5, 3))
    assert {norm: "found"}[5, 3] == "found"
    assert pickle.loads(pickle.dumps(norm)) == norm
    assert pickle.loads(released_pickle) == norm
    assert np.allclose(norm, [5, 3])
    assert np.isfinite(norm).all()
    assert (np.max(norm), np.min(norm)) == (max(norm), min(norm)) == (5, 3)
    assert (np.array([5, 3]) == norm).all()
    assert not (norm != np.around(norm)).any()
    assert np.subtract(norm, (4, 1)).tolist() == [1, 2]
    np.testing.assert_allclose(norm, (5, 3))
    np.testing.assert_almost_equal(norm, (5, 3))
    np.testing.assert_array_equal(np.stack([norm, norm]), [[5, 3], [5, 3]])


def test_numpy_takes_a_dual_number_for_a_scalar():
    x = dd.DualNumber(4, 2)

    assert np.sqrt(x) == (2, 0.5)
    assert np.sum(x) == np.mean(x) == (4, 2)
    assert x + x == 2 * x == (8, 4)
    assert not np.allclose(x, 4)
    assert dd.DualArray(x).shape == ()
    assert (x * 1j).infinitesimal == 2j


@pytest.mark.parametrize(
    ("base", "exponent", "expected"),
    [
        ((0, 0), (0.5, 0), (0, 0)),
        ((0, 3), (0, 0), (1, 0)),
        ((0, 3), (1, 0), (0, 3)),
        ((0, 3), (2, 1), (0, 0)),
        ((-2, 1), (3, 0), (-8, 12)),
    ],
)
def test_powers_of_zero_and_of_negative_numbers(base, exponent, expected):
    assert dd.DualNumber(*base) ** dd.DualNumber(*exponent) == expected


def test_the_root_of_a_moving_zero_has_an_infinite_slope():
    with pytest.warns(RuntimeWarning, match="divide by zero"):
        assert dd.DualNumber(0, 1) ** 0.5 == (0, math.inf)


def test_the_absolute_value_of_zero_agrees_with_the_norm():
    assert abs(dd.DualNumber(0, -2)) == dd.norm(dd.DualArray([0], [-2])) == (0, 2)


@pytest.mark.parametrize("comparison", COMPARISONS)
def test_comparisons_are_those_of_pairs(comparison):
    a_s, a_i, b_s, b_i = np.random.default_rng(0).integers(2, size=(4, 40))
    pairs = zip(zip(a_s, a_i, strict=True), zip(b_s, b_i, strict=True), strict=True)
    expected = [comparison(left, right) for left, right in pairs]
    a = dd.DualArray(a_s, a_i)
    b = dd.DualArray(b_s, b_i)

    assert comparison(a, b).tolist() == expected
    assert comparison(chunked(a, chunks=20), b).compute().tolist() == expected
    assert comparison(b_s, a).tolist() == comparison(dd.DualArray(b_s), a).tolist()
    assert comparison(dd.DualNumber(1, 1), 1) is comparison((1, 1), (1, 0))


def test_truth_and_plain_numbers():
    assert not dd.DualArray(0.0, 0.0)
    assert not dd.DualNumber(0, 0)
    assert dd.DualArray([0.0], [1.0])
    assert float(dd.DualArray(da.ones(3)).sum()) == 3
    assert full(2, 2) != "text"


def test_closeness_needs_both_parts():
    A = full(3, 2)

    assert np.allclose(A, A * (1 + 1e-9))
    assert np.array_equal(A, chunked(A, chunks=2))
    assert not np.allclose(A.standard, A)
    assert not np.array_equal(A, A.T)


def test_a_matrix_is_still_a_key():
    A = full(3, 2)

    assert {A: "found", A + 0: "other"}[A] == "found"
    assert len({A[0, 0], A}) == 2


@pytest.mark.parametrize("prepare", [lambda A: A, lambda A: chunked(A, chunks=2)])
def test_a_matrix_is_found_in_a_list(prepare):
    A = prepare(full(3, 2))
    others = [None, 0, np.ones(7), A.T, A[0], A * np.array([1, 2])]

    assert [*others, A].index(A) == 6
    assert A != 0
    assert A - A == 0
    assert A not in others
    assert A + 0 in [A]
    assert others[-1] != A
    assert ((A == A + 0) & ~(A != A + 0)).all()
    assert not A != A + 0  # noqa: SIM202
    assert np.asarray(others[-1] == A).tolist() == [[True, False]] * 3
    assert prepare(dd.DualArray(np.ones((2, 2)))) not in [dd.DualArray(np.ones(2))]


def test_a_lazy_matrix_is_true_and_is_itself_without_being_read():
    A = chunked(full(3, 2), chunks=2)

    with nothing_computed(), pytest.warns(FutureWarning, match="always true"):
        assert A and operator.eq(A, A)


def test_an_ordinary_array_stays_ordinary():
    A = dd.DualArray(np.ones((3, 2)))

    assert is_ordinary(abs(np.float32(2) * A**2 - A.mean()).sum(axis=0))


@pytest.mark.parametrize(
    ("operation", "words"),
    [
        (lambda: float(full(2, 2)), "no single number"),
        (lambda: math.sqrt(dd.DualNumber(4, 1)), "lose the ε part"),
        (lambda: len(dd.DualArray(1.0)), "no length"),
        (lambda: list(dd.DualArray(1.0)), "no length"),
        (lambda: xr.DataArray(np.eye(2)) + full(2, 2), "put that on the left"),
        (lambda: xr.DataArray(np.eye(2)) == full(2, 2), "put that on the left"),
        (lambda: xr.DataArray(np.eye(2)) * dd.DualNumber(1, 2), "put that on the left"),
        (lambda: full(2, 2, dtype="complex128") < 1, "no order"),
        (lambda: np.floor(full(2, 2)), "floor has no rule"),
        (lambda: np.linalg.norm(full(2, 2)), "norm has no rule"),
        (lambda: np.max(full(2, 2)), "max has no rule"),
        (lambda: np.log10(dd.DualNumber(1, 2)), "log10 has no rule"),
        (lambda: np.dot([1, 2], dd.DualNumber(1, 2)), "dot has no rule"),
        (lambda: full(2, 2) @ dd.DualNumber(1, 2), "no matrix or vector"),
        (lambda: dd.DualNumber(1, 2) * (3, 4), "a tuple may be"),
        (lambda: operator.iadd(np.ones((2, 2)), full(2, 2)), "a = a \\+ b"),
    ],
)
def test_what_has_no_rule_is_refused(operation, words):
    with pytest.raises(dd.InputError, match=words):
        operation()


def test_labels_decide_in_comparisons_and_after_reductions():
    table = pd.DataFrame([[1.0, 2], [3, 5]], index=["x", "y"], columns=["a", "b"])
    A = dd.DualArray(table, 2 * table)
    reversed_table = table.iloc[::-1, ::-1]
    reversed_A = dd.DualArray(reversed_table, 2 * reversed_table)

    assert (reversed_A == A).all()
    assert (A.mean(axis=0) == reversed_A.mean(axis=0)).all()
    assert (abs(reversed_A) ** 2 == A**2).all()
    assert (table[::-1] * A == A * table).all()


@pytest.mark.parametrize("labels", [{}, {"index": list("wxyz"), "columns": list("abcd")}])
@pytest.mark.parametrize(
    "expression",
    [
        lambda A: A[1:] - A[:-1],
        lambda A: A - 2 * A[::-1],
        lambda A: (A[:, :2] + 1) * A[:, 2:].compute(),
        lambda A: A + A.T,
        lambda A: A[:, :2] @ A[2:],
        lambda A: (A.T @ A[:, 0])[::-1] - A[0],
        lambda A: (A @ np.ones(4))[1:] * A[:-1, 0],
    ],
)
def test_pieces_of_one_table_are_paired_by_position(expression, labels):
    plain = full(4, 4)
    A = dd.DualArray(*(pd.DataFrame(part, **labels) for part in parts(plain)))

    np.testing.assert_allclose(parts(expression(A)), parts(expression(plain)))
