"""`daskdual svd`, the main job, and `daskdual plan`, which says how it would run."""

import time
from dataclasses import dataclass, replace
from typing import Annotated

from daskdual.blocked.resources import cluster_resources
from daskdual.blocked.session import plan_job
from daskdual.blocked.workspace import Workspace
from daskdual.cli.cluster import Cluster
from daskdual.cli.display import describe, progress, show
from daskdual.cli.inputs import Reading
from daskdual.cli.options import Input, Json, argument, option
from daskdual.decompose.options import Method, Options
from daskdual.decompose.randomized import randomized
from daskdual.dual import matrix_shape
from daskdual.errors import InputError
from daskdual.io.publish import Output
from daskdual.io.result_store import write_svd
from daskdual.location import Location
from daskdual.result import Form


@dataclass(frozen=True)
class Sketch:
    """The options of the algorithm."""

    rank: Annotated[int, option("--rank", "The number of components.", "R")]
    method: Annotated[Method, option("--method", "dual-qr is the paper's Algorithm 2.")] = (
        "projected"
    )
    oversampling: Annotated[int, option("--oversampling", "Extra columns of the sketch.", "P")] = 10
    power_iterations: Annotated[
        int, option("--power-iterations", "Each costs one more read.", "Q")
    ] = 2
    seed: Annotated[int, option("--seed", "Of the random test matrix.", "N")] = 0

    def options(self) -> Options:
        """The same, checked."""
        return Options(self.rank, self.oversampling, self.power_iterations, self.method, self.seed)


Scratch = Annotated[
    str | None,
    option("--scratch", "A directory that all workers see. [default: beside OUTPUT]", "DIR"),
]


def svd(
    source: Input,
    destination: Annotated[str, argument("OUTPUT", "Where to write the result, a Zarr group.")],
    sketch: Sketch,
    reading: Reading,
    cluster: Cluster,
    form: Annotated[
        Form, option("--form", "compact has a dual Σ, and a dual-unitary V.")
    ] = "concise",
    scratch: Scratch = None,
    overwrite: Annotated[
        bool, option("--overwrite", "Replace a daskdual result at OUTPUT.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Compute the randomized dual SVD of INPUT, and store it at OUTPUT."""
    start = time.monotonic()
    options, places = sketch.options(), reading.places(source)
    A = reading.open(source)
    job = options.job(matrix_shape(A))
    output = Output(Location.of(destination), "result", overwrite)
    for place in places:
        if place.contains(output.target) or output.target.contains(place):
            raise InputError(
                f"the output {output.target} overlaps the input {place}: choose another"
            )

    with output.claimed():
        workspace = Workspace(Location.of(scratch) if scratch else output.work)
        try:
            if local := cluster.local():
                plan_job(
                    A, job, local, workspace
                )  # refuse what cannot fit before starting anything
            with cluster.connect(), progress():
                f = randomized(A, form, options, workspace)
                f = replace(f, source={**f.source, "paths": [str(place) for place in places]})
                write_svd(f, output)
        finally:
            workspace.directory.remove()

    rows, data = describe(f)
    seconds = time.monotonic() - start
    rows += [("output", str(output.target)), ("time", f"{seconds:.1f} s")]
    show(rows, {**data, "output": str(output.target), "seconds": seconds}, as_json)


def plan(
    source: Input,
    sketch: Sketch,
    reading: Reading,
    cluster: Cluster,
    scratch: Scratch = None,
    as_json: Json = False,
) -> None:
    """Print the passes, reads, tasks, memory and scratch space that `svd` would take."""
    A = reading.open(source)
    job = sketch.options().job(matrix_shape(A))
    if (resources := cluster.local()) is None:
        with cluster.connect() as client:
            resources = cluster_resources(client)
    _, chosen = plan_job(A, job, resources, Workspace(Location.of(scratch or ".")))
    show(chosen.rows(), chosen.to_dict(), as_json)
