"""What every route to the modes has in common: it declares its steps, and finds a basis."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from daskdual.arrays.parts import Array
from daskdual.engine.operator import Operator, Tall
from daskdual.engine.planning.step import Plannable, Step
from daskdual.linalg.krylov import Gram
from daskdual.linalg.modes import Modes
from daskdual.linalg.norms import frobenius


class LiftProducts(NamedTuple):
    """What the lift needs of A_i."""

    T: Tall  # A_i V_s
    C: Array  # U_s* A_i
    A_i_norm: float
    T_norm: float | None = None  # without it, the error of A_i is not known
    excess: float = 0  # how far a change to T and C has moved the result from the nearest one

    @property
    def scale(self) -> float:
        """The norm of A_i or, where that is not known, of its products."""
        if math.isnan(self.A_i_norm):
            return math.hypot(frobenius(self.C), self.T_norm or 0)
        return self.A_i_norm


class Basis(NamedTuple):
    """A_s ≈ Q B for an orthonormal Q, with the SVD of the small B. The rank is yet to be chosen.

    Attributes
    ----------
    Q_times : callable
        From a small matrix to Q times it.
    modes : Modes
        The SVD of B, with the residual of each mode as a mode of A_s.
    norm : float
        The Frobenius norm of A_s.
    sweeps : int
        How many were made.
    gram : Gram or None
        A* A, if the route has formed it in double precision.
    hidden : float
        If the route did not start at random: the most that a singular value can be which it missed.
    carried : callable or None
        If the route has carried A_i along: from the modes that are kept to their products.
    """

    Q_times: Callable[[Array], Tall]
    modes: Modes
    norm: float
    sweeps: int = 1
    gram: Gram | None = None
    hidden: float = 0.0
    carried: Callable[[Modes], LiftProducts] | None = None


@dataclass(frozen=True, kw_only=True)
class Route(Plannable, ABC):
    """A range finder: one way from an operator to a basis."""

    carries_A_i: ClassVar[bool] = False  # if not, the finish reads it
    converges: ClassVar[bool] = False  # whether its modes are held to an accuracy

    @abstractmethod
    def steps(self) -> list[Step]:
        """A step for every call that `find` may make, in order."""

    @abstractmethod
    def find(self, A: Operator) -> Basis:
        """Read A, and return a basis of its leading modes."""
