"""The panels of a figure, new or the caller's."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from daskdual.errors import InputError
from daskdual.extras import optional


@contextmanager
def panels(
    into: Any, rows: Sequence[int], size: tuple[float, float], title: str = ""
) -> Iterator[tuple[Any, list[Any]]]:
    """A figure and its axes, with so many in each row. Only a whole figure gets the title."""
    pyplot = optional("matplotlib.pyplot", "plot", "plotting")
    # Names come from files, and a $ in one is not mathematics.
    with pyplot.rc_context({"text.parse_math": False, "text.usetex": False}):
        if into is None:
            into = pyplot.figure(figsize=size, layout="constrained")
        columns = int(np.lcm.reduce(rows))
        if hasattr(into, "add_subplot"):
            figure, grid = into, into.add_gridspec(len(rows), columns)
            if title:
                figure.suptitle(title)
        elif len(given := np.ravel(into).tolist()) == sum(rows) and hasattr(given[0], "figure"):
            yield given[0].figure, given
            return
        elif hasattr(into, "get_subplotspec") and into.get_subplotspec():
            figure, grid = into.figure, into.get_subplotspec().subgridspec(len(rows), columns)
            into.remove()
        else:
            raise InputError(f"into must be a figure, a subplot, or a list of {sum(rows)} axes")
        cells = (
            grid[row, j * columns // count : (j + 1) * columns // count]
            for row, count in enumerate(rows)
            for j in range(count)
        )
        yield figure, list(map(figure.add_subplot, cells))


def logarithmic(ax: Any) -> None:
    """With plain numbers, since no text here is parsed as mathematics."""
    low, high = ax.dataLim.intervaly
    ax.set_yscale("log")
    margin = max(1.5, (high / low) ** 0.06)
    ax.set_ylim(min(low / margin, high / 20), high * margin)
    ax.yaxis.set_major_formatter("{x:g}" if low > 1e-3 and high < 1e5 else "{x:.0e}")
    ax.yaxis.set_minor_formatter("")
