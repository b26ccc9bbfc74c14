"""The operator: all that an algorithm knows of a matrix.

An operator A has m rows and n columns. Arrays with n rows fit in this process. Those with m rows
may not, so they are `Tall`. Each method that takes a `name` reads the matrix, and shows that name
as its progress.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from daskdual.arrays.parts import Array, Part
from daskdual.dual import DualArray
from daskdual.engine.execution.graph import Node, inline
from daskdual.linalg.krylov import Gram, image_of
from daskdual.linalg.products import adjoint

Choice = TypeVar("Choice")


@dataclass(frozen=True)
class Tall:
    """A thin matrix with the rows of an operator, as a deferred call for each panel of rows."""

    panels: Sequence[Node]

    def map(self, function: Callable[..., Array], *arguments: Any) -> "Tall":
        """Apply `function(panel, *arguments)` to each panel. A `Tall` argument gives its own."""
        panels = []
        for index, panel in enumerate(self.panels):
            own = [each.panels[index] if isinstance(each, Tall) else each for each in arguments]
            panels.append(inline(function, panel, *own))
        return Tall(panels)

    def beside(self, *others: "Tall") -> "Tall":
        """The matrix with the columns of others after its own."""
        return self.map(_side_by_side, *others) if others else self

    def compute(self) -> Array:
        """The whole matrix, if its panels lie in this process."""
        panels: list[Array] = [panel.compute() for panel in self.panels]
        return panels[0] if len(panels) == 1 else np.vstack(panels)


def _side_by_side(*panels: Array) -> Array:
    return np.hstack(panels)


class Swept(NamedTuple):
    """What a sweep finds: A W = Q R, and B = Q* A.

    In a dual sweep Q R is [Y_s | Y_i], where Y is the dual product A W.
    """

    Q_times: Callable[[Array], Tall]  # Q times a small matrix, if the sweep has kept Q
    R: Array
    B: Array
    B_i: Array | None = None  # of a dual sweep: the first half of the rows of Q* A_i


class Multiplied(NamedTuple):
    """The products of a matrix with thin ones. One that was not asked for is empty."""

    right: Tall  # A W, if it was kept
    right_norms: Array  # of the columns of A W, less anything that it was compared with
    left: Array  # Q* A


class Operator(ABC):
    """A matrix that is known by a few products, each of which reads it.

    Attributes
    ----------
    shape : (int, int)
    dtype : numpy.dtype
    transposed : bool
        Whether this is the adjoint of the user's matrix, so that the two factors change places.
    qr_is_costly : bool
        Whether a `sweep` takes much longer than a `normal`.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    transposed = False
    qr_is_costly = False

    @property
    @abstractmethod
    def norm(self) -> float:
        """The Frobenius norm. It need not be known before the first read, and may be NaN."""

    @property
    def scale(self) -> float:
        """The unit of squared products, written ‖A‖ below: the norm, or else a guess at it."""
        return self.norm

    @property
    def directions(self) -> Sequence["Operator"]:
        """The matrices that stand for A_i, with the same panels. An ordinary matrix has none."""
        return ()

    @property
    def H(self) -> "Operator":
        """The adjoint, for the routes that sweep that instead."""
        raise NotImplementedError(f"a {type(self).__name__} has no adjoint")

    def sample(self) -> "Operator":
        """A small share of the rows, from all over A, for the routes that start from those."""
        raise NotImplementedError(f"a {type(self).__name__} has no sample")

    @abstractmethod
    def sweep(
        self, W: Array | DualArray | None, *, name: str, keep: bool, dual: bool = False
    ) -> Swept:
        """Factor A W = Q R, and form B = Q* A. With no W, factor A itself.

        Q can be used only if it is to `keep`. A `dual` sweep takes A_i along, and W may be dual.
        """

    def normal(self, W: Array, *, name: str) -> Array:
        """A* A W / ‖A‖². Its products may run in the dtype of W."""
        swept = self.sweep(W, name=name, keep=False)
        return image_of(swept.R, swept.B, scale=self.scale)

    def gram(self, dtype: np.dtype[Any], *, name: str) -> Gram:
        """A* A / ‖A‖² in double precision. Its products may run in the given dtype."""
        matrix = self.normal(np.eye(self.shape[1], dtype=dtype), name=name)
        return Gram(matrix=matrix / 2 + adjoint(matrix) / 2, norm=self.scale)

    @abstractmethod
    def products(
        self,
        *,
        name: str,
        right: Array | None = None,
        left: Tall | None = None,
        less: Tall | None = None,
        keep_left: bool = False,
    ) -> Multiplied:
        """A times the matrix on the `right`, and the adjoint of that on the `left` times A.

        The first product is kept. If it is only to be measured, pass what it should be as `less`.
        With `keep_left` the left matrix is kept too, and what it was computed from may go.
        """

    def keep(self, X: Tall, *, left: Tall, name: str) -> Multiplied:
        """Compute a tall matrix once, and keep it. The result has X in the place of A W and A."""
        raise NotImplementedError(f"a {type(self).__name__} keeps no tall matrix")

    @abstractmethod
    def tall(self, X: Part) -> Tall:
        """Cut an array with the rows of A, lazy or not, into panels."""

    @abstractmethod
    def array(self, X: Tall, *, name: str, columns: int) -> Part:
        """Join the panels of a tall matrix into an array, which is lazy if A is."""

    def sum_over_rows(self, function: Callable[..., Array], X: Tall, by_row: Array) -> Array:
        """Add up `function(X, by_row)` over ranges of their rows. This does not read the matrix."""
        return function(X.compute(), by_row)

    def record_choice(self, choice: Choice) -> Choice:
        """Pass each choice that later reads depend on through this, so that a job can resume."""
        return choice
