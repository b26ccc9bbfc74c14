"""The time courses of a result, with a stand-in for the part of the field that it left out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import dask
import numpy as np
import scipy  # which loads its parts on first use

from daskdual.arrays.parts import Array
from daskdual.fields.field import Field
from daskdual.linalg.error_estimates import error_floor
from daskdual.linalg.products import adjoint, orthogonal_part, to_double_precision
from daskdual.result import DualSVD

FINER = 4  # frequencies searched to each resolved one, so that a peak loses 5% at most
LONGEST_TRANSFORM = 2**22  # entries of the Fourier transforms that are held at once
EVEN_STEPS = 0.05  # of a step. Times so near to whole steps lose under 3% of the fastest peak.
PLACES_IN_UNEVEN_STEP = 4  # to which other times are rounded, at a loss of 5% of that peak
DEPENDENT = 1e-10  # a relative singular value under which columns only repeat one another
FLAT_ELLIPSE = 1e-6  # a ratio of a pattern's axes under which the weaker one is only rounding
ROUNDING_ERRORS = 30  # the units in the last place by which a decomposition's courses may be off
ABOVE_ROUNDING = 100  # times its energy, a wave must be, as rounding errors are not independent
RELIABLE_ERROR = 3  # times its floor, above which the measured RE1 is right to a tenth
TREND_DEGREE_STEPS = (16, 100)  # from which a record can spare a slope, and then a curvature
STAND_IN_SERIES = 64  # of red noise, for a result that has kept no rows


@dataclass(frozen=True, kw_only=True)
class Record:
    """Real series in units of ‖A_s‖, at times in units of the usual step.

    A complex field counts as its real part beside its imaginary part.
    """

    times: Array
    step: float  # in the field's unit of time
    kept: Array  # steps × coordinates in the modes
    whole: Array  # those, and then series with the spectrum and the energy of all the rest
    removed: Array  # an orthonormal basis of the functions of time that were taken off the field
    slow: Array  # and one of all that are no waves: those, the mean and a trend
    parts: Sequence[Array]  # take a pattern of `whole` to a complex field's two real ones
    floor: float  # the energy that rounding may have

    @classmethod
    def of(cls, f: DualSVD, field: Field) -> "Record":
        """Take the courses from V_s, and the rest from the sample of rows that the field holds."""
        # A stored factor is read here and now: it is small, and needs no cluster.
        (V,) = dask.compute(f.V.standard, scheduler=None if f._grams is None else "sync")
        V = to_double_precision(V)
        kept = V * (f.S.standard.astype(float) / f.norms[0])
        rest = _left_out(f, field, V)
        parts = []
        if np.iscomplexobj(V):
            parts = _real_parts(squares_of(f), samples=rest.shape[1])
            kept = np.hstack([kept.real, -kept.imag])
            rest = np.hstack([rest.real, -rest.imag])

        times = field.time_axis.elapsed / field.time_axis.usual_step
        functions = field.time_functions()
        degree = sum(len(times) >= steps for steps in TREND_DEGREE_STEPS)
        trend = np.vander(times / times[-1], degree + 1)
        rounding = ROUNDING_ERRORS * float(np.finfo(f.U.dtype).eps)
        return cls(
            times=times,
            step=field.time_axis.usual_step,
            kept=kept,
            whole=np.hstack([kept, rest]),
            removed=span(functions if field.options.centered else functions[:, :0]),
            slow=span(np.hstack([functions, trend])),
            parts=parts,
            floor=max(rounding, error_floor(np.dtype(float))) ** 2,
        )

    @cached_property
    def centred_times(self) -> Array:
        """The times, counted from the middle of the record."""
        return np.asarray(self.times - self.times[-1] / 2)

    @cached_property
    def varying_energy(self) -> float:
        """The energy of the whole field beside the slow functions."""
        return float(np.sum(orthogonal_part(self.slow, self.whole) ** 2))

    @property
    def faintest(self) -> float:
        """The least energy that cannot be rounding."""
        return ABOVE_ROUNDING * self.floor

    @property
    def resolution(self) -> float:
        """The difference of two frequencies that drift one cycle apart over the record."""
        return float(2 * np.pi / (self.times[-1] + 1))

    def energy(self, course: Array, pattern: Array) -> float:
        """The energy of Re(course · pattern), as far as it lies in A_s."""
        course = orthogonal_part(self.removed, course)
        hermitian = np.vdot(course, course) * np.vdot(pattern, pattern)
        bilinear = (course @ course) * (pattern @ pattern)
        return float((hermitian + bilinear).real / 2)

    def power(self, series: Array) -> tuple[Array, Array]:
        """Frequencies up to π a step, and the periodogram of some series, summed over them."""
        is_even = np.abs(self.times - np.round(self.times)).max() <= EVEN_STEPS
        places_in_step = 1 if is_even else PLACES_IN_UNEVEN_STEP
        places = np.round(self.times * places_in_step).astype(int)
        length = min(FINER * (int(places[-1]) + places_in_step), LONGEST_TRANSFORM)
        length = scipy.fft.next_fast_len(length, real=True)
        placing = scipy.sparse.csr_array(
            (np.ones(len(places)), (places % length, np.arange(len(places)))),
            shape=(length, len(places)),
        )
        total = np.zeros(length // 2 + 1)
        batch = max(LONGEST_TRANSFORM // length, 1)
        for start in range(0, series.shape[1], batch):
            transform = scipy.fft.rfft(placing @ series[:, start : start + batch], axis=0)
            total += np.sum(transform.real**2 + transform.imag**2, axis=1)
        frequencies = 2 * np.pi * places_in_step * np.arange(len(total)) / length
        is_inside = (frequencies > 0) & (frequencies < np.pi)
        return frequencies[is_inside], total[is_inside] / len(series)

    def axes(self, pair: Array) -> tuple[float, float]:
        """The squared major and minor axis of the ellipse that two patterns span, over space."""
        fields = [pair @ part[: pair.shape[1]] for part in self.parts] or [pair]
        minor, major = np.sum([np.linalg.eigvalsh(each @ each.T) for each in fields], axis=0)
        return float(major), max(float(minor), 0.0)

    def travelling_index(self, pattern: Array) -> float:
        """The minor over the major axis of the ellipse that a complex pattern runs through."""
        major, minor = self.axes(np.array([pattern.real, pattern.imag]))
        return float(np.sqrt(minor / (major or 1)))


def reader_of(pattern: Array) -> Array:
    """The vector that takes Re(course · pattern) back to its complex course."""
    plane = np.array([pattern.real, -pattern.imag])
    return np.asarray(np.linalg.pinv(plane, rtol=FLAT_ELLIPSE) @ [1, 1j])


def span(columns: Array) -> Array:
    """An orthonormal basis of some columns, which leaves out what they repeat."""
    U, S, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(U[:, DEPENDENT * S.max(initial=0) < S])


def squares_of(f: DualSVD) -> Array:
    """U_sᵀ U_s, without a conjugate. It tells whether a complex pattern travels."""
    U = f.U.standard
    return np.asarray(U.T @ U, complex) if f.U.dtype.kind == "c" else np.eye(f.rank)


def _real_parts(squares: Array, *, samples: int) -> list[Array]:
    """Square roots of the Gram matrices of Re(U x) and Im(U x), as functions of (Re x, Im x)."""
    twist = np.block([[squares.real, -squares.imag], [-squares.imag, -squares.real]])
    values, vectors = np.linalg.eigh(twist)
    return [
        scipy.linalg.block_diag(
            vectors * np.sqrt(np.maximum(1 + sign * values, 0) / 2),
            np.diag(np.repeat([sign > 0, sign < 0], samples)),
        )
        for sign in (1, -1)
    ]


def _left_out(f: DualSVD, field: Field, V: Array) -> Array:
    """Series with the spectrum and the energy of what the modes leave out of a field."""
    rows = _red_noise(f, field) if field.sample is None else field.sample.values
    rest = orthogonal_part(V, adjoint(to_double_precision(rows)) / f.norms[0])
    if field.sample is not None and f.errors.re1 < RELIABLE_ERROR * f.errors.floor:
        return np.asarray(rest * np.sqrt(f.shape[0] / len(rows)))
    return np.asarray(rest * (f.errors.re1 / (np.linalg.norm(rest) or 1)))


def _red_noise(f: DualSVD, field: Field) -> Array:
    """Rows that are as rough as the field, for a result of format 1, which kept none."""
    # Central differences of an AR(1) process with memory φ have (1 − φ²) / 2 of its variance.
    roughness = f.norms[1] * field.time_axis.usual_step / f.norms[0]
    memory = np.sqrt(max(1 - 2 * roughness**2, 0))
    kicks = np.random.default_rng(0).normal(size=(STAND_IN_SERIES, f.shape[1]))
    kicks[:, 0] /= np.sqrt(max(1 - memory**2, 1 / f.shape[1]))
    red = scipy.signal.lfilter([1], [1, -memory], kicks)
    return np.asarray((red - red.mean(axis=1, keepdims=True)) * f.norms[0])
