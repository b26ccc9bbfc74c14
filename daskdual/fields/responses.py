"""How the patterns and the courses of a field's modes respond to the user's own change."""

import math
from typing import NamedTuple

import numpy as np

from daskdual.arrays.parts import Part
from daskdual.fields.field import Field
from daskdual.result import DualSVD
from daskdual.result.summary import vectors_respond


class Responses(NamedTuple):
    """The derivatives of the patterns, as rows × modes in the scale of A_s, and of the courses."""

    patterns: Part
    courses: Part


def responses_of(f: DualSVD, field: Field) -> Responses | None:
    """The responses of a result, or None unless its ε parts are derivatives along a change."""
    if not vectors_respond(f):
        return None
    U, S, V = f
    U_i = U.infinitesimal
    V_i = V.infinitesimal
    if U.dtype.kind == "c":
        turn = (1j * _phase_rates(U.standard, U_i, weights=field.sign_weights())).astype(U.dtype)
        U_i = U_i - U.standard * turn
        V_i = V_i - V.standard * turn
    patterns = U_i * S.standard + U.standard * S.infinitesimal
    if (rates := field.preprocessor.deviation_rates) is not None:
        if isinstance(patterns, np.ndarray):
            rates = np.asarray(rates)  # what is in memory stays there
        # A pattern is multiplied by the deviations again, and those move too.
        patterns = patterns + U.standard * S.standard * rates.astype(S.dtype)
    root_of_steps = math.sqrt(f.shape[1])
    return Responses(patterns=patterns / root_of_steps, courses=V_i * root_of_steps)


def _phase_rates(U_s: Part, U_i: Part, *, weights: Part) -> Part:
    """How fast each complex mode turns from the phase in which its weighted Σ u |u| is positive."""
    size = abs(U_s)
    size_i = (U_s.conj() * U_i).real / np.maximum(size, np.finfo(size.dtype).tiny)
    by_row = weights.astype(float)[:, None]
    sums = (U_s * size * by_row).sum(axis=0)
    return (((U_i * size + U_s * size_i) * by_row).sum(axis=0) / sums).imag
