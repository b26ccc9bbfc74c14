"""The result of a decomposition: its factors, what it knows of its modes, and its summary."""

from daskdual.result.svd import DualSVD

__all__ = ["DualSVD"]
