"""Run one graph on a cluster, through the loss of workers."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import CancelledError
from contextlib import nullcontext
from typing import Any

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.typing import Key
from distributed import Client, KilledWorker
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError

from daskdual.arrays.held import awaiting_tasks
from daskdual.engine.execution.executors import Executor, Report
from daskdual.engine.execution.graph import Graph, Node
from daskdual.engine.execution.preflight import no_workers_error, timeout_seconds
from daskdual.engine.execution.recovery import guard_recovery, recovered
from daskdual.engine.execution.resources import cluster_resources
from daskdual.errors import RunError
from daskdual.files.changes import active_watch
from daskdual.process import ignoring

POLL_SECONDS = 0.25  # between looks at the cluster
MAX_ATTEMPTS = 3  # at a pass that Dask has given up on
# Each request for progress is a line in the scheduler's log, so a long pass asks ever less often:
# only after this fraction of the time that it has run.
PROGRESS_INTERVAL = 1 / 30
UNFINISHED_STATES = ("waiting", "queued", "no-worker", "processing")  # of Dask's tasks

log = logging.getLogger("daskdual")


class ClusterExecutor(Executor):
    """Runs a pass on a cluster.

    What a pass keeps stays on the workers. Dask computes it again if they are lost, as long as
    the input is the same.
    """

    lazy = True

    def __init__(self, client: Client, job: str) -> None:
        super().__init__(cluster_resources(client))
        self.client = client
        self.job = job
        self._reset_clocks()

    def _reset_clocks(self) -> None:
        now = time.monotonic()
        self._started_at = now
        self._asked_for_progress_at = now
        self._saw_workers_at = now

    def run(self, label: str, gather: Node, keep: Sequence[Node] = (), width: int = 1) -> Any:
        """Compute one graph, and start it again if its workers keep dying.

        Returns the value of `gather`. The nodes in `keep` stay on the workers, and from now on
        stand for their values.
        """
        for _ in range(MAX_ATTEMPTS):
            try:
                return super().run(label, gather, keep=keep, width=width)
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
        _, *kept_keys = graph.keys
        if kept_keys and (watch := active_watch()) and watch.origin.files:
            guard_recovery(
                graph.tasks, token=graph.token, kept=kept_keys, watch=watch, job=self.job
            )
        with (
            ignoring(message="Sending large graph"),  # it holds the test matrix on purpose
            nullcontext() if kept_keys else awaiting_tasks(),
        ):
            gather, *kept = self.client.get(self._with_placement(graph), graph.keys, sync=False)
        self._reset_clocks()
        try:
            self._wait_for(gather, graph, report)
            # Through the scheduler, a long array would take twice the time and the memory.
            gathered = self.client.gather(gather, direct=self.resources.one_host or None)
            for future in kept:
                self._wait_for(future, graph, report)
            gather.release()  # or the loss of its worker would run the whole pass again
            return [recovered(gathered), *kept]
        except BaseException:
            # The traceback would keep the futures, and with them the work, alive.
            for future in (gather, *kept):
                future.release()
            raise

    def _with_placement(self, graph: Graph) -> Any:
        """The tasks of a graph, with a preferred worker for each that has a slot.

        Dask would hash a plain dict of tasks, which fails if one holds a variable of an open file.
        """
        workers = sorted(self.client.nthreads()) if graph.slots else []
        annotations = None
        if len(workers) > 1:
            preferred: defaultdict[Key, list[str]] = defaultdict(list)
            for key, slot in graph.slots.items():
                preferred[key] = [workers[slot % len(workers)]]
            annotations = {"workers": preferred.__getitem__, "allow_other_workers": True}
        layer = MaterializedLayer(graph.tasks, annotations=annotations)
        return HighLevelGraph(layers={graph.name: layer}, dependencies={graph.name: set()})

    def _wait_for(self, future: Any, graph: Graph, report: Report | None) -> None:
        """Wait until a future is done, and raise its error if it has one. No data is fetched."""
        # `distributed.wait` raises at each timeout, and its tracebacks would keep the callers'
        # arrays alive until the garbage collector next runs.
        finished = threading.Event()
        if not future.done():
            future.add_done_callback(lambda _: finished.set())
        while not future.done():
            if finished.wait(POLL_SECONDS):
                finished.clear()  # its result may have been lost again
            else:
                self._check_on_cluster(graph, report)
        if future.status in ("error", "cancelled"):
            future.result()

    def _check_on_cluster(self, graph: Graph, report: Report | None) -> None:
        """Report the progress of a graph, and fail if the cluster has long been without workers."""
        now = time.monotonic()
        interval = PROGRESS_INTERVAL * (now - self._started_at)
        try:
            workers = self.client.nthreads()
            if report and now - self._asked_for_progress_at > interval:
                self._asked_for_progress_at = now
                done, total = self.client.run_on_scheduler(_progress, graph.token)
                report(done, total)
        except (OSError, AttributeError, RuntimeError):  # the client is closing, each in its way
            raise CommClosedError from None
        if workers:
            self._saw_workers_at = now
        elif now - self._saw_workers_at > timeout_seconds():
            raise no_workers_error()


def _progress(token: str, dask_scheduler: Any = None) -> tuple[int, int]:
    """How many of a graph's tasks are done, and how many it has. This runs on the scheduler."""
    groups = [group for name, group in dask_scheduler.task_groups.items() if token in name]
    total = sum(sum(group.states.values()) for group in groups)
    unfinished = sum(group.states[state] for group in groups for state in UNFINISHED_STATES)
    return total - unfinished, max(total, 1)
