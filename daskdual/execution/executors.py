"""Run one graph: directly, on a local scheduler, or on a cluster through the loss of workers."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import dask
import dask.core
import dask.threaded
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker, wait
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError

from daskdual.errors import RunError
from daskdual.execution.blas import blas_threads, blas_threads_on
from daskdual.execution.graph import Graph, Node, value
from daskdual.execution.preflight import no_workers, patience, require_workers
from daskdual.execution.progress import listener
from daskdual.execution.resources import (
    Resources,
    active_client,
    active_scheduler,
    cluster_resources,
    local_resources,
)

POLL = 0.25  # seconds between looks at the cluster
TRIES = 3  # of a pass that Dask has given up on
log = logging.getLogger("daskdual")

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


class ClusterExecutor(Executor):
    """What it keeps stays on the workers. Dask computes it again if they are lost."""

    lazy = True

    def __init__(self, client: Client) -> None:
        super().__init__(cluster_resources(client))
        self.client = client
        self._started = self._asked = self._staffed = time.monotonic()

    def run(self, label: str, gather: Node, keep: Sequence[Node] = (), width: int = 1) -> Any:
        """See `Executor.run`."""
        for _ in range(TRIES):
            try:
                return super().run(label, gather, keep, width)
            except KilledWorker as error:
                # Dask blames a task for the deaths of its workers, even if they were pre-empted.
                log.warning("%s: workers keep dying, last %s", label, error.last_worker.address)
            except (CancelledError, ClosedClientError, CommClosedError) as error:
                raise RunError(
                    f"the cluster went away during {label} ({type(error).__name__}): "
                    "check the scheduler, and run again"
                ) from None
        raise RunError(
            f"workers died again and again during {label}, most likely for lack of memory: "
            "see their logs, and give them more"
        )

    def _compute(self, graph: Graph, report: Report | None, width: int) -> Sequence[Any]:
        # The n × ℓ test matrix is in the graph on purpose.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
            gather, *kept = self.client.get(self._placed(graph), graph.keys, sync=False)
        self._started = self._asked = self._staffed = time.monotonic()
        try:
            self._finish(gather, graph, report)
            gathered = gather.result()
            for future in kept:
                self._finish(future, graph, report)
            gather.release()  # or the loss of its worker would run the whole pass again
            return [gathered, *kept]
        except BaseException:
            # The traceback would keep the futures, and with them the work, alive.
            for future in (gather, *kept):
                future.release()
            raise

    def _placed(self, graph: Graph) -> Any:
        """The tasks, with a preference for a worker on each that has a slot."""
        workers = sorted(self.client.nthreads()) if graph.slots else []
        if len(workers) < 2:
            return graph.tasks
        wishes = {key: [workers[slot % len(workers)]] for key, slot in graph.slots.items()}
        notes = {"workers": defaultdict(list, wishes).__getitem__, "allow_other_workers": True}
        layer = MaterializedLayer(graph.tasks, annotations=notes)
        return HighLevelGraph({graph.name: layer}, {graph.name: set()})

    def _finish(self, future: Any, graph: Graph, report: Report | None) -> None:
        while not future.done():
            self._wait(future, graph, report)
        if future.status in ("error", "cancelled"):
            future.result()

    def _wait(self, future: Any, graph: Graph, report: Report | None) -> None:
        try:
            wait([future], timeout=POLL)
            return
        except TimeoutError:
            pass
        now = time.monotonic()
        try:
            workers = self.client.nthreads()
            # Each question is a line in the scheduler's log, so a long pass asks ever less often.
            if report and now - self._asked > (now - self._started) / 30:
                self._asked = now
                report(*self.client.run_on_scheduler(_progress, graph.token))
        except (OSError, AttributeError, RuntimeError):  # the client is closing, each in its way
            raise CommClosedError from None
        if workers:
            self._staffed = now
        elif now - self._staffed > patience():
            raise no_workers()


def _progress(token: str, dask_scheduler: Any = None) -> tuple[int, int]:
    """How many of a graph's tasks are done, and how many it has."""
    groups = [group for name, group in dask_scheduler.task_groups.items() if token in name]
    total = sum(sum(group.states.values()) for group in groups)
    unfinished = ("waiting", "queued", "no-worker", "processing")
    done = total - sum(group.states[state] for group in groups for state in unfinished)
    return done, max(total, 1)


@contextmanager
def open_executor(lazy: bool) -> Iterator[Executor]:
    """The executor for a lazy matrix, or for one in memory. No cluster is ever started here."""
    client = active_client() if lazy else None
    with blas_threads(CPU_COUNT):
        if client is None:
            yield LocalExecutor(local_resources()) if lazy else Executor(Resources(1, 1, 0, False))
        else:
            require_workers(client)
            with blas_threads_on(client):
                yield ClusterExecutor(client)
