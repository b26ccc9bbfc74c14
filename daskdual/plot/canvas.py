"""Set up the panels of a figure, whether it is new or the caller's."""

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskdual.errors import InputError
from daskdual.errors.extras import import_optional
from daskdual.text.encoding import decoded

# Names come from files, and a $ in one is not mathematics.
PLAIN_TEXT = {"text.parse_math": False, "text.usetex": False}
TITLE_LETTERS_PER_INCH = 10

# A logarithmic axis
LEAST_MARGIN = 1.5  # the factor left free beyond the data, so that no marker touches the frame
MARGIN_SHARE = 0.06  # of the data's decades, so that the margin stays visible on a long axis
LEAST_RANGE = 20  # over a decade, so that at least one power of ten is labelled
SMALLEST_DECIMAL = 1e-3  # beyond these two, a number is shorter with an exponent
LARGEST_DECIMAL = 1e5


@dataclass(frozen=True, kw_only=True)
class Sheet:
    """The number of panels in each row of a figure, and its size in inches if it is new."""

    panels_per_row: Sequence[int]
    width: float
    height: float
    height_ratios: Sequence[float] | None = None  # of the rows, which are otherwise equally high


def import_matplotlib(submodule: str) -> Any:
    """Import a part of matplotlib, or raise an error that names the extra to install."""
    return import_optional(f"matplotlib.{submodule}", extra="plot", purpose="plotting")


@contextmanager
def panels(into: Any, *, sheet: Sheet, title: str = "") -> Iterator[tuple[Any, list[Any]]]:
    """Yield a figure and its axes, row by row. Text that is drawn meanwhile is not parsed.

    `into` is None for a new figure, or a figure, a subfigure, a subplot to divide, or one axes
    for each panel. Only a figure or a subfigure gets the title.
    """
    pyplot = import_matplotlib("pyplot")
    # The first figure starts the backend. Leaving the context would undo a notebook's settings
    # for it, and no later figure would be shown.
    if into is None:
        into = pyplot.figure(figsize=(sheet.width, sheet.height), layout="constrained")
    with pyplot.rc_context(PLAIN_TEXT):
        figure, axes = _figure_and_axes(into, sheet=sheet, title=title)
        yield figure, axes
    for text in figure.findobj(import_matplotlib("text").Text):
        text.set_text(decoded(text.get_text()))  # a font has nothing to draw for a stray byte


def _figure_and_axes(into: Any, *, sheet: Sheet, title: str) -> tuple[Any, list[Any]]:
    panels_per_row = sheet.panels_per_row
    layout = {
        "nrows": len(panels_per_row),
        "ncols": int(np.lcm.reduce(panels_per_row)),  # so that every row divides them evenly
        "height_ratios": sheet.height_ratios,
    }

    if hasattr(into, "add_subplot"):
        gridspec = into.add_gridspec(**layout)
        if title:
            # Matplotlib's own wrapping would parse the title as mathematics.
            into.suptitle(textwrap.fill(title, width=int(TITLE_LETTERS_PER_INCH * sheet.width)))
        return into, _add_subplots(into, gridspec=gridspec, panels_per_row=panels_per_row)

    panel_count = sum(panels_per_row)
    given_axes = np.ravel(into).tolist()
    if len(given_axes) >= panel_count and hasattr(given_axes[0], "figure"):
        for spare in given_axes[panel_count:]:  # how many panels there are depends on the result
            spare.set_axis_off()
        return given_axes[0].figure, given_axes[:panel_count]

    if hasattr(into, "get_subplotspec") and into.get_subplotspec():
        figure = into.figure
        gridspec = into.get_subplotspec().subgridspec(**layout)
        into.remove()
        return figure, _add_subplots(figure, gridspec=gridspec, panels_per_row=panels_per_row)

    raise InputError(f"into must be a figure, a subplot, or a list of {panel_count} axes")


def _add_subplots(figure: Any, *, gridspec: Any, panels_per_row: Sequence[int]) -> list[Any]:
    axes = []
    for row, count in enumerate(panels_per_row):
        span = gridspec.ncols // count
        for start in range(0, gridspec.ncols, span):
            axes.append(figure.add_subplot(gridspec[row, start : start + span]))
    return axes


def use_log_y_axis(ax: Any) -> None:
    """Make the y axis logarithmic, around the data that are already drawn.

    Its ticks are plain numbers, since matplotlib's own need text to be parsed as mathematics.
    """
    low, high = ax.dataLim.intervaly
    ax.set_yscale("log")
    margin = max(LEAST_MARGIN, (high / low) ** MARGIN_SHARE)
    ax.set_ylim(bottom=min(low / margin, high / LEAST_RANGE), top=high * margin)
    if low > SMALLEST_DECIMAL and high < LARGEST_DECIMAL:
        ax.yaxis.set_major_formatter("{x:g}")
    else:
        ax.yaxis.set_major_formatter("{x:.0e}")
    ax.yaxis.set_minor_formatter("")
