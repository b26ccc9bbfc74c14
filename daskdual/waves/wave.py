"""A travelling wave, its own field, and its description."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from daskdual.arrays.parts import Array
from daskdual.dual import DualArray, with_labels
from daskdual.fields.labels import labels_of
from daskdual.fields.maps import to_field
from daskdual.result import DualSVD


class Pattern(NamedTuple):
    """An eigenpair of a block of R Σ⁻¹, with left · right = 1."""

    modes: list[int]
    rate: complex
    left: Array
    right: Array
    score: float

    @property
    def projector(self) -> Array:
        """Picks the wave out of its modes. For two modes it is the identity."""
        projector: Array = 2 * np.outer(self.right, self.left).real
        return projector


@dataclass(frozen=True, eq=False)
class Wave:
    """One travelling wave.

    Attributes
    ----------
    modes : tuple of int
        The two modes that hold it, counted from 0. Where the SVD has mixed it with an equally
        strong wave there are three or four.
    period, growth : float
        In the data's time unit: the amplitude goes as exp(growth · t).
    unit : str or None
        That unit, if it is known.
    variance_fraction : float
        Its share of ‖A_s‖².
    score : float
        The part of its rate of change that is a rotation within its modes, from 0 to 1.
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
    _result: DualSVD = field(repr=False)
    _pattern: Pattern = field(repr=False)
    _P: Array = field(repr=False)

    def reconstruct(self) -> DualArray:
        """The wave's own field and its time derivative, as a lazy matrix like the input."""
        (U, S, V), modes = self._result, list(self.modes)
        V_s, V_i = da.asarray(V.standard), da.asarray(V.infinitesimal)
        maps = da.asarray(U.standard)[:, modes] @ self._pattern.projector.astype(U.dtype)
        along = (self._P * S.standard + np.diag(S.infinitesimal))[modes].astype(U.dtype)
        courses = V_s[:, modes] * S.standard[modes]
        rates = V_s @ along.T + V_i[:, modes] * S.standard[modes]  # the rows of C
        return with_labels(DualArray(maps @ courses.T, maps @ rates.T), self._result._labels)

    def to_xarray(self) -> Any:
        """The wave's field as a lazy `xarray.DataArray`, on the input's coordinates."""
        return to_field(self.reconstruct().standard, labels_of(self._result))


def wave_rows(waves: list[Wave]) -> list[list[str]]:
    """A header, and a line of text for each wave."""
    unit = waves[0].unit if waves and waves[0].unit else "time units"
    header = [
        "modes",
        f"period ({unit})",
        f"growth (1 / {unit})",
        "share of variance",
        "score",
        "cosines",
    ]
    return [header] + [
        [
            ", ".join(map(str, wave.modes)),
            f"{wave.period:.5g}",
            f"{wave.growth:.2g}",
            f"{wave.variance_fraction:.2%}",
            f"{wave.score:.3f}",
            "{:+.2f}, {:+.2f}".format(*wave.cosines),
        ]
        for wave in waves
    ]
