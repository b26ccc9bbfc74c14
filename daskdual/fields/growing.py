"""The algorithm of an update: add batches of columns to U Σ V*, and fit all the columns again.

Let B be the new steps under the stored preprocessing. Then M = [U Σ V*, B] stands in for the whole
field. With the basis T = [U, B] it is M = T K for a small K. So one TSQR, T = Q R, leaves the small
dual matrix R K to decompose, and the fit is made again on that small side too.

All that is discarded is orthogonal to what is kept and to the functions of time. So the norm, the
fit and RE1 stay exact.

Many steps are added in batches. Between those, Σ V* and the functions of time are packed into a few
columns, so that a batch costs the same however many steps have come before.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.linalg

from daskdual.arrays.parts import Array
from daskdual.decompose.basis import Basis, LiftProducts
from daskdual.decompose.finish import finish
from daskdual.dual import is_lazy
from daskdual.engine.passes.each_tile import first_faulty_row
from daskdual.engine.passes.opening import Matrices
from daskdual.engine.passes.scratch import Scratch
from daskdual.errors import NotFiniteError
from daskdual.fields.arrival import may_have_gap_at_join
from daskdual.fields.batches import FactoredBatch, factor_batch, modes_beside
from daskdual.fields.continuity import courses_of
from daskdual.fields.field import Field, RowSample
from daskdual.fields.new_steps import NewSteps
from daskdual.fields.time_axis import TimeAxis
from daskdual.linalg.error_estimates import Errors, error_floor
from daskdual.linalg.modes import Modes
from daskdual.linalg.norms import frobenius
from daskdual.linalg.packed import Packing
from daskdual.linalg.products import adjoint, project, to_double_precision
from daskdual.linalg.unseen import Unseen
from daskdual.result import DualSVD
from daskdual.result.quality import Quality

# Packing blurs the functions of time by rounding. Any that are this near to dependent are so.
DEPENDENT_FUNCTIONS = 1e-12


class GrowingRecord:
    """U Σ V* while batches of columns are added to it, with all that follows them.

    Attributes
    ----------
    U : array
    courses, functions : ndarray
        Σ V* and the functions of time, as packed rows.
    last_course : ndarray
        The last column of Σ V*.
    """

    def __init__(
        self,
        f: DualSVD,
        new_steps: NewSteps,
        *,
        time_axis: TimeAxis,
        start: int,
        scratch: Scratch | None,
    ) -> None:
        """Begin with a result. `time_axis` has its columns, and the steps from `start` on."""
        self.f = f
        self.new_steps = new_steps
        self.time_axis = time_axis
        self.start = start
        self.scratch = scratch

        field = new_steps.field
        self.preprocessor = field.preprocessor
        self.all_functions = np.empty((0, len(time_axis)))
        if self.preprocessor.refits_on_update:
            functions = self.preprocessor.functions.extended(time_axis)
            self.preprocessor = replace(self.preprocessor, functions=functions)
            self.all_functions = functions.at(time_axis).T

        self.U = f.U.standard
        self.earlier_columns = 0  # of the Q that U is made of
        self.packing = Packing()
        self.courses = courses_of(f)
        self.last_course = self.courses[:, -1]
        self.functions: Array = self.all_functions[:, : f.shape[1]]
        self.unseen = f._unseen
        if may_have_gap_at_join(new_steps, start=start):
            self.unseen = self.unseen._replace(error=math.inf)

        # The sampled rows under the result's own fit, and how far their fit has moved since.
        self.sample = field.sample or RowSample(np.empty(0, int), values=np.empty((0, f.shape[1])))
        self.sampled_values = [self.sample.values]
        self.sampled_change = np.zeros((len(self.sample.rows), len(self.functions)))

    def add(self, columns: slice) -> None:
        """Add a batch that is not the last."""
        T, small = self._factor(columns, ahead=0)
        A_s = small.astype(self.U.dtype)
        kept = self._kept(Modes.of(A_s, W=None, norm=frobenius(A_s), random=False))
        self.unseen = self._unseen_after(A_s, T, new_U=kept.U, new_S=kept.S)
        self.U = T.operator.array(T.Q_times(kept.U), name="U-standard", columns=len(kept.S))
        self.earlier_columns = len(T.R)
        courses = adjoint(to_double_precision(kept.V) * kept.S)
        self.last_course = courses[:, -1]
        packed = self.packing.pack(np.vstack([self.functions, courses]))
        self.functions, self.courses = np.vsplit(packed, [len(self.functions)])

    def finished(self, columns: slice) -> DualSVD:
        """Add the last batch. The result's norm of A_i is only that of the part in its modes."""
        f = self.f
        T, small = self._factor(columns, ahead=len(self.time_axis) - columns.stop)
        small = self.packing.unpack(small)
        A_s = small[:, : columns.stop].astype(f.U.dtype)
        modes = Modes.of(A_s, W=None, norm=frobenius(A_s), random=False)
        kept = self._kept(modes)
        rank = len(kept.S)

        def time_derivative(kept: Modes) -> LiftProducts:
            stencil = self.time_axis.stencil(self.preprocessor.options.scheme)
            A_i = stencil(small).astype(f.U.dtype)
            C = project(kept.U, A_i)
            return LiftProducts(T=T.Q_times(A_i @ kept.V), C=C, A_i_norm=frobenius(C))

        carried = time_derivative if self.new_steps.field.infinitesimal else None
        norm = math.hypot(self.unseen.total, frobenius(A_s))
        following = float(modes.S[rank]) if rank < modes.rank else None
        (updated,) = finish(
            T.operator,
            Basis(Q_times=T.Q_times, modes=modes, norm=norm, carried=carried),
            rank=rank,
            form=f.form,
            quality=Quality(following=following, updates=f._quality.updates + 1),
            parameters=f.parameters,
            field=self._field(column_count=columns.stop),
        )

        # The lift may have turned the modes of a repeated singular value.
        new_U = kept.U @ project(kept.V, updated.V.standard)
        unseen = self._unseen_after(A_s, T, new_U=new_U, new_S=kept.S)
        floor = error_floor(f.U.dtype)
        return replace(
            updated,
            errors=Errors(re1=max(unseen.total / norm, floor), re2=None, floor=floor),
            _quality=updated._quality._replace(unseen=unseen),
        )

    def _factor(self, columns: slice, *, ahead: int) -> tuple[FactoredBatch, Array]:
        """Factor T = [U, B] and refit. Also return the small matrix for which M = Q · small.

        B has the `columns`, and so many steps `ahead` of them as only the stencil reads.
        """
        steps = slice(columns.start, columns.stop + ahead)
        new_functions = self.all_functions[:, steps]
        self.functions = np.hstack([self.functions, new_functions])

        # M = T K: the old steps are U Σ V*, and the new ones are themselves.
        K = scipy.linalg.block_diag(self.courses, np.eye(steps.stop - steps.start))
        # Fit the functions F to all the columns again: the coefficients change by T K F⁺.
        fitted = slice(K.shape[1] - ahead)
        change = K[:, fitted] @ _estimators(self.functions[:, fitted])

        count = columns.stop - columns.start
        T = self._read(steps, change=change, column_count=count)
        self.preprocessor = self.preprocessor.with_columns(
            T.moments,
            counts=(columns.start, count),
            change=T.product,
            functions=self.functions[:, fitted],
        )
        if self.preprocessor.refits_on_update:
            self.preprocessor = self.preprocessor.refitted(T.product)
        sampled = T.sampled_rows[:, len(self.courses) :]
        self.sampled_values.append(sampled + self.sampled_change @ new_functions)
        self.sampled_change = self.sampled_change + T.sampled_rows @ change
        return T, to_double_precision(T.R) @ (K - change @ self.functions)

    def _read(self, steps: slice, *, change: Array, column_count: int) -> FactoredBatch:
        """Factor T for some steps of the record, sample its rows, and multiply it by a change."""
        new_steps = self.new_steps
        in_input = self._in_input(steps)
        B = new_steps.columns(
            in_input,
            preprocessor=self.preprocessor,
            time_axis=self.time_axis.take(steps),
            fill_from=self.start,
        )
        last_course = self.last_course if self.preprocessor.options.fills_gaps else None
        T = Matrices(
            parts=[modes_beside(self.U, B, last_course=last_course)],
            lazy=new_steps.data.is_lazy or self.preprocessor.is_lazy or is_lazy(self.f.U),
            upright=True,
            # Not T itself, or each result would hold the Q of every one before it.
            keep_alive=[new_steps.copy],
        )
        try:
            return factor_batch(
                T,
                rows=self.sample.rows,
                small=change,
                new=slice(len(self.courses), len(self.courses) + column_count),
                earlier_columns=self.earlier_columns,
                scratch=self.scratch,
            )
        except NotFiniteError:  # which names the fault that some task has met first
            row = first_faulty_row(T.parts[0], lazy=T.lazy)
            raise new_steps.fault_error(row=row, first_step=in_input.start) from None

    def _in_input(self, steps: slice) -> slice:
        """From the numbers of some steps in the record to those in the input."""
        shift = self.start - self.f.shape[1]
        return slice(steps.start + shift, steps.stop + shift)

    def _unseen_after(self, A_s: Array, T: FactoredBatch, *, new_U: Array, new_S: Array) -> Unseen:
        """The bounds once the small A_s of a batch is truncated to some modes."""
        old_U = T.R[:, : len(self.courses)]
        return self.unseen.after_update(A_s, old_U=old_U, new_U=new_U, new_S=new_S)

    def _kept(self, modes: Modes) -> Modes:
        return modes.leading(max(self.f.rank, self.f.parameters.get("rank") or 0))

    def _field(self, column_count: int) -> Field:
        """The field of the whole record, once all its columns are added."""
        old = self.new_steps.field
        sample = None
        if old.sample:
            values = np.hstack(self.sampled_values)[:, :column_count]
            F = self.all_functions[:, :column_count]
            values = values - values @ _estimators(F) @ F
            sample = old.sample._replace(values=values.astype(self.U.dtype))
        filled = old.filled
        if old.options.fills_gaps and self.new_steps.gaps is not None:
            new_columns = self._in_input(slice(self.f.shape[1], column_count))
            filled += int(self.new_steps.gaps[new_columns].sum())
        return replace(
            old,
            preprocessor=self.preprocessor,
            time_axis=self.time_axis.leading(column_count),
            sample=sample,
            filled=filled,
        )


def _estimators(functions: Array) -> Array:
    """What a row is multiplied by for its coefficients, given the functions of time as rows."""
    return np.linalg.pinv(functions, rcond=DEPENDENT_FUNCTIONS)
