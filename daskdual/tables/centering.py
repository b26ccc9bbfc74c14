"""`centered`: take off each column's mean, and scale it and fill its gaps, in a view."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from daskdual.arrays.boxes import Box
from daskdual.arrays.parts import Array
from daskdual.dual import DualArray, as_matrix, live_parts, with_field, with_variables
from daskdual.dual.table import Table, table_of
from daskdual.engine.execution.graph import Node, inline, value
from daskdual.engine.execution.placement import Resources
from daskdual.engine.passes.opening import Matrices
from daskdual.engine.planning.cut import INFINITESIMAL, STANDARD
from daskdual.engine.sources.block_matrix import BlockMatrix, Sparsity
from daskdual.engine.sources.dask_arrays import block_matrices, needs_scheduler, source_array
from daskdual.engine.sources.source import origin_of
from daskdual.engine.sources.sparse import sparse_zeros
from daskdual.errors import ExistenceError, InputError
from daskdual.files.changes import watched
from daskdual.files.identity import Origin
from daskdual.linalg.products import double_precision, to_double_precision
from daskdual.tables.moments import ColumnMoments
from daskdual.tables.survey import survey
from daskdual.tables.tiles import Centering, centered_tile, footprint
from daskdual.text.words import counted

Gaps: TypeAlias = Literal["error", "mean"]
Check: TypeAlias = Callable[[], None]

# Relative to a column's mean. Values in double precision have often been rounded several times.
LEAST_DEVIATION = 16 * float(np.finfo(float).eps)
# In deviations. A mean up to this is taken off the products, where it cancels at most three bits.
MOST_OFFSET = 8
CHANGED_SINCE_SURVEY = "the matrix's files have changed since centered read them: call it again"

log = logging.getLogger("daskdual")


def centered(X: Any, standardize: bool = False, gaps: Gaps = "error") -> DualArray:
    """Take each column's mean off a matrix of samples by features, without forming the result.

    X is read once here. The SVD of the result is the principal component analysis of X. Of a pair
    (X, dX), the ε part is the derivative along dX, through the means, the deviations and the
    filled gaps. For the derivatives of the components, pass ``derivative=True`` to `rcdsvd`.

    Parameters
    ----------
    X : matrix, pair of matrices, or DualArray
        The samples are its rows. It may be dense or sparse, lazy, or a table. The result reads it
        again in each pass, so an array in memory must not be changed afterwards. A
        `LinearOperator` can only be centred, and loses as many digits as its means exceed its
        deviations by.
    standardize : bool
        Also divide each column by its standard deviation, with the divisor m for m rows. A column
        that is constant, or varies only by the rounding of its dtype, becomes zero.
    gaps : {"error", "mean"}
        What a NaN in X is: an error, or a gap to fill with the mean of its column's other values
        before any scaling. Whatever dX holds in a gap is ignored.

    Returns
    -------
    DualArray
        Its parts are Dask arrays that no decomposition forms, so a sparse matrix stays sparse. It
        has the dtype and the labels of X, and at most m − 1 modes.

    Raises
    ------
    InputError
        For an infinity, a NaN that is not filled, a column with no values, or a single row.
    ExistenceError
        If dX makes a constant column vary that is to be standardised, which has no derivative.

    Examples
    --------
    >>> A = centered([[1, 10], [3, float("nan")], [5, 30]], gaps="mean")
    >>> A.compute().standard
    array([[ -2., -10.],
           [  0.,   0.],
           [  2.,  10.]])
    """
    return Uncentered(X=as_matrix(X), standardize=standardize, gaps=gaps).centered()


@dataclass(frozen=True, kw_only=True)
class Uncentered:
    """A matrix and the options of `centered`, which are checked before any value is read."""

    X: DualArray
    standardize: bool
    gaps: str

    def __post_init__(self) -> None:
        if not isinstance(self.standardize, bool | np.bool_):
            raise InputError(f"standardize must be True or False, but is {self.standardize!r}")
        if not isinstance(self.gaps, str) or self.gaps not in get_args(Gaps):
            raise InputError(f"gaps must be 'error' or 'mean' for a matrix, but is {self.gaps!r}")
        if self.X.shape[0] < 2:
            raise InputError("centring leaves nothing of 1 sample: pass a matrix with more rows")
        if (self.standardize or self.fills_gaps) and any(part.is_operator for part in self._parts):
            raise InputError(
                "the products of a LinearOperator show neither its deviations nor its gaps: "
                "leave out standardize and gaps, or pass the matrix itself"
            )

    @property
    def fills_gaps(self) -> bool:
        """Whether a NaN is filled with the mean of its column."""
        return self.gaps == "mean"

    @cached_property
    def _parts(self) -> list[BlockMatrix]:
        in_memory = not needs_scheduler(*live_parts(self.X))
        return [replace(part, in_memory=in_memory) for part in block_matrices(*live_parts(self.X))]

    @property
    def surveyed(self) -> Matrices:
        """The parts as the survey reads them. A linear operator has no entries to read."""
        parts = [sparse_zeros(like=part) if part.is_operator else part for part in self._parts]
        return Matrices(parts=parts, lazy=needs_scheduler(*live_parts(self.X)))

    def outline(self) -> DualArray:
        """The centred matrix with made-up means. It serves to plan, and must not be read."""
        m, n = self.X.shape
        counts = np.full(n, m - 1 if self.fills_gaps else m)
        moments = ColumnMoments.of_zeros(counts, parts=len(self._parts))
        return self._view(moments._replace(norms=moments.norms + 1), checks=())

    def centered(self) -> DualArray:
        """Survey the matrix, and return its centred view."""
        with watched(lambda: origin_of(*self._parts)) as watch:
            moments = survey(self.surveyed, fills_gaps=self.fills_gaps)
        means = moments.means.astype(double_precision(self.X.dtype))
        for index, part in enumerate(self._parts):
            if part.is_operator:
                means[index] = _means_of_operator(part)

        strict = replace(watch, trusts_appends=False)  # an append may revise the last chunks
        require_same = partial(strict.require_as_noted, CHANGED_SINCE_SURVEY, InputError)
        checks = (require_same,) if watch.origin.files else ()
        return self._view(moments._replace(means=means), checks=checks)

    def _view(self, moments: ColumnMoments, checks: Sequence[Check]) -> DualArray:
        m, n = self.X.shape
        filled = m * n - int(moments.counts.sum())
        deviations = None
        centerings = self._centerings(moments, has_gaps=filled > 0)
        if self.standardize:
            deviations, is_constant = self._deviations(moments)
            centerings = _standardized(centerings, deviations, is_constant=is_constant)

        arrays = []
        for index, centering in enumerate(centerings):
            terms = [self._parts[index]]
            if index == INFINITESIMAL and (self.standardize or filled):
                terms.append(self._parts[STANDARD])  # which shows the gaps, and moves with σ
            how = ("centered", index, bool(self.standardize), self.gaps)
            origin = partial(self._origin, how, checks)
            part = replace(_centered_part(terms, centering), origin=origin)
            if any(term.for_workers for term in terms):
                part = replace(part, for_workers=partial(_as_read_by, terms, centering))
            arrays.append(source_array(part, name="centered", checks=checks))
        table = replace(
            table_of(self.X) or Table(),
            means=DualArray(*moments.means),
            deviations=deviations,
            filled=filled,
        )
        return with_variables(with_field(DualArray(*arrays), table), self.X._variables)

    def _origin(self, how: object, checks: Sequence[Check]) -> Origin:
        """The files of X, on the premise that they are as the survey found them."""
        origin = Origin.joined([part.origin() for part in self._parts], how=how)
        return origin._replace(premises=(*origin.premises, *checks))

    def _centerings(self, moments: ColumnMoments, *, has_gaps: bool) -> list[Centering]:
        """For each part, its means as a shift where they dwarf the deviations, and the rest."""
        m, _ = self.X.shape
        dtype = self.X.dtype
        centerings = []
        for part, means, norms in zip(self._parts, moments.means, moments.norms, strict=True):
            would_cancel = np.abs(means) > MOST_OFFSET * norms / np.sqrt(m)
            would_cancel &= not part.is_operator
            shift = np.where(would_cancel, means, 0).astype(dtype)
            rest = (means - shift).astype(dtype)
            centerings.append(
                Centering(shift=shift, rest=rest, has_gaps=has_gaps, of_operator=part.is_operator)
            )
        return centerings

    def _deviations(self, moments: ColumnMoments) -> tuple[DualArray, Array]:
        """What each column is divided by, and whether it is constant, so that this is 1."""
        m, _ = self.X.shape
        real_dtype = np.finfo(self.X.dtype).dtype
        deviations = moments.norms / np.sqrt(m)
        levels = np.abs(moments.means)
        rounding = np.maximum(np.spacing(levels.astype(real_dtype)), LEAST_DEVIATION * levels)
        are_constant = moments.norms / np.sqrt(moments.counts) <= rounding
        is_constant = are_constant[0]
        if (is_moved := is_constant & ~are_constant[-1]).any():
            raise ExistenceError(
                f"column {np.argmax(is_moved)} (counted from 0) is constant and the infinitesimal "
                "part makes it vary, so it has no derivative once standardised: leave it out"
            )
        if (is_rounding := is_constant & (deviations[0] > 0)).any():
            log.warning(
                "%s taken for constant, as only the last bit of %s varies: the first is column %d",
                counted(int(is_rounding.sum()), "column"),
                self.X.dtype,
                np.argmax(is_rounding),
            )
        standard = np.where(is_constant, 1, deviations[0])
        if standard.min() < np.finfo(real_dtype).tiny:
            raise InputError(
                f"the deviation of column {np.argmin(standard)} (counted from 0) underflows "
                f"{self.X.dtype}: rescale the data"
            )
        infinitesimal = np.where(is_constant, 0, moments.along / np.sqrt(m))
        return DualArray(*[standard, infinitesimal][: len(deviations)]), is_constant


def _standardized(
    centerings: Sequence[Centering], deviations: DualArray, *, is_constant: Array
) -> list[Centering]:
    """Divide each centred column c by its deviation σ. The ε part is (dc − c dσ / σ) / σ."""
    standard, *infinitesimal = centerings
    dtype = standard.rest.dtype
    weight = np.where(is_constant, 0, 1 / deviations.standard).astype(dtype)
    ratio = (deviations.infinitesimal / deviations.standard).astype(dtype)
    return [replace(standard, weight=weight)] + [
        replace(
            each,
            rest=each.rest - standard.rest * ratio,
            weight=weight,
            standard_shift=standard.shift,
            ratio=ratio,
        )
        for each in infinitesimal
    ]


def _means_of_operator(part: BlockMatrix) -> Array:
    m, _ = part.shape
    (sums,) = np.ones((1, m), part.dtype) @ part.stored_tile(part.whole).compute()
    return to_double_precision(sums) / m


def _as_read_by(
    terms: Sequence[BlockMatrix], centering: Centering, resources: Resources
) -> BlockMatrix:
    return _centered_part([term.as_read_by(resources) for term in terms], centering)


def _centered_part(terms: Sequence[BlockMatrix], centering: Centering) -> BlockMatrix:
    """The matrix that is made of some parts of X. It is chunked as the largest of them is."""
    shared = value(centering)

    def implicit_tile(box: Box) -> Node:
        _, columns = box
        return inline(centered_tile, [term.stored_tile(box) for term in terms], shared, columns)

    def implicit_footprint(size: int) -> int:
        return sum(footprint(term, size) for term in terms)

    largest = max(terms, key=lambda term: term.nbytes)
    return replace(
        largest,
        tile=lambda box: inline(np.asarray, implicit_tile(box)),
        implicit_tile=implicit_tile,
        footprint=lambda size: implicit_footprint(size) + size,
        implicit_footprint=implicit_footprint,
        sparsity=_joint_sparsity(terms),
        by_slabs=True,
        for_workers=None,
        slow_to_read=any(term.slow_to_read for term in terms),
        computed=any(term.computed for term in terms),
        remote=any(term.remote for term in terms),
        in_memory=all(term.in_memory for term in terms),
    )


def _joint_sparsity(terms: Sequence[BlockMatrix]) -> Sparsity | None:
    """The sparsity of a sum of matrices, which is dense if any of them is."""
    if len(terms) == 1:
        return terms[0].sparsity
    each = [term.sparsity for term in terms if term.sparsity]
    if len(each) < len(terms):
        return None
    return Sparsity(
        entries=sum(sparsity.entries or 0 for sparsity in each),
        tile_bytes=lambda shape: sum(sparsity.tile_bytes(shape) for sparsity in each),
    )
