"""`PCA` finds what scikit-learn's full solver finds, and the derivative of that."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator
from sklearn.preprocessing import StandardScaler

import daskdual as dd
from tests.support.pca import CONTAINERS, full_pca, sparse_table, values

FLOATING_ATTRIBUTES = (
    "components_",
    "explained_variance_",
    "explained_variance_ratio_",
    "singular_values_",
    "mean_",
    "noise_variance_",
)
ATTRIBUTES = (*FLOATING_ATTRIBUTES, "n_components_", "n_samples_", "n_features_in_")
every_shape = pytest.mark.parametrize("shape", [(90, 12), (12, 90)], ids=["tall", "wide"])


def assert_close(actual, expected, *, tolerance, name=""):
    """Compare two arrays of one shape, relative to the largest entry."""
    assert np.shape(actual) == np.shape(expected), name
    assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max(), err_msg=name)


def assert_same_attributes(pca, expected, tolerance):
    for name in ATTRIBUTES:
        assert_close(getattr(pca, name), getattr(expected, name), tolerance=tolerance, name=name)


@pytest.mark.half_slow
@every_shape
@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize(
    ("dtype", "offset", "tolerance"), [(np.float64, 0, 1e-10), (np.float32, 1e6, 2e-5)]
)
def test_every_kind_of_input_agrees_with_the_full_solver(
    container, shape, dtype, offset, tolerance, tmp_path
):
    X = sparse_table(*shape).astype(dtype)
    X[:, ::2] += offset
    expected = full_pca(X, 3)
    expected_scores = expected.transform(X.astype(float))
    table = CONTAINERS[container](X, tmp_path)
    pca = dd.PCA(3)

    own_scores = values(pca.fit_transform(table))
    scores = pca.transform(table)
    restored = values(pca.inverse_transform(scores))

    assert_same_attributes(pca, expected, tolerance)
    assert_close(own_scores, expected_scores, tolerance=tolerance)
    assert_close(values(scores), expected_scores, tolerance=tolerance)
    rounding = np.finfo(dtype).eps * offset
    assert_allclose(
        restored, expected.inverse_transform(expected_scores), atol=rounding + 50 * tolerance
    )
    arrays = [own_scores, values(scores), restored]
    arrays += [getattr(pca, name) for name in FLOATING_ATTRIBUTES]
    assert {array.dtype for array in arrays} == {np.dtype(dtype)}


@pytest.mark.parametrize("convert", [np.ndarray.tolist, aslinearoperator])
def test_lists_and_linear_operators_serve_too(convert):
    X = sparse_table(40, 9)
    expected = full_pca(X, 3)

    pca = dd.PCA(3).fit(convert(X))

    assert_close(pca.components_, expected.components_, tolerance=1e-10)
    assert_close(pca.transform(convert(X)), expected.transform(X), tolerance=1e-10)


def test_components_in_the_floor_of_noise_converge():
    X = sparse_table(600, 400)
    expected = full_pca(X, 20)

    pca = dd.PCA(20).fit(scipy.sparse.csr_array(X))

    assert_allclose(pca.singular_values_, expected.singular_values_, rtol=1e-6)
    assert pca.svd_.residuals.max() <= 1e-4


def test_a_fit_that_does_not_converge_warns_once_with_a_remedy(monkeypatch):
    monkeypatch.setattr("daskdual.pca.fitting.MAX_SWEEPS_IN_NOISE", 1)

    with pytest.warns(dd.ConvergenceWarning, match=r"did not converge.*rcdsvd\(centered") as caught:
        dd.PCA(20).fit(sparse_table(200, 100))

    assert len(caught) == 1


@every_shape
@pytest.mark.parametrize("whiten", [False, True])
def test_standardising_is_that_of_a_standard_scaler(shape, whiten):
    X = sparse_table(*shape)
    X[:, 3] = 7
    further = sparse_table(*shape, seed=1)[:5]
    scaler = StandardScaler().fit(X)
    expected = full_pca(scaler.transform(X), 3, whiten=whiten)
    expected_scores = expected.transform(scaler.transform(further))
    pca = dd.PCA(3, standardize=True, whiten=whiten)

    own_scores = pca.fit_transform(X)

    assert_allclose(pca.mean_, scaler.mean_)
    assert_allclose(pca.scale_, scaler.scale_)
    assert_close(own_scores, expected.transform(scaler.transform(X)), tolerance=1e-10)
    assert_close(pca.transform(further), expected_scores, tolerance=1e-10)
    restored = scaler.inverse_transform(expected.inverse_transform(expected_scores))
    assert_close(pca.inverse_transform(expected_scores), restored, tolerance=1e-10)
    assert not hasattr(pca.set_params(standardize=False).fit(X), "scale_")


@pytest.mark.half_slow
@pytest.mark.parametrize("shape", [(150, 70), (70, 150)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("share", [1e-20, 0.5, 0.95, 0.999])
def test_a_share_gives_the_count_that_scikit_learn_gives(shape, dtype, share):
    X = sparse_table(*shape).astype(dtype)
    expected = full_pca(X, share)

    pca = dd.PCA(share).fit(X)

    assert pca.n_components_ == expected.n_components_
    assert_allclose(pca.explained_variance_, expected.explained_variance_, rtol=1e-4)


def test_components_that_single_precision_loses_are_named():
    X = np.random.default_rng(0).normal(size=(50, 3)) * [1e8, 2, 1]
    with pytest.warns(dd.RankWarning, match="components from 1 on are lost"):
        dd.PCA().fit(X.astype(np.float32))
    assert dd.PCA(standardize=True).fit(X.astype(np.float32)).explained_variance_.all()


@every_shape
@pytest.mark.parametrize("whiten", [False, True])
def test_components_beyond_the_rank_are_orthonormal_and_have_no_variance(shape, whiten):
    generator = np.random.default_rng(0)
    X = generator.normal(size=(shape[0], 2)) @ generator.normal(size=(2, shape[1]))
    pca = dd.PCA(whiten=whiten)

    scores = pca.fit_transform(X)

    assert pca.svd_.rank == 2
    assert_allclose(pca.components_ @ pca.components_.T, np.eye(12), atol=1e-14)
    assert_allclose(pca.explained_variance_, full_pca(X, None).explained_variance_, atol=1e-12)
    assert pca.noise_variance_ == 0
    assert_close(pca.transform(X), scores, tolerance=1e-12)
    assert_close(pca.inverse_transform(scores), X, tolerance=1e-12)


@pytest.mark.parametrize("container", ["numpy", "csr", "dask", "dask frame"])
def test_gaps_take_the_means_of_the_fit(container, tmp_path):
    X = sparse_table(60, 10).astype(np.float32)
    X[:, 0] += 1e6
    X[np.random.default_rng(0).random(X.shape) < 0.1] = np.nan
    filled = np.where(np.isnan(X), np.nanmean(X[:40], axis=0, dtype=float), X)
    expected = full_pca(filled[:40], 3)

    pca = dd.PCA(3, gaps="mean").fit(CONTAINERS[container](X[:40], tmp_path))
    scores = values(pca.transform(CONTAINERS[container](X[40:], tmp_path)))

    assert_close(scores, expected.transform(filled[40:]), tolerance=2e-5)


@every_shape
@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("whiten", [False, True])
def test_a_pair_gives_the_derivative_of_the_whole_pca(shape, convert, whiten):
    X = sparse_table(*shape)
    dX = sparse_table(*shape, seed=1)
    step = 1e-6
    scaled = [StandardScaler().fit_transform(X + sign * step * dX) for sign in (1, -1)]
    after, before = (full_pca(each, 3, whiten=whiten) for each in scaled)
    pca = dd.PCA(3, standardize=True, whiten=whiten)

    scores = pca.fit_transform((convert(X), convert(dX)))

    _, S, V = pca.svd_
    assert_allclose(V.standard.T, pca.components_)
    assert_close(
        2 * step * V.infinitesimal.T, after.components_ - before.components_, tolerance=1e-6
    )
    assert_close(
        2 * step * S.infinitesimal, after.singular_values_ - before.singular_values_, tolerance=1e-6
    )
    moved = after.transform(scaled[0]) - before.transform(scaled[1])
    assert_close(2 * step * scores.infinitesimal, moved, tolerance=1e-6)


@pytest.mark.parametrize(
    "random_state", [None, np.int32(7), np.random.RandomState(0), np.random.default_rng(0)]
)
def test_any_random_state_gives_the_same_components(random_state):
    X = sparse_table(60, 30)

    pca = dd.PCA(2, random_state=random_state).fit(X)

    assert_close(pca.components_, full_pca(X, 2).components_, tolerance=1e-3)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("n_components", value) for value in (0, 7, 1.0, 2.5, np.nan, True, "mle")],
        ("standardize", "yes"),
        ("whiten", "no"),
        ("gaps", "interpolate"),
        ("random_state", -1),
        ("random_state", 0.5),
    ],
)
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises(dd.InputError, match=name):
        dd.PCA(**{name: value}).fit(sparse_table(10, 6))


def test_a_table_whose_rows_are_all_the_same_is_refused():
    with pytest.raises(dd.InputError, match="all its rows were the same"):
        dd.PCA(2).fit(np.ones((5, 3)))


def test_a_masked_entry_is_not_taken_for_its_value():
    X = np.ma.masked_equal(sparse_table(10, 6), 0)

    with pytest.raises(dd.InputError, match="masked"):
        dd.PCA(2).fit(X)


@pytest.mark.parametrize("container", ["numpy", "csr"])
@pytest.mark.parametrize(
    ("dtype", "scale", "tolerance"), [(np.float32, 1e4, 1e-4), (np.float64, 1e8, 1e-10)]
)
def test_the_noise_beside_a_dominant_column_is_right(container, dtype, scale, tolerance, tmp_path):
    X = np.random.default_rng(0).normal(size=(200, 8)).astype(dtype)
    X[:, 0] *= scale

    pca = dd.PCA(3).fit(CONTAINERS[container](X, tmp_path))

    assert_allclose(pca.noise_variance_, full_pca(X, 3).noise_variance_, rtol=tolerance)
