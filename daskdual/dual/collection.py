"""Dask's protocol for collections, by which it computes and persists the parts of a dual array."""

from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from daskdual.arrays.parts import Part, joint_graph
from daskdual.arrays.zeros import is_zeros


class Collection:
    """A Dask collection that is made of a standard and an infinitesimal part, if they are lazy."""

    _parts: tuple[Part, Part]

    __dask_optimize__ = staticmethod(da.Array.__dask_optimize__)
    __dask_scheduler__ = staticmethod(da.Array.__dask_scheduler__)

    @property
    def _from_parts(self) -> Callable[..., Any]:
        """What makes such a collection of other arrays. It does not hold on to these."""
        raise NotImplementedError

    def __dask_graph__(self) -> HighLevelGraph | None:
        return joint_graph(live_parts(self)) if is_lazy(self) else None

    def __dask_tokenize__(self) -> str:
        return tokenize("DualArray", *self._parts)

    def __dask_keys__(self) -> list[Any]:
        return [part.__dask_keys__() for part in live_parts(self)]

    def __dask_layers__(self) -> tuple[str, ...]:
        return tuple(part.name for part in live_parts(self))

    def __dask_postcompute__(self) -> tuple[Any, ...]:
        recipes = [part.__dask_postcompute__() for part in live_parts(self)]
        return _finalize, (recipes, self._from_parts)

    def __dask_postpersist__(self) -> tuple[Any, ...]:
        recipes = [part.__dask_postpersist__() for part in live_parts(self)]
        return _rebuild, (recipes, self._from_parts)


def is_lazy(A: Collection) -> bool:
    """Whether the parts are Dask arrays."""
    return isinstance(A._parts[0], da.Array)


def is_ordinary(A: object) -> bool:
    """Whether an array or a number is known to have no ε part."""
    return not isinstance(A, Collection) or is_zeros(A._parts[1])


def live_parts(A: Collection) -> tuple[Part, ...]:
    """The parts that hold values: both, or A_s alone of an ordinary array."""
    return A._parts[:1] if is_ordinary(A) else A._parts


def _finalize(blocks: Sequence[Any], recipes: Sequence[Any], from_parts: Callable[..., Any]) -> Any:
    """Assemble the computed blocks of each part, by the function and arguments that Dask gave."""
    parts = [
        assemble(part_blocks, *arguments)
        for part_blocks, (assemble, arguments) in zip(blocks, recipes, strict=True)
    ]
    return from_parts(*parts)


def _rebuild(
    graph: Any, recipes: Sequence[Any], from_parts: Callable[..., Any], **options: Any
) -> Any:
    """Put each part on a persisted graph, by the function and arguments that Dask gave."""
    return from_parts(*(rebuild(graph, *arguments, **options) for rebuild, arguments in recipes))
