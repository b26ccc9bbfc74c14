"""`daskdual plan`: how `svd` would run."""

from daskdual.blocked.resources import cluster_resources
from daskdual.blocked.session import plan_job
from daskdual.blocked.workspace import Workspace
from daskdual.cli.cluster import Cluster
from daskdual.cli.display import show
from daskdual.cli.inputs import Reading, Storage
from daskdual.cli.options import Checkpointing, InputPath, Json, Scratch
from daskdual.cli.svd import Sketching


def plan(
    source: InputPath,
    sketching: Sketching,
    reading: Reading,
    cluster: Cluster,
    storage: Storage,
    checkpoint: Checkpointing = True,
    scratch: Scratch = None,
    as_json: Json = False,
) -> None:
    """Print the passes, reads, tasks, memory and scratch space that `svd` would take."""
    options, A = sketching.options(), reading.open(source, storage).outline()
    jobs = options.jobs(A)
    if (resources := cluster.local()) is None:
        with cluster.connect() as client:
            assert client
            resources = cluster_resources(client)
    workspace = Workspace(storage.place(scratch or "."))
    workspace.durable = checkpoint
    _, chosen = plan_job(A, jobs[-1], resources, workspace)
    notes = []
    if reading.time is not None:
        notes.append("one more read comes first, for the means and the points to leave out")
    if len(jobs) > 1:
        notes.append(
            f"this is the largest sketch, for rank {jobs[-1].rank}; smaller ones come first"
        )
    show(
        [*chosen._rows(), *(("note", note) for note in notes)],
        chosen.to_dict() | {"notes": notes},
        as_json,
    )
