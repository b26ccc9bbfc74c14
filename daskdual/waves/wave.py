"""A travelling wave, its own field, and its description."""

import math
from dataclasses import dataclass, field
from typing import Any

import dask.array as da
import numpy as np

from daskdual.arrays.parts import Array, Part
from daskdual.dual import DualArray, with_labels
from daskdual.fields.labels import Labels, labels_of
from daskdual.fields.maps import as_field
from daskdual.markup import table
from daskdual.result import DualSVD
from daskdual.waves.maps import wave_maps


@dataclass(frozen=True, eq=False, repr=False)
class Wave:
    """One travelling wave.

    Attributes
    ----------
    period, growth : float
        In the data's time unit: the amplitude goes as exp(growth · t).
    period_interval : (float, float)
        The 95% interval of the period.
    unit : str or None
        That unit, if it is known.
    p_value : float
        The chance that noise, or a standing wave in noise, gives as clear a wave.
    travelling_index : float
        From 0, standing, to 1, travelling: the ratio of the weaker to the stronger of its two
        patterns that lie a quarter of a period apart.
    steady : bool
        False for a wave whose phase wanders, or that comes and goes. It forgets its phase in
        the time −1 / `growth`.
    variance_fraction : float
        Its share of ‖A_s‖².
    modes : tuple of int
        The modes that hold most of it, counted from 0. Two, unless the SVD has mixed it.
    score : float
        The part of its rate of change that is a rotation, from 0 to 1. Noise lowers it.
    cosines : (float, float)
        Wei, Ding and Wei's cosines for its two main modes j and k: of U_i[:, k] with U_s[:, j],
        and of U_i[:, j] with U_s[:, k]. Standing waves can score ±1 too, so they decide nothing.
    """

    modes: tuple[int, ...]
    period: float
    growth: float
    unit: str | None
    variance_fraction: float
    score: float
    cosines: tuple[float, float]
    period_interval: tuple[float, float]
    p_value: float
    travelling_index: float
    steady: bool
    # The wave is U_s · pattern · course, or for a real field the real part of that.
    _result: DualSVD = field(kw_only=True)
    _rate: complex = field(kw_only=True)
    _pattern: Array = field(kw_only=True)
    _course: Part = field(kw_only=True)
    _change: Part = field(kw_only=True)

    def _shape(self) -> Part:
        """U_s · pattern. Trailing modes that hold next to none of it are not read."""
        tails = np.cumsum(np.abs(self._pattern[::-1]) ** 2)[::-1]
        count = np.count_nonzero(tails > 1e-4 * tails[0])
        return self._result.U.standard[:, :count] @ self._pattern[:count]

    def reconstruct(self) -> DualArray:
        """The wave's own field and its time derivative, as a lazy matrix like the input."""
        f, shape = self._result, da.asarray(self._shape())[:, None]
        parts = (shape * da.asarray(x)[None, :] for x in (self._course, self._change))
        parts = ((x if f.U.dtype.kind == "c" else x.real).astype(f.U.dtype) for x in parts)
        return with_labels(DualArray(*parts), f._labels)

    def to_xarray(self) -> Any:
        """The wave's field as a lazy `xarray.DataArray`, on the input's coordinates."""
        return as_field(self.reconstruct().standard, labels_of(self._result))

    def maps(self, variable: str | None = None) -> Any:
        """Its amplitude, phase and phase velocity at each point.

        Parameters
        ----------
        variable : str, optional
            Of several that were decomposed together. By default the first.

        Returns
        -------
        xarray.Dataset
            A steady wave is ``amplitude * cos(2π t / period − phase)``, with t counted from the
            first step. `amplitude` is in the field's units, as a root mean square over time.
            `phase_velocity` has a component for each `direction`, and `phase_speed` is its
            length. Both are in m/s on latitudes and longitudes, and else in the units of the
            coordinates and of time. They mean little where the amplitude is small.
        """
        labels = labels_of(self._result) or Labels.of_rows(self._result.shape[0])
        return wave_maps(self._amplitudes(), self.period, labels.variable(variable))

    def _amplitudes(self) -> Array:
        """For each row the a for which the wave is about Re(a exp(2π i t / period))."""
        course, labels = np.asarray(self._course), labels_of(self._result)
        turned = course @ np.exp(-1j * self._rate.imag * labels.elapsed) if labels else course[0]
        size = np.linalg.norm(course) / math.sqrt(len(course))
        shape: Array = np.asarray(self._shape()) * size * np.exp(1j * np.angle(turned))
        return shape if self._rate.imag > 0 else shape.conj()

    def __repr__(self) -> str:
        share, index = self.variance_fraction, self.travelling_index
        return (
            f"Wave(period={period_text(self)}, modes={self.modes}, variance_fraction={share:.3g}, "
            f"travelling_index={index:.2f}, p_value={self.p_value:.1g}"
            f"{'' if self.steady else ', steady=False'})"
        )

    def _repr_html_(self) -> str:
        return table("Wave", zip(*wave_rows([self]), strict=True))


def readable_unit(wave: Wave) -> tuple[float, str]:
    """The factor that takes its times to a unit that suits its period, and that unit."""
    labels = labels_of(wave._result)
    return labels.readable(wave.period) if labels else (1.0, "time units")


def _figures(wave: Wave, factor: float) -> list[str]:
    """The period and the ends of its interval, to the digits that the interval warrants."""
    period, (low, high) = wave.period, wave.period_interval
    spread = min(max((high - low) / 2, 5e-5 * period), period / 4) * factor
    digits = max(0, -math.floor(math.log10(spread / 3)))
    return [f"{x * factor:,.{digits}f}" for x in (period, low, high)]


def period_text(wave: Wave, interval: bool = True) -> str:
    """As in "365.1 days (361.0 to 369.2)"."""
    factor, unit = readable_unit(wave)
    period, low, high = _figures(wave, factor)
    return f"{period} {unit}" + f" ({low} to {high})" * interval


def wave_rows(waves: list[Wave]) -> list[list[str]]:
    """A header, and a line of text for each wave."""
    factor, unit = readable_unit(min(waves, key=lambda x: x.period)) if waves else (1, "")
    header = [f"period ({unit})", "95% interval", "kind", "share of variance", "travelling index"]
    return [[*header, "p-value", f"growth (1 / {unit})", "modes", "score", "cosines"]] + [
        [
            _figures(wave, factor)[0],
            " to ".join(_figures(wave, factor)[1:]),
            "steady" if wave.steady else "wandering",
            f"{wave.variance_fraction:.2%}",
            f"{wave.travelling_index:.2f}",
            f"{wave.p_value:.1g}" if wave.p_value >= 1e-9 else "< 1e-09",
            f"{wave.growth / factor:.1g}",
            ", ".join(map(str, wave.modes)),
            f"{wave.score:.2f}",
            "{:+.2f}, {:+.2f}".format(*wave.cosines),
        ]
        for wave in waves
    ]


def failure_rows(failures: list[tuple[Wave, str]]) -> list[list[str]]:
    """The same for the three best candidates that are no waves."""
    waves, flaws = [wave for wave, _ in failures[:3]], [flaw for _, flaw in failures[:3]]
    lines = zip(wave_rows(waves), ["why it failed", *flaws], strict=True)
    return [[row[0], *row[3:6], flaw] for row, flaw in lines]
