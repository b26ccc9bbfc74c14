"""The estimator: scikit-learn's interface, over a centred matrix and its SVD."""

from __future__ import annotations

import logging
import math
from typing import Any, Literal

import dask
import dask.array as da
import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from daskdual.dual import DualArray, is_ordinary, live_parts, table_of
from daskdual.dual.frames import as_frame
from daskdual.dual.labels import labels_of
from daskdual.engine.sources.dask_arrays import needs_scheduler
from daskdual.errors import InputError
from daskdual.pca.fitting import (
    checked_options,
    completed,
    left_out_norm,
    principal_modes,
    without_samples,
)
from daskdual.pca.projection import Projection
from daskdual.pca.samples import (
    as_samples,
    check_columns,
    check_score_columns,
    labelled_like,
    map_rows,
    note_columns,
    ordinary_samples,
)
from daskdual.tables.centering import Uncentered

log = logging.getLogger("daskdual")


class PCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Principal component analysis of a table of any size, as a scikit-learn estimator.

    It is `rcdsvd` of `centered`, with the names, shapes and signs of scikit-learn's ``PCA``.
    Samples are rows. A table may be dense or sparse, in memory or lazy, with labels or without.
    It needs the extra ``daskdual[pca]``.

    Parameters
    ----------
    n_components : int or float, optional
        How many components to keep or, between 0 and 1, the share of the variance that they must
        exceed. By default there are as many as the table's shorter side, which is costly.
    standardize : bool
        Divide each column by its standard deviation, as scikit-learn's ``StandardScaler`` does.
    whiten : bool
        Scale the scores to unit variance. Those of a component with no variance are 0.
    gaps : {"error", "mean"}
        Refuse a NaN, or take it for the mean that its column had in the fit.
    random_state : int, numpy.random.RandomState, numpy.random.Generator or None
        Seeds the random start. The components converge, so it changes them only slightly.

    Attributes
    ----------
    svd_ : DualSVD
        The decomposition of the centred table, with the signs of `components_`. After the fit of
        a pair, its ε parts are the derivatives of the whole PCA. It has no modes beyond the
        table's numerical rank. A pickle leaves out its U if that is lazy, or over 1 MiB.
    components_ : ndarray
        An orthonormal row for each component, whose entry of the largest magnitude is positive.
    explained_variance_, explained_variance_ratio_, singular_values_ : ndarray
        For each component, the variance of its scores, that as a share of the table's, and σ.
    mean_, scale_ : ndarray
        What is taken off each column and, only with `standardize`, what it is then divided by.
    noise_variance_ : float
        The mean variance of the components that are left out. This and the shares are NaN for a
        `LinearOperator`, whose whole variance is not known. Where those components hold hardly
        any of the variance, it takes one more read to measure this.
    n_components_, n_samples_, n_features_in_ : int
        The numbers of components, rows and columns.
    feature_names_in_ : ndarray
        The names of the columns, if they are distinct strings.

    Examples
    --------
    >>> pca = PCA(n_components=1).fit([[0, 0], [3, 4], [6, 8]])
    >>> pca.components_, pca.explained_variance_
    (array([[0.6, 0.8]]), array([25.]))
    >>> pca.transform([[9, 12]])
    array([[10.]])
    """

    def __init__(
        self,
        n_components: int | float | None = None,
        standardize: bool = False,
        whiten: bool = False,
        gaps: Literal["error", "mean"] = "error",
        random_state: int | np.random.RandomState | np.random.Generator | None = 0,
    ) -> None:
        self.n_components = n_components
        self.standardize = standardize
        self.whiten = whiten
        self.gaps = gaps
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> PCA:
        """Find the components of a table.

        Parameters
        ----------
        X : table, DualArray or (table, table)
            Any real matrix that `centered` takes. A pair is a table and a change to it.
        y : ignored
            As in any transformer. So a change goes into a pair: ``fit((X, dX))``.

        Returns
        -------
        PCA
            This estimator.

        Warns
        -----
        ConvergenceWarning
            If some components, or their derivatives, have not converged.
        """
        if not isinstance(self.whiten, bool | np.bool_):
            raise InputError(f"whiten must be True or False, but is {self.whiten!r}")
        X = as_samples(X)
        if getattr(y, "shape", None) == X.shape:
            log.warning("y is ignored: if it is a change to X, pass the pair, as in fit((X, y))")
        uncentered = Uncentered(X=X, standardize=self.standardize, gaps=self.gaps)
        options = checked_options(X, n_components=self.n_components, seed=self.random_state)
        for name in ("svd_", "scale_"):  # no earlier fit may go with the new columns
            self.__dict__.pop(name, None)
        note_columns(self, X)
        A = uncentered.centered()
        f = principal_modes(A, options)
        table = table_of(f)
        assert table is not None and table.means is not None
        m, n = X.shape
        count = options.rank or f.rank

        self.svd_ = f
        self.n_samples_ = m
        self.n_components_ = count
        self.components_ = completed(f.V.standard, count).T
        self.singular_values_ = np.pad(f.S.standard, (0, count - f.rank))
        self.explained_variance_ = (self.singular_values_ / math.sqrt(m - 1)) ** 2
        shares = np.pad(f.variance_fraction, (0, count - f.rank))
        self.explained_variance_ratio_ = shares.astype(X.dtype)
        self.noise_variance_ = 0.0
        if f.rank == count < min(m, n):
            left_out = np.square(left_out_norm(A, f) / math.sqrt(m - 1))
            self.noise_variance_ = X.dtype.type(left_out / (min(m, n) - count))
        self.mean_ = table.means.standard.astype(X.dtype)
        if table.deviations is not None:
            self.scale_ = table.deviations.standard.astype(X.dtype)
        return self

    def transform(self, X: Any) -> Any:
        """The scores of some samples: their coordinates along the components.

        Parameters
        ----------
        X : table
            It has the columns of the fit, in the same order. A pair is refused, since a change to
            the samples may or may not be meant to move the components too.

        Returns
        -------
        array or DataFrame
            A DataFrame gives one with the same index, and anything else an array. It is lazy if
            X is, and a NaN is then refused only once it is computed.
        """
        check_is_fitted(self)
        X = ordinary_samples(X, method="transform")
        check_columns(self, X, fitted=labels_of(self.svd_)[1])
        scores = map_rows(self._projection.scores, X, columns=self.get_feature_names_out())
        return self._as_configured(scores)

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit a table, and return its scores, which are U S.

        Parameters
        ----------
        X, y
            As for `fit`.

        Returns
        -------
        array, DataFrame or DualArray
            As from `transform`. Of a pair it is a `DualArray`, whose ε part is the derivative of
            the scores as the samples, the means, the deviations and the components all move.
        """
        matrix = as_samples(X)
        U, S, _ = self.fit(matrix, y).svd_
        if dask.is_dask_collection(frame := as_frame(X)):  # whose index would take a read anyway
            return self.transform(frame)
        scores = U * (math.sqrt(self.n_samples_ - 1) if self.whiten else S)
        if self.svd_.rank < self.n_components_:
            scores @= np.eye(self.svd_.rank, self.n_components_, dtype=scores.dtype)
        if needs_scheduler(*live_parts(matrix)):  # even if the table is wide, and U in memory
            scores = DualArray(*map(da.asarray, live_parts(scores)))
        if is_ordinary(scores):
            names = self.get_feature_names_out()
            return self._as_configured(labelled_like(frame, scores.standard, columns=names))
        if self._wants_frames:
            raise InputError('a DataFrame holds no ε part: call set_output(transform="default")')
        return scores

    def inverse_transform(self, X: Any) -> Any:
        """The samples that some scores stand for, in the units of the table.

        Parameters
        ----------
        X : array or DataFrame
            The scores, as `transform` gives them.

        Returns
        -------
        array or DataFrame
            It is dense, and lazy if X is. A DataFrame gives one with the columns of the fit.
        """
        check_is_fitted(self)
        X = ordinary_samples(X, method="inverse_transform")
        check_score_columns(X, names=self.get_feature_names_out())
        _, columns = labels_of(self.svd_)
        return map_rows(self._projection.samples, X, columns=columns)

    @property
    def _projection(self) -> Projection:
        table = table_of(self.svd_)
        assert table is not None and table.means is not None
        spreads = self.singular_values_ / math.sqrt(self.n_samples_ - 1)
        return Projection(
            means=table.means.standard,  # in double precision, unlike `mean_`
            deviations=getattr(self, "scale_", None),
            components=self.components_,
            spreads=spreads if self.whiten else None,
            fills_gaps=self.gaps == "mean",
        )

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    @property
    def _wants_frames(self) -> bool:
        """Whether `set_output` or `set_config` has asked for a DataFrame in memory."""
        chosen = getattr(self, "_sklearn_output_config", {})
        return bool(chosen.get("transform", get_config()["transform_output"]) != "default")

    def _as_configured(self, scores: Any) -> Any:
        """Compute lazy scores if scikit-learn is to wrap them, which would lose their index."""
        is_wrapped = self._wants_frames and dask.is_dask_collection(scores)
        return scores.compute() if is_wrapped else scores

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "svd_")

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "svd_" in state:
            state["svd_"] = without_samples(self.svd_)
        return state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.gaps == "mean"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
