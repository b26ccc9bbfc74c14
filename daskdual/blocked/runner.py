"""Run passes in this process: directly, or on one of Dask's local schedulers."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any

import dask
import dask.core
import dask.threaded
from dask.callbacks import Callback
from dask.system import CPU_COUNT

from daskdual.blocked.blas import blas_threads
from daskdual.blocked.graph import Graph, Node, value
from daskdual.blocked.resources import Resources, active_scheduler
from daskdual.progress import listener

Report = Callable[[int, int], None]


class Runner:
    """Runs a pass in the calling thread, with no scheduler: the way for a matrix in memory."""

    lazy = False

    def __init__(self, resources: Resources) -> None:
        self.resources = resources

    def run(self, label: str, gather: Node, keep: Sequence[Node] = (), width: int = 1) -> Any:
        """Compute one graph, in which about `width` tasks can run at once.

        Returns the value of `gather`. The nodes in `keep` stay where they were computed, and
        from now on stand for their values.
        """
        graph = Graph([gather, *keep])
        tell = listener.get() if self.lazy else None
        if tell is None:
            gathered, *kept = self._compute(graph, None, width)
        else:
            size = len(graph.tasks)
            tell(label, 0, size)
            gathered, *kept = self._compute(
                graph, lambda done, total: tell(label, min(done, total - 1), total), width
            )
            tell(label, size, size)
        for node, held in zip(keep, kept, strict=True):
            node.become(value(held))
        return gathered

    def _compute(self, graph: Graph, report: Report | None, width: int) -> Sequence[Any]:
        results: Sequence[Any] = dask.core.get(graph.tasks, graph.keys)
        return results


class LocalRunner(Runner):
    """Runs a pass on the threaded scheduler, or on another one in this machine."""

    lazy = True

    def _compute(self, graph: Graph, report: Report | None, width: int) -> Sequence[Any]:
        def step(key: Any, result: Any, tasks: Any, state: Any, worker: Any) -> None:
            assert report
            report(len(state["finished"]), len(graph.tasks))

        get, threads = active_scheduler(), self.resources.threads
        with ExitStack() as stack:
            stack.enter_context(blas_threads(max(1, CPU_COUNT // min(width, threads))))
            if report:
                stack.enter_context(Callback(posttask=step))
            if get is dask.threaded.get and not dask.config.get("pool", None):
                # In Dask's shared pool, tasks would go on writing after a failure is cleared up.
                get = partial(get, pool=stack.enter_context(ThreadPoolExecutor(threads)))
            results: Sequence[Any] = get(graph.tasks, graph.keys)
        return results
