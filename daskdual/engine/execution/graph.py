"""Deferred calls, and their translation into a Dask graph.

`dask.delayed` has the same purpose, but takes minutes for the graph of 100,000 panels, and
cannot run a read inside the task that uses it.
"""

import gc
import math
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from dask.task_spec import Alias, DataNode, GraphNode, List, Task, TaskRef
from dask.typing import Key

from daskdual.engine.execution.lookahead import Itinerary, Lookahead, Read
from daskdual.engine.execution.recovery import recovered
from daskdual.process import SharedSetting

# Values of a few bytes, such as norms, cost nothing to send, so one task takes many of them.
SMALL_FAN_IN = 64


class Node:
    """A call to make later. Its arguments may be nodes, or lists of nodes."""

    __slots__ = ("args", "function", "inline", "slot")

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...], inline: bool) -> None:
        self.function = function
        self.args = args
        self.inline = inline
        self.slot: int | None = None

    def in_slot(self, slot: int | None) -> "Node":
        """Give this task a slot. Tasks with consecutive slots prefer different workers."""
        self.slot = slot
        return self

    def become(self, other: "Node") -> None:
        """Stand for `other` from now on: a node that was computed turns into its value."""
        self.function = other.function
        self.args = other.args
        self.inline = other.inline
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


def remote(read: Callable[[], Any], *, memory: int) -> Node:
    """An inline call that waits for the network, and that a pass may therefore start early."""
    return inline(_read_now, Read(call=read, memory=memory))


def value(data: Any) -> Node:
    """Data, or a future, that many tasks share.

    Data travels in the graph. Scattered data would be lost with the workers that hold it.
    """
    return task(_value, (data,))  # in a tuple, so that a list is not searched for nodes


def block(graph: Mapping[Key, Any], key: Key, own: bool) -> Node:
    """The block with this key in the graph of a Dask array.

    `own` says that only one task uses the block. The block is then computed inside that task.
    """
    return Node(_block, (graph, key), inline=own)


def reduce(
    function: Callable[[list[Any]], Any], nodes: Sequence[Node], fan_in: int = SMALL_FAN_IN
) -> Node:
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
    """Sum over many steps, in one chain of tasks for each slot.

    Each item of `steps` holds the arguments of one task, `step(total, *arguments)`, which returns
    the new total. A chain begins with its node in `starts`, or else with None. `add` takes a list
    of the totals of several chains, and returns their sum.
    """
    steps_per_chain = math.ceil(len(steps) / len(slots))
    totals = []
    for index, chain_steps in enumerate(groups(steps, steps_per_chain)):
        total = starts[index] if starts else None
        for arguments in chain_steps:
            total = task(step, total, *arguments).in_slot(slots[index])
        assert total is not None
        totals.append(total)
    return reduce(add, totals, fan_in=2)


def fold(step: Callable[..., Any], steps: Sequence[Any], steps_per_task: int, slot: int) -> Node:
    """Sum over many steps in one chain of tasks, each of which adds a few in place.

    Each item of `steps` holds the arguments of one call `step(total, *arguments, in_place)`, which
    returns the new total. The first total is None. A task's first call is not `in_place`, so a
    task that runs twice gives the same. The arguments of a call are computed only when it is due.
    """
    total = None
    for group in groups(steps, steps_per_task):
        for index, arguments in enumerate(group):
            total = inline(step, total, *arguments, index > 0)
        assert total is not None
        total = task(total.function, *total.args).in_slot(slot)
    assert total is not None
    return total


def groups(items: Sequence[Any], size: int) -> Iterator[Sequence[Any]]:
    """Cut items into the fewest groups of at most `size`, of about equal length."""
    count = math.ceil(len(items) / size)
    for index in range(count):
        start = index * len(items) // count
        stop = (index + 1) * len(items) // count
        yield items[start:stop]


