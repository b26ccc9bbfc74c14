"""Two tables, or a result and a table, are matched by their labels."""

import operator

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskdual as dd
from daskdual.dual import frames, labels, table_of
from tests.support.assertions import assert_close, assert_same_factors
from tests.support.frames import each_container, frame, lazy, scrambled

K = frame(seed=0)
dK = frame(seed=1)
pytestmark = pytest.mark.usefixtures("no_threads")


@each_container
def test_a_distance_is_between_entries_of_the_same_labels(container):
    assert dd.quasi_metric(container(K), container(scrambled(K))).standard == 0


@each_container
def test_a_pair_is_matched_by_its_labels(container):
    A = dd.DualArray(container(K), container(scrambled(dK)))

    np.testing.assert_array_equal(A.infinitesimal, dK)


def test_a_data_array_and_a_series_are_matched_too():
    beside_frame = dd.DualArray(K, xr.DataArray(scrambled(dK)))
    vector = dd.DualArray(K.a, scrambled(dK).a)

    np.testing.assert_array_equal(beside_frame.infinitesimal, dK)
    np.testing.assert_array_equal(vector.infinitesimal, dK.a)


def test_numbers_from_zero_match_their_permutation_and_are_no_labels_beside_words():
    numbered = pd.DataFrame(dK.to_numpy())

    for pair in [(K, numbered), (pd.DataFrame(K.to_numpy()), scrambled(numbered))]:
        np.testing.assert_array_equal(dd.DualArray(*pair).infinitesimal, dK)


@pytest.mark.parametrize(
    ("pair", "words"),
    [
        ((K, dK.rename(columns={"c": "z"})), "lacks the column 'c'"),
        ((K, dK.assign(z=1)), "extra column 'z'"),
        ((K, dK.drop("s03")), "lacks the row 's03'"),
        ((K.set_axis(range(24)), dK.set_axis(range(1, 25))), "lacks the row 0"),
        ((frame(columns="aab"), frame(columns="aba")), "column 'a' is repeated"),
    ],
)
def test_labels_that_cannot_be_matched_are_named(pair, words):
    with pytest.raises(dd.InputError, match=words):
        dd.rcdsvd(pair, rank=2)


def test_dates_are_matched_whatever_their_unit_and_their_zone():
    days = pd.date_range("2020-01-01", periods=24, tz="Asia/Tokyo", unit="ns")
    change = dK.set_axis(days.as_unit("s").tz_convert("UTC"))

    A = dd.DualArray(K.set_axis(days), scrambled(change))

    np.testing.assert_array_equal(A.infinitesimal, dK)


def test_repeated_labels_in_the_same_order_are_paired():
    table = frame(columns="aab")

    np.testing.assert_array_equal(dd.DualArray(table, 2 * table).infinitesimal, 2 * table)


def test_partitions_that_each_count_from_0_match_their_computed_rows():
    table = lazy(K).reset_index(drop=True)
    change = 2 * table.compute()

    np.testing.assert_array_equal(dd.DualArray(table, change).infinitesimal, 2 * K)
    np.testing.assert_array_equal(dd.DualArray(change, table).infinitesimal, K)
    with pytest.raises(dd.InputError, match="lacks the row 8"):
        dd.DualArray(table, change[::-1])


def test_lazy_labels_are_compared_and_stay_lazy(monkeypatch):
    monkeypatch.setattr(frames, "MOST_LOADED_LABELS", 0)

    A = dd.DualArray(lazy(K), lazy(dK).repartition(npartitions=2))

    assert dask.is_dask_collection(table_of(A).rows)
    assert list(dd.rcdsvd(A, rank=2).to_xarray().row) == list(K.index)
    np.testing.assert_array_equal(dd.DualArray(lazy(K), scrambled(dK)).infinitesimal, dK)
    with pytest.raises(dd.InputError, match="row 's23' in the place of 's00'"):
        dd.DualArray(lazy(K), lazy(dK[::-1]))


