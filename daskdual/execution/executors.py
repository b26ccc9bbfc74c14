"""Run one graph: directly, on a local scheduler, or on a cluster."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import dask
import dask.core
import dask.threaded
from dask.callbacks import Callback
from dask.system import CPU_COUNT

from daskdual.execution.blas import blas_threads
from daskdual.execution.graph import Graph, Node, value
from daskdual.execution.placement import Resources
from daskdual.execution.preflight import require_workers
from daskdual.execution.progress import listener
from daskdual.execution.resources import active_client, active_scheduler, local_resources

Report = Callable[[int, int], None]


class Executor:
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


class LocalExecutor(Executor):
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


@contextmanager
def open_executor(lazy: bool) -> Iterator[Executor]:
    """The executor for a lazy matrix, or for one in memory. No cluster is ever started here."""
    client = active_client() if lazy else None
    with blas_threads(CPU_COUNT):
        if client is None:
            yield LocalExecutor(local_resources()) if lazy else Executor(Resources(1, 1, 0, False))
        else:
            # These import `distributed`, which would be a good part of a small job's time.
            from daskdual.execution.cluster import ClusterExecutor
            from daskdual.execution.tuning import tuned

            require_workers(client)
            with tuned(client):
                yield ClusterExecutor(client)