@contextmanager
def _garbage_collector_paused() -> Iterator[None]:
    """Pause the garbage collector, whose scans would double the time that a large graph takes."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


_WITHOUT_GARBAGE_COLLECTOR = SharedSetting(_garbage_collector_paused)


class Graph:
    """The Dask graph that computes some nodes.

    Given `indices`, the nodes become the blocks at those indices of an array called `name`.
    Given a `lookahead`, remote reads go through it.

    Attributes
    ----------
    tasks : dict
        The graph itself, as a scheduler takes it.
    keys : list
        The key of each of the given nodes.
    slots : dict
        The slot of each task that has one.
    itineraries : dict
        The reads of each task that has any for the `lookahead`.
    token : str
        A random text that is in the key of every task made here.
    """

    @_WITHOUT_GARBAGE_COLLECTOR
    def __init__(
        self,
        nodes: Sequence[Node],
        label: str = "",
        indices: Sequence[tuple[int, ...]] = (),
        lookahead: Lookahead | None = None,
        token: str | None = None,
    ) -> None:
        self.token = token or uuid.uuid4().hex
        self.name = f"{label}-{self.token}"
        self.tasks: dict[Key, Any] = {}
        self.slots: dict[Key, int] = {}
        self.itineraries: dict[Key, Itinerary] = {}
        self._lookahead = value(lookahead) if lookahead else None
        self._itinerary = Itinerary(self.name)  # of the task that is being translated
        self._key_of_node: dict[Node, Key] = {}
        self._pending: list[Node] = []  # nodes that have a key, but no task yet
        if indices:
            self.keys: list[Key] = [(self.name, *index) for index in indices]
            for key, node in zip(self.keys, nodes, strict=True):
                call = node if node.inline else inline(identity, node)
                self.tasks[key] = self._translate(call, key)
        else:
            self.keys = [self._key(node) for node in nodes]
        self._add_pending_tasks()

    def _add_pending_tasks(self) -> None:
        while self._pending:  # no recursion: a chain of tasks may be thousands long
            node = self._pending.pop()
            key = self._key_of_node[node]
            self._itinerary = Itinerary(key)
            self.tasks[key] = self._translate(node, key)
            if self._itinerary.reads:
                self.itineraries[key] = self._itinerary
            if node.slot is not None:
                self.slots[key] = node.slot

    def _key(self, node: Node) -> Key:
        """The key of a node's task. A node that is new here is queued for translation."""
        if node not in self._key_of_node:
            if node.function is _value:
                data = _value(*node.args)
                if isinstance(data, TaskRef):  # a future, which has a key already
                    self.tasks[data.key] = data
                    return data.key
            serial_number = len(self._key_of_node)
            self._key_of_node[node] = (f"{_task_name(node)}-{self.token}", serial_number)
            self._pending.append(node)
        return self._key_of_node[node]

    def _translate(self, node: Node, key: Key | None) -> GraphNode:
        """Dask's form of a node. One without a key is nested in another task."""
        if node.function is _value:
            return DataNode(key, _value(*node.args))
        if node.function is _read_now and self._lookahead:
            reads = self._itinerary.reads
            reads.extend(node.args)
            node = inline(Lookahead.take, self._lookahead, self._itinerary, len(reads) - 1)
        return Task(key, node.function, *map(self._translate_argument, node.args))

    def _translate_argument(self, arg: Any) -> Any:
        if type(arg) is list:
            return List(*map(self._translate_argument, arg))
        if type(arg) is not Node:
            return arg
        if arg.function is _block:
            return self._translate_block(arg)
        if arg.inline:
            return self._translate(arg, key=None)
        reference = TaskRef(self._key(arg))
        is_kept = arg.function is _value and isinstance(_value(*arg.args), TaskRef)
        return Task(None, recovered, reference) if is_kept else reference

    def _translate_block(self, node: Node) -> GraphNode | TaskRef:
        """Refer to a block of a Dask array, and copy what it needs out of that array's graph."""
        array_graph, key = node.args
        while isinstance(array_graph.get(key), Alias) and array_graph[key].target != key:
            key = array_graph[key].target
        if node.inline and isinstance(array_graph.get(key), Task):
            block_task: GraphNode = array_graph[key]
            self._copy_tasks(array_graph, block_task.dependencies)
            return block_task
        self._copy_tasks(array_graph, [key])
        return TaskRef(key)

    def _copy_tasks(self, array_graph: Mapping[Key, Any], keys: Iterable[Key]) -> None:
        """Copy some tasks of another graph into this one, with all that they depend on."""
        needed = list(keys)
        while needed:
            key = needed.pop()
            if key not in self.tasks and key in array_graph:
                self.tasks[key] = array_graph[key]
                needed.extend(getattr(array_graph[key], "dependencies", ()))


def _task_name(node: Node) -> str:
    """What the dashboard calls a task. A call that only unpacks is named for the one inside."""
    inner = node.args[0] if len(node.args) == 1 else None
    if type(inner) is Node and inner.inline and inner.function is not _block:
        return f"{_task_name(inner)}_{node.function.__name__}"
    return node.function.__name__.strip("_")


def _evaluate(arg: Any) -> Any:
    if type(arg) is list:
        return [_evaluate(item) for item in arg]
    return arg.compute() if type(arg) is Node else arg


def _value(boxed: tuple[Any]) -> Any:
    """Unwrap the data of a `value` node. Such nodes are known by this function."""
    return boxed[0]


def _read_now(read: Read) -> Any:
    """Make a remote read without looking ahead. Such nodes are known by this function."""
    return read.call()


def _block(graph: Mapping[Key, Any], key: Key) -> Any:
    """Mark a `block` node, which `Graph` replaces with the block's own task."""
    raise RuntimeError(f"block {key!r} can only be computed by a scheduler")


def identity(data: Any) -> Any:
    """Return the argument. As a task, this gives a value a key of its own."""
    return data


def first(items: Sequence[Any]) -> Any:
    """Return the first item. As a task, this parts it from the others, or waits for them."""
    return items[0]
