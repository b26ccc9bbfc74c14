"""Pictures of a decomposition, in matplotlib. Each function returns its figure."""

from daskdual.plot.figures import mode, pairing, spectrum, wave

__all__ = ["mode", "pairing", "spectrum", "wave"]
