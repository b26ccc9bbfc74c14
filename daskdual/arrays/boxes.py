"""Boxes of an array, and the edges of its chunks."""

import itertools
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

Box: TypeAlias = tuple[slice, ...]
Edges: TypeAlias = tuple[int, ...]


def edges_of(sizes: tuple[int, ...]) -> tuple[int, ...]:
    """The offsets at which pieces of these sizes start, and the total."""
    return (0, *itertools.accumulate(sizes))


def regular_edges(length: int, step: int) -> Edges:
    """The edges of chunks of one size."""
    return (*range(0, length, step), length)


def spans(edges: Edges) -> list[slice]:
    """The slices between neighbouring edges."""
    return [slice(a, b) for a, b in itertools.pairwise(edges)]


def longest(edges: Edges) -> int:
    """The largest distance between neighbouring edges."""
    return int(np.diff(edges).max())


def extent(box: Box) -> tuple[int, ...]:
    """The shape of a box."""
    return tuple(span.stop - span.start for span in box)


class Overlap(NamedTuple):
    """Where a chunk and a box meet."""

    chunk: tuple[int, ...]
    in_chunk: Box
    in_box: Box


def overlaps(edges: Sequence[Sequence[int]], box: Box) -> Iterator[Overlap]:
    """The chunks that hold some of a box, in C order."""
    axes = []
    for cuts, span in zip(edges, box, strict=True):
        pieces = []
        for j in range(bisect_right(cuts, span.start) - 1, bisect_left(cuts, span.stop)):
            a, b = max(cuts[j], span.start), min(cuts[j + 1], span.stop)
            if a < b:
                pieces.append(
                    (j, slice(a - cuts[j], b - cuts[j]), slice(a - span.start, b - span.start))
                )
        axes.append(pieces)
    return (Overlap(*zip(*pieces, strict=True)) for pieces in itertools.product(*axes))


def regular_overlaps(chunks: Sequence[int], box: Box) -> Iterator[Overlap]:
    """The same, for chunks of one shape."""
    axes = zip(box, chunks, strict=True)
    return overlaps([range(0, span.stop + size, size) for span, size in axes], box)
