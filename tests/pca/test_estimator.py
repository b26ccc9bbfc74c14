"""`PCA` is at home in scikit-learn, can be pickled, and is missed only by those who call it."""

import pickle
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from distributed import Client
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.utils.estimator_checks import check_estimator

import daskdual as dd
from tests.support.pca import as_dask_frame, full_pca, sparse_table

WITHOUT_SCIKIT_LEARN = """
import pydoc
import sys

sys.modules["sklearn"] = None
import daskdual
from daskdual import *

assert "PCA" in dir(daskdual)
assert "rcdsvd" in pydoc.render_doc(daskdual)
PCA(n_components=2)
"""


@pytest.mark.parametrize(
    "pca",
    [
        dd.PCA(),
        pytest.param(dd.PCA(2, standardize=True, whiten=True, gaps="mean"), marks=pytest.mark.slow),
        pytest.param(dd.PCA(0.9), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_scikit_learns_checks_pass(pca):
    results = check_estimator(pca, on_skip=None)

    not_passed = {each["check_name"] for each in results if each["status"] != "passed"}
    assert not_passed <= {"check_array_api_input"}  # which is skipped unless SciPy is set up for it


def test_a_grid_search_of_a_pipeline_scores_as_with_scikit_learns_pca():
    X = sparse_table(60, 10)
    y = X @ np.arange(10)

    def search(pca, samples):
        pipeline = Pipeline([("pca", pca), ("ridge", Ridge())])
        grid = {"pca__n_components": [1, 0.9], "pca__whiten": [False, True]}
        return GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(samples, y)

    ours = search(dd.PCA(), scipy.sparse.csr_array(X))
    theirs = search(PCA(svd_solver="full"), X)

    assert_allclose(ours.cv_results_["mean_test_score"], theirs.cv_results_["mean_test_score"])


def test_a_fit_that_fails_leaves_no_earlier_model_behind():
    pca = dd.PCA(2).fit(sparse_table(10, 4))

    with pytest.raises(dd.InputError, match="NaN"):
        pca.fit(np.full((10, 5), np.nan))

    with pytest.raises(NotFittedError):
        pca.transform(sparse_table(10, 5))


def test_a_small_fit_is_pickled_whole():
    pca = dd.PCA(2).fit((sparse_table(30, 6), sparse_table(30, 6, seed=1)))

    copy = pickle.loads(pickle.dumps(pca))

    assert_allclose(copy.svd_.U.infinitesimal, pca.svd_.U.infinitesimal)


def test_the_pickle_of_a_large_fit_does_not_grow_with_the_samples():
    X = sparse_table(70_000, 4)
    pca = dd.PCA(2).fit(X)

    pickled = pickle.dumps(pca)

    assert len(pickled) < 20_000
    assert pca.svd_.U.standard.shape == (70_000, 2)
    copy = pickle.loads(pickle.dumps(pickle.loads(pickled)))
    assert_allclose(copy.transform(X[:5]), pca.transform(X[:5]))
    with pytest.raises(dd.InputError, match="leaves out a lazy or a large U"):
        copy.svd_.compute()


@pytest.mark.parametrize("shape", [(90, 12), (12, 90)], ids=["tall", "wide"])
@pytest.mark.filterwarnings("ignore:X has feature names")
def test_a_fit_on_workers_outlives_their_client(cluster, shape):
    X = sparse_table(*shape)
    expected = full_pca(X, 3).transform(X)
    table = da.from_array(X, chunks=30).map_blocks(scipy.sparse.csr_array)
    pca = dd.PCA(3)

    with Client(cluster):
        assert_allclose(pca.fit_transform(table).compute(), expected, atol=1e-9)
        assert_allclose(pca.transform(table).compute(), expected, atol=1e-9)
        assert_allclose(pca.transform(as_dask_frame(X)).compute(), expected, atol=1e-9)
    copy = pickle.loads(pickle.dumps(pca))

    assert_allclose(pca.transform(table).compute(), expected, atol=1e-9)
    assert_allclose(copy.transform(X), expected, atol=1e-9)
    assert_allclose(copy.svd_.V.standard.T, pca.components_)


@pytest.mark.slow
def test_without_scikit_learn_only_a_call_of_pca_fails_and_names_the_extra():
    command = [sys.executable, "-c", WITHOUT_SCIKIT_LEARN]

    outcome = subprocess.run(command, capture_output=True, text=True)

    assert "MissingExtraError: PCA needs scikit-learn" in outcome.stderr
    assert 'pip install "daskdual[pca]"' in outcome.stderr


@pytest.mark.parametrize("method", ["fit", "fit_transform"])
def test_a_change_in_the_place_of_the_target_is_pointed_out(method, logged):
    X, dX = np.random.default_rng(0).normal(size=(2, 20, 4))
    fit = getattr(dd.PCA(n_components=2), method)

    fit(X, dX[:, 0])
    assert "y is ignored" not in logged()
    fit(X, dX)
    assert "pass the pair" in logged()
