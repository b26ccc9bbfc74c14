"""The result of a decomposition: its factors, what it knows of its modes, and its summary."""

from daskdual.dual import DualNumber  # where the pickles of release 0.4 look for it
from daskdual.result.svd import DualSVD

__all__ = ["DualNumber", "DualSVD"]
