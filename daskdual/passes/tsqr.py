"""The TSQR tree: Y = Z R from the QRs of Y's panels, with Z* A carried along."""

import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from daskdual.arrays.boxes import edges_of, spans
from daskdual.arrays.parts import Array
from daskdual.dense.householder import householder
from daskdual.dense.products import project, times
from daskdual.execution.graph import Node, groups, inline, task, value


class Summary(NamedTuple):
    """What some panels pass up the tree. None of it grows with their rows."""

    R: Array
    carried: list[Array]  # Z* A_s and, in a dual sweep, the first half of the rows of Z* A_i
    norms: list[float]  # of the parts that were read


@dataclass(frozen=True)
class Tree:
    """The orthonormal factor Z, as the product of the Q's from each leaf up to the root."""

    Q: Node
    summary: Node
    columns: int
    children: Sequence["Tree"] = ()

    def factors(self, leaves: bool) -> Iterator[Node]:
        """The Q of every merge and, if asked, of every leaf."""
        if leaves or self.children:
            yield self.Q
        for child in self.children:
            yield from child.factors(leaves)

    def times(self, M: Array) -> list[Node]:
        """The panels of Z M."""
        return list(self._descend(value(M)))

    def _descend(self, M: Node) -> Iterator[Node]:
        product = task(times, self.Q, M)
        if not self.children:
            yield product
        rows = spans(edges_of(tuple(child.columns for child in self.children)))
        for child, span in zip(self.children, rows, strict=True):
            yield from child._descend(inline(operator.getitem, product, span))


def branch(pair: Node, columns: int, keep: bool, children: Sequence[Tree] = ()) -> Tree:
    """The tree on top of a call that returns a Q and a summary.

    If Q is to be kept, the call needs a task of its own, from which the two go separate ways.
    """
    if keep:
        pair = task(pair.function, *pair.args).on(pair.slot)
    return Tree(inline(first, pair), task(summary, pair).on(pair.slot), columns, children)


def grow(leaves: Sequence[Tree], width: int, fan_in: int, keep: bool) -> Tree:
    """Merge leaves, `fan_in` at a time, until one root is left."""
    while len(leaves) > 1:
        leaves = [
            branch(
                inline(merge, [child.summary for child in children], width),
                min(width, sum(child.columns for child in children)),
                keep,
                children,
            )
            for children in groups(leaves, fan_in)
        ]
    return leaves[0]


def carried_columns(Z: Array, part: int, width: int) -> Array:
    """The columns of Z that a part is projected on.

    The first half of them spans Y_s, and only Q_s ever meets A_i.
    """
    return Z[:, : width // 2] if part else Z


def merge(children: Sequence[Summary], width: int) -> tuple[Array, Summary]:
    """Factor the stacked R's, and apply the new Q* to what the children carry."""
    # With first rows first, the stack is triangular in steps. So the first half of Q's columns
    # meets only the first half of each child's rows, even where Y_s is rank-deficient.
    row = np.concatenate([np.arange(len(child.R)) for child in children])
    order = np.argsort(row, kind="stable")
    shuffled, R = householder(np.vstack([child.R for child in children])[order])
    Q = np.empty_like(shuffled)
    Q[order] = shuffled
    carried = [
        project(
            carried_columns(Q, part, width)[row < (width // 2 if part else width)],
            np.vstack(blocks),
        )
        for part, blocks in enumerate(zip(*(child.carried for child in children), strict=True))
    ]
    return Q, Summary(R, carried, total_norms(children))


def total_norms(summaries: Sequence[Summary]) -> list[float]:
    """The norm of each part, over the panels of all these summaries."""
    return [math.hypot(*norms) for norms in zip(*(s.norms for s in summaries), strict=True)]


def first(pair: Sequence[Any]) -> Any:
    """The tall half of a task's result, which stays on the workers."""
    return pair[0]


def summary(pair: tuple[Array, Summary]) -> Summary:
    """The small half, which travels."""
    return pair[1]
