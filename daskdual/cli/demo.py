"""`daskdual demo`: the main job, on a store that is larger than the memory of its workers."""

import logging
import os
import shutil
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from daskdual.cli.cluster import ClusterOptions
from daskdual.cli.display import print_line, progress, show, summary
from daskdual.cli.exits import ABOVE_LIMIT
from daskdual.cli.inputs import Reading, Storage
from daskdual.cli.options import Json, Purpose, argument, option
from daskdual.cli.svd import AlgorithmOptions
from daskdual.errors import InputError, OutputExistsError

if TYPE_CHECKING:
    from daskdual.files.location import Location
    from daskdual.jobs.decomposition import Decomposition
    from daskdual.result import DualSVD

WORKERS = 2
MEMORY_LIMIT = "512MiB"  # of each worker
POINTS = 270_000  # which make 4 GiB in both parts: four times the memory of those workers
TINY_POINTS = 4_000
# Of the input's size. The result and the scratch files take a few percent more.
DISK_NEEDED = 1.1
# From the known answer, relatively. At the default accuracy a singular value errs by at most
# (1e-4)² over the relative gap to its neighbour, and every such gap here is over 0.1.
ALLOWED_DIFFERENCE = 1e-7
QUANTITIES = {
    "singular_values": "singular values",
    "derivatives": "derivatives of the singular values",
    "turns": "sizes of the vectors' derivatives",
    "periods": "periods of the right vectors",
    "errors": "errors",
}
REPORT_NAME = "daskdual-demo.html"
DRAWN = 3  # modes

log = logging.getLogger("daskdual")


@dataclass(frozen=True)
class DemoCluster(ClusterOptions):
    """Where the demo runs. Its own workers are few and small, whatever the machine has."""

    workers: Annotated[
        int | None,
        option(
            "--workers",
            f"Start this many worker processes on this machine. [default: {WORKERS}]",
            metavar="N",
            purpose=Purpose.CLUSTER,
        ),
    ] = None
    memory_limit: Annotated[
        str | None,
        option(
            "--memory-limit",
            f"The memory of each of those workers. [default: {MEMORY_LIMIT}]",
            metavar="SIZE",
            purpose=Purpose.CLUSTER,
        ),
    ] = None

    def with_defaults(self) -> ClusterOptions:
        """Fill in the size of a local cluster, unless there is a running one to use."""
        if self.local_resources() is None:
            return self
        return replace(
            self, workers=self.workers or WORKERS, memory_limit=self.memory_limit or MEMORY_LIMIT
        )


def demo(
    cluster: DemoCluster,
    directory: Annotated[
        Path | None,
        argument("DIRECTORY", "Work here, and keep in.zarr and out.zarr beside the report."),
    ] = None,
    tiny: Annotated[
        bool, option("--tiny", "Use a matrix of 61 MiB, and not 4 GiB.", purpose=Purpose.INPUT)
    ] = False,
    as_json: Json = False,
) -> None:
    """Decompose a store that is larger than its workers' memory.

    The demo writes 4 GiB: a field of waves, and a change that makes some stronger, some weaker,
    and shifts them all. It finds the leading modes and their derivatives on two workers of 512 MiB,
    unless options say otherwise, and checks both against the known answer. Without DIRECTORY, the
    data lie in the temporary directory and are removed at the end, and an HTML report is left in
    the current directory.
    """
    from daskdual.cli.demo_matrix import Answer
    from daskdual.files.location import Location
    from daskdual.plot.report import require_replaceable

    start = time.monotonic()
    points = TINY_POINTS if tiny else POINTS
    workers = cluster.with_defaults()
    page = Location.of(_report_directory(directory) / REPORT_NAME, {})
    require_replaceable(page, overwrite=True)
    with ExitStack() as stack:
        if directory is None:
            directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="daskdual-")))
            stack.callback(log.info, "removing the input and the result in %s", directory)
        source = directory / "in.zarr"
        destination = directory / "out.zarr"
        if source.exists() or destination.exists():
            raise OutputExistsError(f"{directory} has an in.zarr or an out.zarr: choose another")
        _write_input(source, points=points)
        try:
            f = _decompose(source, destination, cluster=workers, show_plan=not as_json)
        except BaseException:
            shutil.rmtree(source)  # or it would block the next try
            raise
        answer = Answer.of(f)
        _write_report(f, page)
        rows, data = summary(f)

    differences = answer.differences(Answer.exact(points))
    passed = all(difference <= ALLOWED_DIFFERENCE for difference in differences.values())
    seconds = time.monotonic() - start
    responses = answer.derivatives / answer.singular_values
    rows.append(("the change adds to σ", "  ".join(f"{share:+.0%}" for share in responses)))
    rows += [("check", _verdict(name, difference)) for name, difference in differences.items()]
    rows += [("report", str(page)), ("time", f"{seconds:.1f} s")]
    data |= {
        "output": str(destination.absolute()),
        "skipped": False,
        "seconds": seconds,
        "differences": differences,
        "passed": passed,
        "report": str(page),
    }
    if not as_json:
        print_line("\nThe result:")
    show(rows, data, as_json=as_json)
    if not passed:
        raise typer.Exit(ABOVE_LIMIT)


