"""Run one graph on a cluster, through the loss of workers."""

import logging
import time
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import CancelledError
from typing import Any

import dask
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from distributed import Client, KilledWorker, wait
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError

from daskdual.errors import RunError
from daskdual.execution.executors import Executor, Report
from daskdual.execution.graph import Graph, Node
from daskdual.execution.preflight import no_workers, patience
from daskdual.execution.resources import cluster_resources

POLL = 0.25  # seconds between looks at the cluster
TRIES = 3  # of a pass that Dask has given up on
log = logging.getLogger("daskdual")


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
