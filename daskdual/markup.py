"""Labelled lines as HTML. Everything passed in stays text."""

from collections.abc import Iterable, Sequence
from html import escape


def table(caption: str, rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> str:
    """A table whose first column names its rows, unless it has a header."""

    def line(cells: Sequence[str], heads: int) -> str:
        tags = ("th" if j < heads else "td" for j in range(len(cells)))
        inner = (
            f'<{t} style="text-align:left;white-space:pre-wrap">{escape(c)}</{t}>'
            for t, c in zip(tags, cells, strict=True)
        )
        return f"<tr>{''.join(inner)}</tr>"

    lines = [line(header, len(header))] if header else []
    lines += [line(row, 0 if header else 1) for row in rows]
    title = (
        f'<caption style="text-align:left"><b>{escape(caption)}</b></caption>' if caption else ""
    )
    return f"<table>{title}{''.join(lines)}</table>"
