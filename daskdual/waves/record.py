"""The time courses of a result, with a stand-in for the part of the field that it left out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import dask
import numpy as np
import scipy  # which loads its parts on first use

from daskdual.arrays.parts import Array
from daskdual.dense.norms import error_floor
from daskdual.dense.products import doubled, outside
from daskdual.fields.labels import Labels
from daskdual.result import DualSVD

FINER = 4  # frequencies searched to each one that the record resolves
LONGEST = 2**22  # of a Fourier transform


@dataclass(frozen=True)
class Record:
    """Real series in units of ‖A_s‖, at times in units of the usual step.

    A complex field counts as its real part beside its imaginary part.
    """

    times: Array
    step: float
    kept: Array  # steps × coordinates in the modes
    whole: Array  # those, and then series with the spectrum and the energy of all the rest
    removed: Array  # an orthonormal basis of the functions of time that were taken off the field
    slow: Array  # and one of all that are no waves: those, the mean and a trend
    parts: Sequence[Array]  # take a pattern of `whole` to one over space, for each real field
    floor: float  # the energy that rounding may have

    @classmethod
    def of(cls, f: DualSVD, labels: Labels) -> "Record":
        """From V_s, and the sample of rows that the labels hold."""
        # A stored factor is read here and now: it is small, and needs no cluster.
        (V,) = dask.compute(f.V.standard, scheduler=None if f._grams is None else "sync")
        V = doubled(V)
        step = float(np.median(np.diff(labels.elapsed)))
        rest = outside(V, doubled(_sample(f, labels, step)).conj().T / f.norms[0])
        if labels.sample is not None and f.errors.re1 < 3 * f.errors.floor:  # and so is unsure
            rest *= np.sqrt(f.shape[0] / len(labels.sample))
        else:
            rest *= f.errors.re1 / (np.linalg.norm(rest) or 1)
        kept = V * (f.S.standard.astype(float) / f.norms[0])
        parts: list[Array] = []
        if np.iscomplexobj(V):
            kept, rest = (np.hstack([x.real, -x.imag]) for x in (kept, rest))
            parts = _parts(squares_of(f), rest.shape[1] // 2)
        floor = max(30 * float(np.finfo(f.U.dtype).eps), error_floor(np.dtype(float))) ** 2
        times, functions = labels.elapsed / step, labels.functions()
        degree = (len(times) >= 16) + (len(times) >= 100)
        slow = span(np.hstack([functions, np.vander(times / times[-1], degree + 1)]))
        removed = span(functions) * labels.centered
        return cls(times, step, kept, np.hstack([kept, rest]), removed, slow, parts, floor)

    def energy(self, course: Array, pattern: Array) -> float:
        """That of Re(course · pattern), as far as it lies in A_s."""
        z, p = outside(self.removed, course), pattern
        return float((np.vdot(z, z) * np.vdot(p, p) + (z @ z) * (p @ p)).real / 2)

    @cached_property
    def varying(self) -> float:
        """The energy beside the slow functions."""
        return max(float(np.sum(outside(self.slow, self.whole) ** 2)), 1e5 * self.floor)

    @property
    def resolution(self) -> float:
        """The difference of two frequencies that drift one cycle apart over the record."""
        return float(2 * np.pi / (self.times[-1] + 1))

    def power(self, x: Array) -> tuple[Array, Array]:
        """Frequencies up to π a step, and the periodogram of some series, summed over them."""
        uneven = np.abs(self.times - np.round(self.times)).max() > 0.05
        places = np.round(self.times * (fine := 4 if uneven else 1)).astype(int)
        length = min(FINER * (int(places[-1]) + fine), LONGEST)
        length = scipy.fft.next_fast_len(length, real=True)
        total = np.zeros(length // 2 + 1)
        for some in np.array_split(x, -(-x.shape[1] * length // LONGEST), axis=1):
            grid = np.zeros((length, some.shape[1]))
            np.add.at(grid, places % length, some)
            total += np.sum(np.abs(scipy.fft.rfft(grid, axis=0)) ** 2, axis=1)
        frequencies = 2 * np.pi * fine * np.arange(len(total)) / length
        inside = (frequencies > 0) & (frequencies < np.pi)
        return frequencies[inside], total[inside] / len(x)

    def axes(self, pair: Array) -> tuple[float, float]:
        """The squared major and minor axis of the ellipse that two patterns span, over space."""
        fields = [pair @ part[: pair.shape[1]] for part in self.parts] or [pair]
        minor, major = sum(np.linalg.eigvalsh(x @ x.T) for x in fields)  # type: ignore[misc]
        return float(major), max(float(minor), 0.0)


def squares_of(f: DualSVD) -> Array:
    """U_sᵀ U_s, without a conjugate. It tells whether a complex pattern travels."""
    U = f.U.standard
    return np.asarray(U.T @ U, complex) if f.U.dtype.kind == "c" else np.eye(f.rank)


def _parts(squares: Array, samples: int) -> list[Array]:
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


def _sample(f: DualSVD, labels: Labels, step: float) -> Array:
    """Format 1 kept no rows. Red noise that is as rough as the field then takes their place."""
    if labels.sample is not None:
        return labels.sample
    # Central differences of it have (1 − φ²) / 2 of its variance.
    memory = np.sqrt(max(1 - 2 * (f.norms[1] * step / f.norms[0]) ** 2, 0))
    noise = np.random.default_rng(0).normal(size=(64, f.shape[1]))
    noise[:, 0] /= np.sqrt(max(1 - memory**2, 1 / f.shape[1]))
    red = scipy.signal.lfilter([1], [1, -memory], noise)
    return np.asarray((red - red.mean(axis=1, keepdims=True)) * f.norms[0])


def span(columns: Array) -> Array:
    """An orthonormal basis, which leaves out what the columns repeat."""
    U, S, _ = np.linalg.svd(columns, full_matrices=False)
    basis: Array = U[:, 1e-10 * S.max(initial=0) < S]
    return basis
