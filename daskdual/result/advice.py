"""Notes on a result that is right, but likely not what its user wanted."""

from __future__ import annotations

from typing import TYPE_CHECKING

from daskdual.dual import table_of
from daskdual.result.summary import has_change, values_respond, vectors_respond

if TYPE_CHECKING:
    from daskdual.result.svd import DualSVD


def notes(f: DualSVD) -> list[str]:
    """The advice on a result. For a field that was not centred, this reads a column of V."""
    is_field = f._field is not None and not table_of(f)
    advice = f._field.notes(V=f.V.standard) if f._field else []
    if has_change(f) and not values_respond(f):
        advice.append(
            "in the concise form S has no ε part: for the derivatives of the singular values, pass "
            "--form compact (rcdsvd in Python)"
        )
    if is_field and has_change(f) and not vectors_respond(f):
        advice.append(
            "for the response of the patterns and the courses, pass --derivative (rcdsvd with "
            "derivative=True in Python)"
        )
    return advice


def note_rows(f: DualSVD) -> list[tuple[str, str]]:
    """The advice on a result, as labelled lines."""
    return [("note", note) for note in notes(f)]
