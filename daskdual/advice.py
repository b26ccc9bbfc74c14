"""Notes on a result that is right, but likely not what its user wanted."""

import math

import numpy as np

from daskdual.dual import is_ordinary
from daskdual.errors import CorruptError
from daskdual.fields.field import Field, field_of
from daskdual.result import DualSVD

# A time course counts as constant if its standard deviation is at most this share of its mean. The
# mean then makes up 99% of its squares.
MOST_VARIATION = 0.1


def notes(f: DualSVD) -> list[str]:
    """The advice on a result. For a field that was not centred, this reads a column of V."""
    field = field_of(f)
    if field is None:
        candidates = [_on_the_form(f)]
    else:
        candidates = [_on_the_mean(f, field), _on_the_units(field)]
    return [note for note in candidates if note]


def note_rows(f: DualSVD) -> list[tuple[str, str]]:
    """The advice on a result, as labelled lines."""
    return [("note", note) for note in notes(f)]


def _on_the_form(f: DualSVD) -> str | None:
    if f.form == "compact" or is_ordinary(f.U):
        return None
    return (
        "in the concise form S has no ε part: for the derivatives of the singular values, pass "
        "--form compact (rcdsvd in Python)"
    )


def _on_the_mean(f: DualSVD, field: Field) -> str | None:
    if field.options.centered:
        return None
    try:
        course = np.asarray(f.V.standard[:, 0])
    except CorruptError:  # which must not hide the summary of what is left
        return None
    if course.std() > MOST_VARIATION * abs(course.mean()):
        return None
    percent = max(1, math.ceil(100 * course.std() / abs(course.mean())))
    return (
        f"mode 0 is only the field's mean over time, give or take {percent}%: to take that off "
        "first, pass --center (center=True in Python)"
    )


def _on_the_units(field: Field) -> str | None:
    units = list(dict.fromkeys(grid.units for grid in field.grids if grid.units))
    if len(units) < 2 or field.options.standardize:
        return None
    if _has_own_weights(field):
        return None
    return (
        f"the variables are in {' and '.join(units)}, so the one with the larger numbers dominates "
        "the modes: pass --standardize (standardize=True in Python)"
    )


def _has_own_weights(field: Field) -> bool:
    """Whether the variables are weighted differently, which may be what balances their units."""
    largest = {1.0 if grid.weights is None else float(grid.weights.max()) for grid in field.grids}
    return len(largest) > 1
