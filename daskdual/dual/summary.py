"""A dual array in words, for a terminal and a notebook. Nothing is computed."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dask.utils import format_bytes

from daskdual.arrays.printing import printed, shape_in_words
from daskdual.dual.collection import is_lazy, is_ordinary, live_parts
from daskdual.text.markup import html_table

if TYPE_CHECKING:
    from daskdual.dual.array import DualArray


def as_text(A: DualArray) -> str:
    """The shape and the dtype, with the chunks of a lazy array or the values of another."""
    heading = f"shape={A.shape}, dtype={A.dtype}"
    if is_lazy(A):
        return f"DualArray({heading}, chunks={A.standard.chunksize})"
    standard = printed(A.standard, prefix="  standard=")
    infinitesimal = printed(A.infinitesimal, prefix="  infinitesimal=")
    return f"DualArray({heading},\n{standard},\n{infinitesimal})"


def as_html(A: DualArray) -> str:
    """A table that describes an array, with its values if they are in memory."""
    rows = array_rows(A)
    if not is_lazy(A):
        rows.append(("A_s", printed(A.standard)))
        rows.append(("A_i", printed(A.infinitesimal)))
    return html_table("DualArray: A_s + A_i ε", rows)


def array_rows(A: DualArray) -> list[tuple[str, str]]:
    """Describe an array in labelled lines. Nothing is computed."""
    size = format_bytes(sum(part.nbytes for part in live_parts(A)))
    rows = [
        ("shape", f"{shape_in_words(A.shape)} {A.dtype}"),
        ("size", f"{size}, with no ε part" if is_ordinary(A) else f"{size} in both parts"),
        (
            "chunks",
            shape_in_words(A.standard.chunksize) if is_lazy(A) else "none: it is in memory",
        ),
    ]
    if A._variables:
        rows.append(("variable", ", ".join(A._variables)))
    if A._field:
        rows += A._field.describe()
    return rows
