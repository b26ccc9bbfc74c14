"""Pictures of a decomposition, in matplotlib.

Each function returns its figure. It makes a new one, unless it is told to draw `into` a figure,
a subfigure, an axes (which it divides if it has several panels) or a list of axes, one a panel.
"""

from daskdual.plot.modes import mode
from daskdual.plot.periodogram import frequencies
from daskdual.plot.scree import pairing, spectrum
from daskdual.plot.space_time import hovmoller
from daskdual.plot.waves import amplitude_phase, animation, wave

__all__ = [
    "amplitude_phase",
    "animation",
    "frequencies",
    "hovmoller",
    "mode",
    "pairing",
    "spectrum",
    "wave",
]
