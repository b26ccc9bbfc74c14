"""Shapes and values as they are printed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from daskdual.arrays.parts import Array

# An array is printed whole up to 6 × 6, and else by its corners.
PRINT_OPTIONS: dict[str, Any] = {
    "max_line_width": 100,
    "precision": 4,
    "threshold": 36,
    "edgeitems": 3,
}


def printed(array: Array, prefix: str = "") -> str:
    """The values of an array after a prefix, under which its further lines are aligned."""
    return prefix + np.array2string(array, prefix=prefix, **PRINT_OPTIONS)


def shape_in_words(shape: Sequence[int]) -> str:
    """A shape, as in "1,000 × 20"."""
    return " × ".join(f"{length:,}" for length in shape) or "scalar"
