"""Send requests at the same time, since each mostly waits."""

import operator
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from daskdual.files.exiting import is_exiting

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# More threads hide more of the waiting, and load the storage more.
REQUEST_THREADS = 32


def side_by_side(
    function: Callable[[Item], Answer], items: Iterable[Item], *, remote: bool = True
) -> list[Answer]:
    """Map a function over some items: in threads if it waits for `remote` storage, else in turn.

    After an error no further call begins, and it is raised once those under way have ended.
    """
    items = list(items)
    if not remote or len(items) < 2 or is_exiting():  # pools take no work at exit
        return [function(item) for item in items]
    with ThreadPoolExecutor(max_workers=REQUEST_THREADS) as pool:
        return list(pool.map(function, items))


def together(*calls: Callable[[], Any], remote: bool = True) -> list[Any]:
    """Make several calls side by side, and list their answers."""
    return side_by_side(operator.call, calls, remote=remote)
