"""The colours that the figures share."""

from typing import Any

import numpy as np

from daskdual.arrays.parts import Array

DIVERGING_COLOURMAP = "RdBu_r"  # white in the middle, for values of either sign
CYCLIC_COLOURMAP = "twilight"  # the same at both ends, for a phase
MISSING_COLOUR = "0.7"  # a grey, since white stands for zero
REFERENCE_COLOUR = "0.4"  # a dark grey, for a line that the data are compared with
RESPONSE_COLOUR = "C1"  # of the curves and the bars of an ε part
ZERO_LINE_WIDTH = 0.6  # in points


def draw_zero_line(ax: Any) -> None:
    """Mark the level of zero, behind the data."""
    ax.axhline(0, color=REFERENCE_COLOUR, linewidth=ZERO_LINE_WIDTH, zorder=1)


def symmetric_colours(values: Array) -> dict[str, Any]:
    """Matplotlib's keywords for a colour scale that covers the values and is white at zero."""
    limit = float(np.nanmax(np.abs(values), initial=0)) or 1
    return {"cmap": DIVERGING_COLOURMAP, "vmin": -limit, "vmax": limit}