def _report_directory(directory: Path | None) -> Path:
    if directory is not None:
        return directory
    if os.access(Path.cwd(), os.W_OK):
        return Path.cwd()
    return Path(tempfile.mkdtemp(prefix="daskdual-"))


def _write_input(path: Path, *, points: int) -> None:
    from dask.utils import format_bytes

    from daskdual.cli.demo_matrix import wave_matrix

    A = wave_matrix(points)
    size = A.standard.nbytes + A.infinitesimal.nbytes
    existing = next(parent for parent in path.absolute().parents if parent.exists())
    needed = int(DISK_NEEDED * size)
    free = shutil.disk_usage(existing).free
    if free < needed:
        raise InputError(
            f"the demo needs {format_bytes(needed)} of disk space, but {existing} has "
            f"{format_bytes(free)} free: name a directory with more, or pass --tiny"
        )
    log.info("writing a field of waves and a change to it, %s, to %s", format_bytes(size), path)
    with progress():
        A.to_zarr(path)


def _decompose(
    source: Path, destination: Path, *, cluster: ClusterOptions, show_plan: bool
) -> "DualSVD":
    """Do as `daskdual svd --rank 6 --form compact --derivative --no-checkpoint` does."""
    from daskdual.cli.demo_matrix import RANK
    from daskdual.files.location import Location
    from daskdual.jobs.decomposition import Decomposition
    from daskdual.jobs.workspace import Workspace
    from daskdual.stores.output import Output
    from daskdual.stores.results import open_svd

    job = Decomposition(
        input=Reading().open(str(source), Storage()),
        form="compact",
        options=AlgorithmOptions(rank=RANK, derivative=True).checked(),
        workspace=Workspace(space=Location.of(source.parent, {}), checkpoint=False),
        cluster=cluster,
    )
    if show_plan:
        _show_plan(job)
    job.run(Output(Location.of(destination, {}), kind="result", overwrite=False))
    return open_svd(destination)


def _show_plan(job: "Decomposition") -> None:
    from dask.utils import format_bytes

    plan = job.plan()
    size = 2 * job.input.outline.standard.nbytes  # of both parts
    memory = plan.resources.workers * plan.resources.memory
    store = format_bytes(size)
    if size > memory > 0:
        store += f", which is {size / memory:.1f} times the memory of all the workers"
    print_line("\nThe plan, which lists the most passes over the store that the job may need:")
    show([("store", store), *plan._rows()], data={}, as_json=False)
    print_line("")


def _write_report(f: "DualSVD", page: "Location") -> None:
    from daskdual.plot.report import save_report

    can_draw = find_spec("matplotlib") is not None
    if can_draw:
        log.info("drawing the report")
    else:
        log.info('the report will have no figures: for those, pip install "daskdual[plot]"')
    save_report(f, page, modes=DRAWN, overwrite=True, figures=can_draw)


def _verdict(name: str, difference: float) -> str:
    if difference <= ALLOWED_DIFFERENCE:
        return f"the {QUANTITIES[name]} match the known answer to {difference:.0e}"
    return f"FAILED: the {QUANTITIES[name]} differ from the known answer by {difference:.0e}"
