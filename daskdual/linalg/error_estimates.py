"""The relative errors of a decomposition, as far as its own norms show them."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from daskdual.arrays.parts import Array

# In units of √eps. A difference of squared norms is off by a few eps, so its root by a few √eps.
ERROR_FLOOR_FACTOR = 4


@dataclass(frozen=True, repr=False)
class Errors:
    """The relative errors that a decomposition learned of itself, at no extra read.

    Attributes
    ----------
    re1, re2 : float
        The relative Frobenius errors of the standard and the infinitesimal part.
        `re2` is None for the "dual-qr" method, whose passes do not yield it.
    floor : float
        The level under which these figures are lost to cancellation. A figure equal to
        `floor` means "below `floor`"; `relative_errors` measures the true one.
    """

    re1: float
    re2: float | None
    floor: float

    def describe(self, value: float | None) -> str:
        """Put `re1` or `re2` in words."""
        if value is None:
            return "not measured"
        if 0 < value <= self.floor:
            return f"below {value:.1e}"
        return f"{value:.4g}"

    def __repr__(self) -> str:
        return f"Errors({self})"

    def __str__(self) -> str:
        return f"RE1 {self.describe(self.re1)}, RE2 {self.describe(self.re2)}"


class LiftNorms(NamedTuple):
    """The Frobenius norms of the products that the lift takes from A_i."""

    T: float  # ‖A_i V_s‖
    C: float  # ‖U_s* A_i‖
    R: float  # ‖U_s* A_i V_s‖, the part that T and C share


def error_floor(dtype: np.dtype[Any]) -> float:
    """The relative error under which a difference of squared norms is rounding noise."""
    return ERROR_FLOOR_FACTOR * math.sqrt(np.finfo(dtype).eps)


def estimate_re1(S: Array, standard_norm: float) -> float:
    """The relative error of the standard part, from ‖E_s‖² = ‖A_s‖² − Σσ²."""
    explained = float(np.sum((S.astype(np.float64) / standard_norm) ** 2))
    return _relative_error(explained, error_floor(S.dtype))


def estimate_errors(
    S: Array, *, standard_norm: float, infinitesimal_norm: float, lifted: LiftNorms | None = None
) -> Errors:
    """The relative errors of both parts, by Pythagoras.

    ‖E_i‖² = ‖A_i‖² − ‖T‖² − ‖C‖² + ‖R‖², so RE2 is unknown without the `lifted` norms.
    """
    floor = error_floor(S.dtype)
    re1 = estimate_re1(S, standard_norm)
    if infinitesimal_norm == 0:
        return Errors(re1=re1, re2=0.0, floor=floor)
    if lifted is None:
        return Errors(re1=re1, re2=None, floor=floor)
    explained = (
        (lifted.T / infinitesimal_norm) ** 2
        + (lifted.C / infinitesimal_norm) ** 2
        - (lifted.R / infinitesimal_norm) ** 2
    )
    return Errors(re1=re1, re2=_relative_error(explained, floor), floor=floor)


def _relative_error(explained: float, floor: float) -> float:
    """The error that is left once a share of the squared norm is explained, at least `floor`."""
    return math.sqrt(max(1 - explained, floor**2))
