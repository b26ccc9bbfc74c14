"""Notes on a result that is right, but likely not what its user wanted."""

from __future__ import annotations

from typing import TYPE_CHECKING

from daskdual.dual import is_ordinary, table_of

if TYPE_CHECKING:
    from daskdual.result.svd import DualSVD


def notes(f: DualSVD) -> list[str]:
    """The advice on a result. For a field that was not centred, this reads a column of V."""
    if f._field and not table_of(f):
        return f._field.notes(V=f.V.standard)
    if f.form == "compact" or is_ordinary(f.U):
        return []
    return [
        "in the concise form S has no ε part: for the derivatives of the singular values, pass "
        "--form compact (rcdsvd in Python)"
    ]


def note_rows(f: DualSVD) -> list[tuple[str, str]]:
    """The advice on a result, as labelled lines."""
    return [("note", note) for note in notes(f)]
