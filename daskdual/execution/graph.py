"""Deferred calls, and their translation into a Dask graph.

`dask.delayed` has the same purpose, but takes minutes for the graph of 100,000 panels, and
cannot run a read inside the task that uses it.
"""

import gc
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from dask.task_spec import Alias, DataNode, GraphNode, List, Task, TaskRef
from dask.typing import Key


class Node:
    """A call to make later. Its arguments may be nodes, or lists of nodes."""

    __slots__ = ("args", "function", "inline", "slot")

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...], inline: bool) -> None:
        self.function, self.args, self.inline = function, args, inline
        self.slot: int | None = None

    def on(self, slot: int | None) -> "Node":
        """Ask that tasks with consecutive slots run on different workers."""
        self.slot = slot
        return self

    def become(self, other: "Node") -> None:
        """Stand for `other` from now on: a node that was computed turns into its value."""
        self.function, self.args, self.inline = other.function, other.args, other.inline
        self.slot = None

    def compute(self) -> Any:
        """Make the call here and now. The node must not depend on a Dask collection."""
        return self.function(*map(_evaluate, self.args))


def task(function: Callable[..., Any], *args: Any) -> Node:
    """A call that is a task of its own."""
    return Node(function, args, inline=False)


def inline(function: Callable[..., Any], *args: Any) -> Node:
    """A call that runs inside each task that uses it, so the scheduler never holds its value."""
    return Node(function, args, inline=True)


def value(data: Any) -> Node:
    """Data, or a future, that many tasks share.

    Data travels in the graph. Scattered data would be lost with the workers that hold it.
    """
    return task(_value, (data,))


def block(graph: Mapping[Key, Any], key: Key, own: bool) -> Node:
    """A block of a Dask array. If it is the user's `own`, its task runs inside that user."""
    return Node(_block, (graph, key), inline=own)


def reduce(function: Callable[[list[Any]], Any], nodes: Sequence[Node], fan_in: int) -> Node:
    """Combine nodes in a tree, `fan_in` at a time."""
    while len(nodes) > 1:
        nodes = [task(function, list(group)) for group in groups(nodes, fan_in)]
    return nodes[0]


def chain(
    step: Callable[..., Any],
    steps: Sequence[Any],
    add: Callable[..., Any],
    slots: Sequence[Any],
    starts: Sequence[Node] = (),
) -> Node:
    """A sum in one chain of tasks for each slot.

    Each step takes the total before it. The first of a chain takes its start, or else None.
    """
    chains = []
    for j, run in enumerate(groups(steps, -(-len(steps) // len(slots)))):
        total = starts[j] if starts else None
        for arguments in run:
            total = task(step, total, *arguments).on(slots[j])
        assert total is not None
        chains.append(total)
    return reduce(add, chains, 2)


def groups(items: Sequence[Any], size: int) -> Iterator[Sequence[Any]]:
    """Cut items into the fewest runs of at most `size`, of about equal length."""
    count = -(-len(items) // size)
    return (items[j * len(items) // count : (j + 1) * len(items) // count] for j in range(count))


@contextmanager
def _without_collection() -> Iterator[None]:
    """Pause the garbage collector, whose scans would double the time that a large graph takes."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class Graph:
    """The Dask graph that computes some nodes, as the blocks of an array if given `indices`."""

    @_without_collection()
    def __init__(
        self, nodes: Sequence[Node], label: str = "", indices: Sequence[tuple[int, ...]] = ()
    ) -> None:
        self.token = uuid.uuid4().hex
        self.name = f"{label}-{self.token}"
        self.tasks: dict[Key, Any] = {}
        self.slots: dict[Key, int] = {}
        self._keys: dict[Node, Key] = {}
        self._pending: list[Node] = []
        if indices:
            self.keys: list[Key] = [(self.name, *index) for index in indices]
            for key, node in zip(self.keys, nodes, strict=True):
                self.tasks[key] = self._call(node if node.inline else inline(hold, node), key)
        else:
            self.keys = [self._key(node) for node in nodes]
        while self._pending:  # no recursion: a chain of tasks may be thousands long
            node = self._pending.pop()
            key = self._keys[node]
            self.tasks[key] = self._call(node, key)
            if node.slot is not None:
                self.slots[key] = node.slot

    def _key(self, node: Node) -> Key:
        if node not in self._keys:
            if node.function is _value and isinstance(future := node.args[0][0], TaskRef):
                self.tasks[future.key] = future
                return future.key
            name = _name(node)
            self._keys[node] = (f"{name}-{self.token}", len(self._keys))
            self._pending.append(node)
        return self._keys[node]

    def _call(self, node: Node, key: Key | None) -> GraphNode:
        if node.function is _value:
            return DataNode(key, node.args[0][0])
        return Task(key, node.function, *map(self._argument, node.args))

    def _argument(self, arg: Any) -> Any:
        if type(arg) is list:
            return List(*map(self._argument, arg))
        if type(arg) is not Node:
            return arg
        if arg.function is _block:
            return self._foreign(arg)
        return self._call(arg, None) if arg.inline else TaskRef(self._key(arg))

    def _foreign(self, node: Node) -> GraphNode | TaskRef:
        """Copy what a block needs out of its array's graph."""
        graph, key = node.args
        while isinstance(graph.get(key), Alias) and graph[key].target != key:
            key = graph[key].target
        own = node.inline and isinstance(graph.get(key), Task)
        needed = list(graph[key].dependencies) if own else [key]
        while needed:
            if (other := needed.pop()) not in self.tasks and other in graph:
                self.tasks[other] = graph[other]
                needed.extend(getattr(graph[other], "dependencies", ()))
        spec: GraphNode | TaskRef = graph[key] if own else TaskRef(key)
        return spec


def _name(node: Node) -> str:
    """What the dashboard calls a task. A call that only unpacks is named for the one inside."""
    inner = node.args[0] if len(node.args) == 1 else None
    if type(inner) is Node and inner.inline and inner.function is not _block:
        return f"{_name(inner)}_{node.function.__name__}"
    return node.function.__name__.strip("_")


def _evaluate(arg: Any) -> Any:
    if type(arg) is list:
        return [_evaluate(item) for item in arg]
    return arg.compute() if type(arg) is Node else arg


def _value(boxed: tuple[Any]) -> Any:
    return boxed[0]


def _block(graph: Mapping[Key, Any], key: Key) -> Any:
    raise RuntimeError(f"block {key!r} can only be computed by a scheduler")


def hold(data: Any) -> Any:
    """The identity, which gives a value a task of its own."""
    return data
