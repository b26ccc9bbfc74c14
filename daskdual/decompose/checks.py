"""Checks of arguments and outcomes that the public functions share."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any

from daskdual.decompose.algorithm import Factors
from daskdual.dual import Described
from daskdual.errors import InputError, InputTypeError, RankWarning, warn
from daskdual.passes.panels import Panels
from daskdual.result import DualSVD, Form


def whole_number(name: str, number: Any, least: int) -> int:
    """An argument that must be an integer, and at least `least`."""
    if isinstance(number, bool) or not hasattr(number, "__index__"):
        raise InputTypeError(f"{name} must be a whole number, but is {number!r}")
    if number < least:
        raise InputError(f"{name} must be at least {least}, but is {number}")
    return operator.index(number)


def checked_rank(rank: Any, shape: tuple[int, int], name: str = "rank") -> int:
    """A rank that a matrix of this shape can have."""
    if not 1 <= (rank := whole_number(name, rank, -(2**63))) <= min(shape):
        raise InputError(
            f"{name} {rank} is out of range for a {shape[0]} × {shape[1]} matrix: "
            f"choose one from 1 to {min(shape)}"
        )
    return int(rank)


def one_of(name: str, choice: Any, choices: Sequence[str]) -> None:
    """Refuse an argument that is none of the choices."""
    if choice not in choices:
        raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, but is {choice!r}")


def assemble(
    A: Panels, factors: Factors, form: Form, parameters: Mapping[str, Any], labels: Described | None
) -> DualSVD:
    """The result, turned back to the orientation of the user's matrix."""
    long, S, short, errors, _ = factors
    U, V = (short, long) if A.wide else (long, short)
    source = {"shape": list(A.plan.shape), "dtype": str(A.dtype)}
    return DualSVD(U, S, V, form, errors, (A.norms[0], A.norms[1]), parameters, source, labels)


def warn_of_cut(factors: Factors, form: Form) -> None:
    """Say if the rank splits a repeated singular value, whose derivatives need all its vectors."""
    if form == "compact" and factors.cut_off:
        rank = factors.S.shape[0]
        message = (
            f"rank {rank} cuts through a repeated singular value, so its entries in "
            f"S.infinitesimal are not derivatives: use a rank of at least {rank + factors.cut_off}"
        )
        warn(message, RankWarning)


def warn_of_rank(f: DualSVD) -> None:
    """Say if the result has fewer components than were asked for, or misses its tolerance."""
    rank, tol, most = (f.parameters.get(name) for name in ("rank", "tol", "max_rank"))
    if rank is not None and f.rank < rank:
        message = (
            f"the standard part has numerical rank {f.rank}, so the result has {f.rank} "
            f"components instead of {rank}"
        )
    elif tol is not None and f.errors.re1 > tol:
        unsure = f"an error so small cannot be certified in {f.U.dtype} while searching"
        remedy = "raise max_rank" if f.rank == most else f"{unsure}, so pass a rank"
        found = f"RE1 is {f.errors.re1:.3g} at rank {f.rank}"
        message = f"the tolerance {tol:g} was not met: {found}; {remedy}"
    else:
        return
    warn(message, RankWarning)