def test_the_rows_of_a_large_lazy_part_are_not_shuffled(monkeypatch):
    monkeypatch.setattr(labels, "MOST_LOADED_BYTES", 0)

    A = dd.DualArray(lazy(K), lazy(dK[list("edcba")]))

    np.testing.assert_array_equal(A.infinitesimal, dK)
    with pytest.raises(dd.InputError, match="rows in another order"):
        dd.DualArray(lazy(K), lazy(dK[::-1]))


@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, operator.truediv])
@pytest.mark.parametrize("wrap", [dd.DualArray, pd.DataFrame])
def test_arithmetic_is_matched_by_labels_and_keeps_them(operation, wrap):
    found = operation(dd.DualArray(K), wrap(scrambled(dK)))

    np.testing.assert_array_equal(found.standard, operation(K, dK))
    assert table_of(found).columns is K.columns


@pytest.mark.parametrize(
    ("select", "expected"),
    [
        (lambda A: A[:, 1], K.b),
        (lambda A: A[3], K.iloc[3]),
        (lambda A: A[..., -1], K.e),
        (lambda A: A[2, [4, 0]], K.iloc[2, [4, 0]]),
        (lambda A: A[:, 0][5:], K.a[5:]),
        (lambda A: A[:, 0][K.b.to_numpy() > 0], K.a[K.b > 0]),
        (lambda A: A[:, 0][:, None], K[["a"]]),
        (lambda A: A[[7, -1], 1:], K.iloc[[7, -1], 1:]),
    ],
)
@pytest.mark.parametrize("container", [pd.DataFrame, lazy])
def test_a_selection_keeps_the_labels_of_the_axes_that_are_left(select, expected, container):
    difference = select(dd.DualArray(container(K))) - expected[::-1]

    np.testing.assert_array_equal(difference.standard, np.zeros(expected.shape))


def test_a_reconstruction_goes_by_position():
    steps = dd.DualArray(K)[1:] - dd.cdsvd(K).reconstruct()[:-1]

    assert_close(steps.standard, K.diff()[1:], tol=1e-13)


def test_a_series_is_matched_with_the_columns_and_a_product_by_its_inner_labels():
    A = dd.DualArray(K)
    weights = scrambled(dK).mean()

    assert_close((A - weights).standard, K - dK.mean(), tol=1e-14)
    assert_close((A @ weights).standard, K @ dK.mean(), tol=1e-14)
    assert_close((A.T @ dd.DualArray(scrambled(dK))[:, :1]).standard, K.T @ dK[["d"]], tol=1e-14)


@pytest.mark.parametrize("decomposed", [K, K.to_numpy()], ids=["labelled", "plain"])
def test_a_direction_is_matched_with_the_result_or_else_the_matrix(decomposed):
    f = dd.rcdsvd(decomposed, rank=2)
    x = dK.a
    y = dK.iloc[0]

    whole, factored = dd.jvp(f, K, [scrambled(dK), (x[::-1], y[::-1])])

    plain = dd.jvp(f, K.to_numpy(), [dK.to_numpy(), np.outer(x, y)])
    assert_same_factors(whole, plain[0])
    assert_same_factors(factored, plain[1])
    assert list(whole.to_xarray().column) == list(K.columns)


def test_the_matrix_of_a_result_is_matched_by_its_labels():
    f = dd.cdsvd((K, dK))
    gradient = dK.iloc[:5].T

    X, Y = dd.vjp(f, scrambled(K), V=gradient[::-1])

    X_plain, Y_plain = dd.vjp(f, K.to_numpy(), V=gradient.to_numpy())
    assert_close(X @ Y.T, X_plain @ Y_plain.T, tol=1e-10)
    assert max(dd.relative_errors((scrambled(K), dK), f)) < 1e-13
    with pytest.raises(dd.InputError, match="the matrix lacks the column 'a'"):
        dd.relative_errors(K.rename(columns=str.upper), f)
